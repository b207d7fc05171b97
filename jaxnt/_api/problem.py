"""From checked arguments to what the solver takes: flat float64 vectors, with slack variables."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._common import EPS, AnyArray, Blocks, cached_property, is_traced, usual_promotion
from .._cones import Algebra, Cone, Coordinates, Free, Group, Hermitian, Nonnegative, Squares, reach
from .._kkt import Pattern, Storage, Zeros
from .._linalg import all_numpy, xp
from .._runtime import Job, Operands, Results, blas, eigh, run_job
from .arguments import Arguments, batch_axes, broadcast, named_blocks
from .precision import as_array, readable, widened


@functools.lru_cache
def _by_kind(cones: tuple[Cone, ...]) -> dict[Coordinates, list[int]]:
    """The blocks of each kind, with free variables last."""
    members: dict[Coordinates, list[int]] = {}
    for index, cone in enumerate(cones):
        members.setdefault(cone._storage()[0].family, []).append(index)
    members = {
        family.stacked([cones[i]._storage()[0] for i in indices]): indices
        for family, indices in members.items()
    }
    return dict(sorted(members.items(), key=lambda item: not isinstance(item[0], Algebra)))


@dataclass(frozen=True)
class Layout:
    """Where each of the caller's blocks lies in a flat vector. Equal blocks lie side by side."""

    cones: tuple[Cone, ...]

    @cached_property
    def _members(self) -> dict[Coordinates, list[int]]:
        return _by_kind(self.cones)

    def groups(self, A: np.ndarray | None = None) -> tuple[Group, ...]:
        """Given a flat A that is known and shared, the groups also record how sparse it is."""
        # Eliminating free variables mixes the constraints, and so fills them in.
        A = A if all(isinstance(kind, Algebra) for kind in self._members) else None
        groups, start = [], 0
        for kind, members in self._members.items():
            blocks = sum(self.cones[i]._storage()[1] for i in members)
            part = slice(start, start := start + blocks * kind.raw)
            if A is None:
                groups.append(Group(kind, blocks))
                continue
            own = A[:, part].reshape(len(A), blocks, kind.raw)
            width = kind.sparse_width(own.reshape(-1, kind.raw))
            groups.append(Group(kind, blocks, width, reach(kind, own != 0)))
        return tuple(groups)

    def flatten(self, blocks: Sequence[AnyArray]) -> AnyArray:
        """One array with the blocks' broadcast leading axes, and then one axis."""
        return (_flatten_compiled if is_traced(blocks) else Layout._flatten)(self, blocks)

    # Data that is not finite is reported by its status.
    @np.errstate(all="ignore")
    @usual_promotion()
    def _flatten(self, blocks: Sequence[AnyArray]) -> AnyArray:
        parts = [
            kind.flatten(blocks[i]) for kind, members in self._members.items() for i in members
        ]
        if len(parts) == 1:
            return parts[0]
        if all_numpy(*parts):
            lead = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
            return np.concatenate([np.broadcast_to(p, lead + p.shape[-1:]) for p in parts], -1)
        # Under explicit sharding, blocks can be joined only once they all have the batch's.
        zeros = sum(jnp.zeros_like(part[..., :1]) for part in parts if part.shape[:-1])
        return jnp.concatenate([part + zeros for part in parts], -1)

    @usual_promotion()
    def unflatten(self, flat: AnyArray) -> list[AnyArray]:
        order = [(kind, i) for kind, members in self._members.items() for i in members]
        stops = np.cumsum([kind.raw * self.cones[i]._storage()[1] for kind, i in order])
        parts = xp.split(flat, stops[:-1], -1) if len(order) > 1 else [flat]
        blocks = {i: kind.unflatten(part) for (kind, i), part in zip(order, parts, strict=True)}
        return [blocks[i] for i in range(len(order))]


# Under a plain `jax.grad`, each operation on its own would copy the data.
_flatten_compiled = jax.jit(Layout._flatten, static_argnums=0)


# With a unit diagonal, eigenvalues within this many roundings of zero for each row are zero.
_ROUNDINGS = 2
# A matrix that was computed as a product can have eigenvalues this many times further below zero,
# in roundings of its own precision. They count as zero, and the answer is checked on P itself.
_FORGIVEN = 100


