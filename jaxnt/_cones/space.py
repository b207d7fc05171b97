"""The product of all of a problem's cones, acting on one long packed vector."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from .._common import AnyArray, cached_property
from .._linalg import (
    STOCK,
    Gram,
    Kernels,
    Known,
    Scalar,
    Summand,
    Vector,
    dot,
    largest,
    marked,
    materialise,
    take,
    widen,
    xp,
)
from .algebra import Algebra, Coordinates, FrameMap, Motion
from .nonnegative import HalfLine
from .psd import RealMatrices
from .sparsity import Sparsity, reached_gram
from .squares import Residual, Unbounded
from .symmetric import Symmetric
from .unconstrained import Unconstrained


class Group(NamedTuple):
    """Equal blocks. They are stacked, so the program's size does not depend on `blocks`."""

    kind: Coordinates
    blocks: int
    sparse_width: int | None = None
    reach: int | None = None  # the most blocks in which one constraint is nonzero

    @property
    def algebra(self) -> Algebra:
        return cast(Algebra, self.kind)


class Frame(NamedTuple):
    """A frame for each group, and the eigenvalues of the point that is diagonal in them."""

    maps: tuple[FrameMap, ...]
    values: Float[Array, "rank *batch"]


def _join(parts: Iterable[Array]) -> Array:
    return xp.concatenate([x.reshape(x.shape[0] * x.shape[1], *x.shape[2:]) for x in parts])


def _maximum(parts: Iterable[Array]) -> Scalar:
    return functools.reduce(xp.maximum, map(largest, parts))