def _factor(P: AnyArray, eps: float) -> tuple[AnyArray, AnyArray]:
    """L, and whether P is positive semidefinite."""
    finite = xp.isfinite(P).all((-2, -1), keepdims=True)
    P = xp.where(finite, P, 0)
    diagonal = xp.diagonal(P, 0, -2, -1)[..., None]
    # With a unit diagonal, variables of small scale are not mistaken for rounding.
    largest = abs(P).max((-2, -1), keepdims=True)
    scales = xp.sqrt(xp.where(diagonal > 0, diagonal, xp.where(largest > 0, largest, 1)))
    values, vectors = (np.linalg.eigh if all_numpy(P) else eigh)(P / scales / scales.mT)
    reach = _ROUNDINGS * P.shape[-1] * xp.maximum(values[..., -1:], 1)
    convex = (values >= -_FORGIVEN * eps * reach).all(-1)
    L = scales * vectors * xp.sqrt(xp.where(values > EPS * reach, values, 0))[..., None, :]
    L = xp.where(diagonal > 0, L, 0)
    # A NaN has the solver report INVALID_INPUT.
    return xp.where(finite & convex[..., None, None], L, np.nan), convex


_factor_compiled = jax.jit(usual_promotion()(_factor), static_argnums=1)


def factor(P: AnyArray, eps: float) -> AnyArray:
    """An L with P = LLᵀ, for a symmetric P whose data has the rounding unit `eps`.

    No derivative passes through it.
    """
    if not all_numpy(P):
        return _factor_compiled(jax.lax.stop_gradient(P), eps)[0]
    with blas.within_limit():
        L, convex = _factor(P, eps)
    if not convex.all():
        first = np.argwhere(~convex)[0].tolist() if P.ndim > 2 else []
        raise ValueError(
            f"P{first or ''} must be positive semidefinite, "
            f"but has the eigenvalue {np.linalg.eigvalsh(P[tuple(first)])[0]:.3g}"
        )
    return L


def _slack_columns(signs: np.ndarray) -> np.ndarray:
    """A's block for the slack variables, of which each inequality has one."""
    rows = np.flatnonzero(signs)
    columns = np.zeros((len(signs), len(rows)))
    columns[rows, np.arange(len(rows))] = signs[rows]
    return columns


@functools.partial(
    jax.tree_util.register_dataclass, data_fields=("flat",), meta_fields=("groups", "storage")
)
@dataclass(frozen=True)
class ConstantA:
    """A flat A with what its zeros allow, which stays known when it is an argument of `jit`."""

    flat: AnyArray
    groups: tuple[Group, ...]
    storage: Storage


@dataclass(frozen=True)
class FlatProblem:
    """A problem in float64, flattened, with slack variables for its inequalities.

    Unless its arrays are NumPy's, it is built and used inside `in_float64`.
    """

    C: AnyArray
    A: AnyArray
    b: AnyArray
    cones: tuple[Cone, ...]  # the caller's
    single: bool
    m: int  # the caller's; `b` has at least one row
    slacks: np.ndarray  # the constraints' coefficients for the hidden block
    batch: tuple[int, ...]
    dtype: np.dtype  # the caller's precision
    P: AnyArray | None  # its factor is the last block of A
    groups: tuple[Group, ...]
    storage: Storage
    is_lmi: bool = False  # whether the caller's own variable is y

    @classmethod
    def build(cls, arguments: Arguments, constant_A: ConstantA | None = None) -> "FlatProblem":
        """Widen and flatten the data, and add the blocks for slacks and for P."""
        Cs, As, b, P = widened((arguments.C, arguments.A, arguments.b, arguments.P))
        cones, dtype, m = arguments.cones, arguments.dtype, len(arguments.signs)
        slacks, cost = _slack_columns(np.array(arguments.signs, int)), 0.0
        if not slacks.size and all(isinstance(cone, Free | Squares) for cone in cones):
            # The methods need a cone. This one is in no constraint, and its cost sends it to zero.
            slacks, cost = np.zeros((m, 1)), 1.0
        if slacks.shape[1]:
            Cs, As = [*Cs, np.full(slacks.shape[1], cost)], [*As, slacks]
        if P is not None:
            P = (P + P.mT) / 2
            Cs = [*Cs, np.zeros(m)]
            As = [*As, factor(P, float(np.finfo(dtype).eps))]
        layout = _layout(cones, slacks, P)
        C, (A, b) = layout.flatten(Cs), _with_a_row(layout.flatten(As), b)
        if constant_A is None:
            known = _known(A)
            storage = Storage() if known is None else Zeros.of(layout.groups(), known)
            groups = layout.groups(known)
        else:
            A, groups, storage = constant_A.flat, constant_A.groups, constant_A.storage
        single, batch = arguments.single, arguments.batch
        return cls(
            C, A, b, cones, single, m, slacks, batch, dtype, P, groups, storage, arguments.is_lmi
        )

    @classmethod
    def of_flat(
        cls,
        C: AnyArray,
        A: AnyArray,
        b: AnyArray,
        cones: tuple[Cone, ...],
        storage: Storage,
        dtype: np.dtype,
    ) -> "FlatProblem":
        """From equalities that are in the form that jobs take, and that have a cone."""
        m, batch = b.shape[-1], np.broadcast_shapes(C.shape[:-1], A.shape[:-2], b.shape[:-1])
        C, A, b = (as_array(name, x) for name, x in zip("CAb", (C, A, b), strict=True))
        A, b = _with_a_row(A, b)
        groups = Layout(cones).groups(None if isinstance(storage, Pattern) else _known(A))
        return cls(C, A, b, cones, False, m, np.zeros((m, 0)), batch, dtype, None, groups, storage)

    @property
    def eps(self) -> float:
        """The rounding unit of the caller's data."""
        return float(np.finfo(self.dtype).eps)

    @property
    def _layout(self) -> Layout:
        return _layout(self.cones, self.slacks, self.P)

    def array(
        self, name: str, value: Any, own: tuple[int, ...], complex_: bool = False
    ) -> AnyArray:
        """Another argument, checked to end in the axes `own`, in float64."""
        array = widened(as_array(name, value))
        broadcast(
            {
                "the problem": self.batch,
                name: batch_axes(name, array, own, "to fit the problem", complex_),
            }
        )
        return array

    def vector(self, name: str, value: Any) -> AnyArray:
        """An argument shaped like b, in the form that jobs take."""
        array = self.array(name, value, (self.m,))
        return array if self.m else np.zeros((*array.shape[:-1], 1))

    def flatten(
        self, name: str, value: Any, hidden: AnyArray = None, squares: AnyArray = None
    ) -> AnyArray:
        """An argument shaped like C, in the form that jobs take.

        `hidden` is its block of slacks, and `squares` its block for P.
        """
        named = named_blocks(name, value, None if self.single else self.cones)
        blocks = [
            self.array(name, block, cone.shape, isinstance(cone, Hermitian))
            for cone, (name, block) in zip(self.cones, named.items(), strict=True)
        ]
        if self.slacks.shape[1]:
            blocks.append(np.zeros(self.slacks.shape[1]) if hidden is None else hidden)
        if self.P is not None:
            blocks.append(np.zeros(self.m) if squares is None else squares)
        return self._layout.flatten(blocks)

    @usual_promotion()
    def point(self, name: str, X: Blocks, y: Any, S: Blocks) -> tuple[AnyArray, AnyArray]:
        """A solution's X and S, flattened, with the variables that it leaves out."""
        y, x, s, u = self.array(f"{name}.y", y, (self.m,)), None, None, None
        if self.P is not None:
            *_, L = self._layout.unflatten(self.A)
            u = (L * y[..., None]).sum(-2)
        if self.slacks.any():
            flat = self.flatten(f"{name}.X", X, squares=u)
            left = xp.where(xp.isinf(self.b), 0, self.b) - (self.A * flat[..., None, :]).sum(-1)
            x, s = xp.maximum(left @ self.slacks, 0), -y @ self.slacks
        elif self.slacks.shape[1]:
            s = np.ones(1)
        minus_u = None if u is None else -u
        return self.flatten(f"{name}.X", X, x, u), self.flatten(f"{name}.S", S, s, minus_u)

    def unflatten(self, flat: AnyArray) -> Blocks:
        blocks = self._layout.unflatten(flat)[: len(self.cones)]
        return blocks[0] if self.single else tuple(blocks)

    def run(self, job: Job[Operands, Results], operands: Operands) -> Results:
        """The job's results, for operands that may have different numbers of batch axes."""
        depth = max(map(len, job.batches(jax.tree.leaves(operands))))

        def aligned(x: AnyArray, rank: int) -> AnyArray:
            return x[(None,) * (depth + rank - x.ndim) + (...,)] if x.ndim < depth + rank else x

        return run_job(job, jax.tree.map(aligned, operands, job.ranks))


def _with_a_row(A: AnyArray, b: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The constraint 0 = 0 spares every kernel the empty case."""
    if b.shape[-1]:
        return A, b
    return np.zeros((*A.shape[:-2], 1, A.shape[-1])), np.zeros((*b.shape[:-1], 1))


def _known(A: AnyArray) -> np.ndarray | None:
    """The A that all problems share, if its values can be read."""
    shared = readable(A) and math.prod(A.shape[:-2]) == 1
    return np.asarray(A).reshape(A.shape[-2:]) if shared else None


def _layout(cones: tuple[Cone, ...], slacks: np.ndarray, P: AnyArray | None) -> Layout:
    """The caller's cones, then the hidden blocks: one of slacks, and one of squares for P."""
    hidden = [Nonnegative(slacks.shape[1])] if slacks.shape[1] else []
    return Layout((*cones, *hidden, *([] if P is None else [Squares(P.shape[-1])])))