def _spread(maps: FrameMap, x: Vector, frame: Frame) -> FrameMap:
    """Give a group's frame an axis for each one that `x` has beyond a single point's."""
    extra = x.ndim - frame.values.ndim
    return jax.tree.map(lambda G: xp.expand_dims(G, tuple(range(-1 - extra, -1))), maps)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Space:
    """The product of all cones. It applies each group's algebra to its part of a packed vector.

    Free variables, if there are any, form the last group, and `conic` leaves them out
    unless they are `kept`.
    """

    groups: tuple[Group, ...]
    kernels: Kernels = STOCK
    uniform: tuple[int, ...] = ()  # the groups whose blocks may only be scaled as wholes

    @cached_property
    def conic(self) -> "Space":
        groups = tuple(group for group in self.groups if isinstance(group.kind, Algebra))
        return dataclasses.replace(self, groups=groups)

    @cached_property
    def kept(self) -> "Space":
        """With free variables as a block that the methods take like any other."""
        free = self.groups[len(self.conic.groups) :]
        kept = (Group(Unconstrained(1), group.blocks) for group in free)
        return dataclasses.replace(self, groups=(*self.conic.groups, *kept))

    @property
    def dim(self) -> int:
        return sum(group.kind.dim * group.blocks for group in self.groups)

    @property
    def rank(self) -> int:
        """The paper's n."""
        return sum(group.algebra.degree * group.blocks for group in self.conic.groups)

    @property
    def blocks(self) -> int:
        return sum(group.blocks for group in self.groups)

    @property
    def symmetric(self) -> bool:
        return all(isinstance(group.kind, Symmetric) for group in self.conic.groups)

    @property
    def is_curved(self) -> bool:
        return not all(group.kind.entrywise for group in self.groups)

    def _marks(self, kind: type[Coordinates], length: str = "dim") -> Bool[np.ndarray, " dim"]:
        lengths = [getattr(group.kind, length) * group.blocks for group in self.groups]
        return np.repeat([isinstance(group.kind, kind) for group in self.groups], lengths)

    @cached_property
    def half_lines(self) -> Bool[np.ndarray, " dim"]:
        return self._marks(HalfLine)

    @cached_property
    def matrices(self) -> Bool[np.ndarray, " dim"]:
        return self._marks(RealMatrices)

    @cached_property
    def has_squares(self) -> bool:
        return any(isinstance(group.kind, Residual) for group in self.groups)

    def squares(self, length: str = "dim") -> Bool[np.ndarray, " dim"]:
        """Which belong to `Squares`, of the packed entries or the "raw" ones."""
        return self._marks(Residual, length)

    def barrier_values(self, frame: Frame) -> Float[Array, "values *batch"]:
        """A frame's values in the blocks that have a boundary."""
        unbounded = self._marks(Unbounded, "rank")
        return frame.values[~unbounded] if unbounded.any() else frame.values

    @property
    def keeps_free(self) -> bool:
        return isinstance(self.groups[-1].kind, Unconstrained)

    def slack(self, S: Vector) -> Vector:
        """S, with zeros for the free variables that are `kept`."""
        return xp.where(widen(self._marks(Unconstrained), S), 0, S) if self.keeps_free else S

    def last_squares(self, size: int) -> Bool[np.ndarray, " dim"]:
        """The packed entries of the last block `Squares(size)`."""
        return np.concatenate(
            [
                np.tile(np.arange(blocks) == blocks - 1, kind.dim) & (kind == Residual(size))
                for kind, blocks, *_ in self.groups
            ]
        )

    def quadratic(self, x: Vector) -> Scalar | float:
        """What `Squares` add to an objective."""
        return dot(x, widen(self.squares(), x) * x) / 2 if self.has_squares else 0.0

    def complementarity(self, X: Vector, S: Vector) -> Scalar:
        """Tr(XS), over the cones."""
        return dot(X, xp.where(widen(self.squares(), S), 0, S) if self.has_squares else S)

    def _split(self, x: Array, length: str = "dim") -> Iterator[Array]:
        start = 0
        for kind, blocks, *_ in self.groups:
            stop = start + getattr(kind, length) * blocks
            yield x[start:stop].reshape(getattr(kind, length), blocks, *x.shape[1:])
            start = stop

    def of_group(self, values: Float[Array, "rank *batch"], group: int) -> Array:
        """One group's values, as `[rank, blocks, *batch]`."""
        return list(self._split(values, "rank"))[group]

    def block_maxima(self, values: Float[Array, "rank *batch"]) -> Float[Array, "rank *batch"]:
        return _join(xp.broadcast_to(v.max(0), v.shape) for v in self._split(values, "rank"))

    def each(self, function: Callable[..., Any], *vectors: Vector) -> list[Any]:
        """`function(kind, *blocks)` for each group. `joined` makes a vector of such results."""
        parts = zip(self.groups, *map(self._split, vectors), strict=True)
        return [function(group.kind, *blocks) for group, *blocks in parts]

    joined = staticmethod(_join)

    def _each_in(self, frame: Frame, function: Callable[..., Any], *vectors: Vector) -> list[Any]:
        parts = zip(self.groups, frame.maps, *map(self._split, vectors), strict=True)
        return [function(group.kind, *rest) for group, *rest in parts]

    def _largest(self, function: Callable[..., Array], x: Vector) -> Scalar:
        return _maximum(self.each(function, x))

    def blockwise(self, function: Callable[..., Array], *vectors: Vector) -> Vector:
        """`function(kind, *blocks)`, which gives one number a block, at each of its entries."""

        def spread(kind: Coordinates, *blocks: Array) -> Array:
            value = function(kind, *blocks)
            return xp.broadcast_to(value, (kind.dim, *value.shape))

        return _join(self.each(spread, *vectors))

    def block_norms(self, x: Vector) -> Vector:
        # A plain reduce keeps the program's size apart from the number of blocks.
        return self.blockwise(lambda _, x: xp.sqrt(materialise(x * x).sum(0)), x)

    def pack(self, raw: Float[Array, "raw *batch"]) -> Vector:
        parts, start = [], 0
        for kind, blocks, *_ in self.groups:
            part = raw[start : start + kind.raw * blocks].reshape(blocks, kind.raw, *raw.shape[1:])
            parts.append(materialise(kind.pack(part.swapaxes(0, 1))))
            start = start + kind.raw * blocks
        return materialise(_join(parts))

    def unpack(self, x: Vector) -> Float[Array, "raw *batch"]:
        return _join(self.each(lambda kind, x: kind.unpack(x).swapaxes(0, 1), x))

    def symmetrise(self, flat: Float[Array, "*batch raw"]) -> Float[Array, "*batch raw"]:
        """The part that counts, of data in the caller's layout."""
        batch = flat.shape[:-1]
        stops = np.cumsum([g.kind.raw * g.blocks for g in self.groups])
        parts = [
            kind.symmetrise(part.reshape(*batch, blocks, kind.raw)).reshape(part.shape)
            for (kind, blocks, *_), part in zip(
                self.groups, xp.split(flat, stops[:-1], -1), strict=True
            )
        ]
        return xp.concatenate(parts, -1)

    def largest_entry(self, x: Vector) -> Scalar:
        return self._largest(lambda kind, x: kind.largest_entry(x), x)

    def magnitudes(self, x: Vector) -> Vector:
        return _join(self.each(lambda kind, x: kind.magnitudes(x), x))

    def balance(self, mass: Vector, target: Vector) -> Vector:
        parts = enumerate(zip(self.groups, self._split(mass), self._split(target), strict=True))
        return _join(
            (Coordinates if i in self.uniform else type(g.kind)).balance(g.kind, *sums)
            for i, (g, *sums) in parts
        )

    @cached_property
    def _pairs(self) -> np.ndarray:
        pairs, start = [], 0
        for group in self.groups:
            local = np.array(group.algebra.pairs)[..., None] * group.blocks
            pairs.append((start + local + np.arange(group.blocks)).reshape(2, -1))
            start = start + group.algebra.rank * group.blocks
        return np.concatenate(pairs, 1)

    def pairs(self, values: Float[Array, "rank *batch"]) -> tuple[Vector, Vector]:
        """For each packed entry, the values that belong to its row and to its column."""
        return take(values, self._pairs[0]), take(values, self._pairs[1])

    def _constant(self, entries: Callable[[Algebra], np.ndarray], like: Array) -> AnyArray:
        parts = [
            np.broadcast_to(entries(kind) if isinstance(kind, Algebra) else 0, (kind.dim, blocks))
            for kind, blocks, *_ in self.groups
        ]
        return widen(np.concatenate(parts, None).astype(like.dtype), like)

    def framed_identity(self, like: Array) -> AnyArray:
        """The point that is diagonal in a frame, with values of 1."""
        return self._constant(lambda kind: kind.diagonal[:, None], like)

    def diagonal(self, values: Float[Array, "rank *batch"]) -> Vector:
        return xp.where(self.framed_identity(values), take(values, self._pairs[0]), 0)

    def identity(self, like: Array) -> AnyArray:
        """X = S = this is on the central path at μ = 1."""
        return self._constant(lambda kind: kind.centre, like)

    def second_order(self, frame: Frame, DX: Vector, DS: Vector) -> Vector:
        """What a step in an `nt_frame` adds to XS, beyond its linear terms."""
        return _join(self._each_in(frame, lambda k, *v: k.second_order(self.kernels, *v), DX, DS))

    def aim(self, frame: Frame, target: Vector, mu: Scalar) -> Vector:
        """A Newton system's `target`, with each barrier's own gradient in place of −V⁻¹."""

        def corrected(kind: Algebra, maps: FrameMap, part: Array) -> Array:
            asymmetry = kind.asymmetry(maps)
            return part if asymmetry is None else part + mu * asymmetry

        return target if self.symmetric else _join(self._each_in(frame, corrected, target))

    def _frame(self, find: Callable[..., Any], near: Frame | None, *vectors: Vector) -> Frame:
        guesses = (None,) * len(self.groups) if near is None else near.maps
        parts = zip(self.groups, guesses, *map(self._split, vectors), strict=True)
        maps, values = zip(*(find(group.algebra, *rest) for group, *rest in parts), strict=True)
        return Frame(maps, materialise(_join(list(values))))

    def nt_frame(
        self, X: Vector, S: Vector, accuracy: float, near: Frame | None = None, tau: Any = 1
    ) -> Frame:
        """`near`, the frame of a nearby pair, saves work. The pair stands for (X, S)/`tau`."""
        if self.keeps_free:
            free = widen(self._marks(Unconstrained), X)
            x = xp.sqrt(dot(X, free * X) / free.sum()) + tau
            # Then x/s is as on a half-line: about τ along a ray in y, and 1/τ along one in X.
            s = tau * (1 + xp.sqrt(dot(S, S) / len(S)) / x)
            X, S = xp.where(free, x, X), xp.where(free, s, S)
        return self._frame(
            lambda k, G, x, s: k.nt_frame(self.kernels, x, s, accuracy, G), near, X, S
        )

    def eigen_frame(self, Z: Vector, near: Frame | None = None, mu: Scalar | None = None) -> Frame:
        """The frame for `split`, `shares` and `clearance`, which must be given the same μ.

        `near`, the frame of a nearby point, saves work. A frame of zeros stands for none.
        """
        return self._frame(lambda kind, G, z: kind.eigen_frame(self.kernels, z, G, mu), near, Z)

    def split(self, frame: Frame, Z: Vector, mu: Scalar | None) -> tuple[Vector, Vector]:
        """The X and S in the cone and its dual with XS = μI and X − S = Z."""
        values = self._split(frame.values, "rank")
        parts = zip(self.groups, frame.maps, values, self._split(Z), strict=True)
        both = _join(g.algebra.split(self.kernels, G, v, z, mu) for g, G, v, z in parts)
        return both[:, 0], both[:, 1]

    def shares(self, frame: Frame, mu: Scalar | None) -> tuple[Vector, Vector]:
        """α and β with α + β = 1, such that `split` keeps α dX + β dS = 0 in the frame."""
        parts = zip(self.groups, self._split(frame.values, "rank"), strict=True)
        alpha, beta = zip(*(g.algebra.shares(values, mu) for g, values in parts), strict=True)
        return materialise((_join(list(alpha)), _join(list(beta))))

    def clearance(self, frame: Frame) -> Scalar:
        """How far Z is from a point where `split` has no derivative, given its `eigen_frame`."""
        parts = zip(self.groups, frame.maps, self._split(frame.values, "rank"), strict=True)
        return -_maximum(-g.algebra.clearance(*v) for g, *v in parts)

    def second_derivative(self, point: Motion, dX: Vector, dS: Vector) -> Vector:
        """The second derivative of `split`'s X, along the point's motion and along dX − dS."""
        vectors = point.x, point.s, point.dx, point.ds, dX, dS
        blocks = ([None] * len(self.groups) if v is None else self._split(v) for v in vectors)
        return _join(
            g.algebra.second_derivative(
                self.kernels, Motion(x, s, point.mu, tx, ts, point.dmu), dx, ds
            )
            for g, x, s, tx, ts, dx, ds in zip(self.groups, *blocks, strict=True)
        )

    def scale_frame(self, frame: Frame, scales: Vector) -> Frame:
        """The frame whose `to_frame` first multiplies by `scales`, factors such as `balance`'s."""
        parts = zip(self.groups, frame.maps, self._split(scales), strict=True)
        return frame._replace(maps=tuple(g.algebra.scale_frame(G, x) for g, G, x in parts))

    def entrywise_weights(self, frame: Frame) -> Vector:
        """What `to_frame` and then `from_frame` multiply by, where that is a number, or else 0."""
        tile = frame.values.shape[1:]
        return _join(
            xp.broadcast_to(G**2 if kind.entrywise else 0.0, (kind.dim, blocks, *tile))
            for (kind, blocks, *_), G in zip(self.groups, frame.maps, strict=True)
        )

    def _to_frame(
        self, frame: Frame, S: Vector, support: tuple[Sparsity, ...] | None, factor: Array | None
    ) -> Vector:
        parts = []
        supports = support or (Sparsity(),) * len(self.groups)
        for group, maps, s, (where, _) in zip(
            self.groups, frame.maps, self._split(S), supports, strict=True
        ):
            maps = _spread(maps, S, frame)
            if where is None:
                part = group.algebra.to_frame(self.kernels, maps, s)
            else:
                part = group.algebra.sparse_to_frame(self.kernels, maps, s, where)
            parts.append(materialise(part if factor is None else part * factor))
        return _join(parts)

    def to_frame(
        self,
        frame: Frame,
        S: Vector,
        support: tuple[Sparsity, ...] | None = None,
        factor: Array | None = None,
    ) -> Vector:
        """Gᵀ S G, times `factor`. `support`, from that method, says where S can be nonzero."""
        return materialise(self._to_frame(frame, S, support, factor))

    def gram(
        self, framed: Array, support: tuple[Sparsity, ...], known: Sequence[Summand | None] = ()
    ) -> list[Summand]:
        """The inner products of framed constraints, given the groups' shares that are `known`."""
        short, long = [], []
        for part, (_, blocks), share in zip_longest(self._split(framed), support, known):
            if share is not None:
                short.append(share)
            elif blocks is not None:
                short.append(Known(reached_gram(part, blocks)))
            else:
                long.append(part)
        return [*short, Gram(_join(long) if short else framed)] if long else short

    def schur(
        self, frame: Frame, A: Array, support: tuple[Sparsity, ...], factor: Array | None
    ) -> tuple[Float[Array, "dim m tile"], list[Summand]]:
        """`to_frame` of these and its `gram`, by a formula for each group that has one."""
        parts = zip(self.groups, frame.maps, self._split(A), support, strict=True)
        known = [g.algebra.short_gram(self.kernels, G, a, at.entries) for g, G, a, at in parts]
        if factor is not None:
            both = factor[:, None] * factor
            known = [share and Known(share.whole(self.kernels) * both) for share in known]
        # Before the barrier, XLA can still read each group's part without a copy.
        framed = self._to_frame(frame, A, support, factor)
        return materialise(framed), self.gram(framed, support, known)

    def from_frame(self, frame: Frame, X: Vector) -> Vector:
        """G X Gᵀ."""
        parts = zip(self.groups, frame.maps, self._split(X), strict=True)
        return _join(
            g.algebra.from_frame(self.kernels, _spread(G, X, frame), x) for g, G, x in parts
        )

    def support(
        self, A: Float[Array, "dim m tile"], held: Bool[np.ndarray, "m raw"] | None = None
    ) -> tuple[Sparsity, ...]:
        """For each sparse group, a part of its blocks with all of each constraint's nonzeros.

        `held`, if it is known, marks the entries that can be nonzero in any problem.
        """
        supports, start = [], 0
        for group, part in zip(self.groups, self._split(A), strict=True):
            own = slice(start, start := start + group.kind.raw * group.blocks)
            if group.sparse_width or held is None:
                entries = group.sparse_width and marked(part != 0, group.sparse_width)
            else:
                entries = group.algebra.cover(np.stack(np.hsplit(held[:, own], group.blocks)))
            blocks = marked((part != 0).any(0), group.reach) if group.reach else None
            supports.append(Sparsity(entries, blocks))
        return tuple(supports)

    def depth(self, frame: Frame, pair: Float[Array, "dim 2 *batch"], effort: int) -> Scalar:
        """An upper bound on the reciprocal of the longest step along V^-½ (D_X, D_S) V^-½."""
        bounds = self._each_in(frame, lambda k, G, x: k.depth(self.kernels, G, x, effort), pair)
        return xp.maximum(_maximum(bounds).max(0), 0)

    def affine_depth(self, frame: Frame, x: Vector, effort: int) -> Scalar:
        """The `depth` of the pair ±x − I/2, less ½."""
        return _maximum(
            self._each_in(frame, lambda k, *v: k.affine_depth(self.kernels, *v, effort), x)
        )

    def violation(self, pair: Float[Array, "dim 2 *batch"], ignored: Scalar) -> Scalar:
        """How far X is outside the cone, and S outside its dual. Below `ignored` it may be 0."""
        return self._largest(lambda kind, x: kind.violation(self.kernels, x, ignored), pair)
