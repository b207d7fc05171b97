"""What the cones that are not their own duals share. Each is a `Barrier` in three dimensions.

The barrier belongs to x. In a `mirrored` block it belongs to s, as the slack of an LMI needs, and x
lies in the dual cone.
"""

import abc
import copy
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from .._common import AnyArray
from .._linalg import Kernels, fori_loop, materialise, xp
from .algebra import Algebra, Eigenvalues, FrameMap, Motion, Packed, Pair, PerBlock, PerPair
from .barrier import Barrier, Basis, combine, project
from .cone import Cone
from .scaling import Scaling, scale
from .splitting import split

T = TypeVar("T")

# No method takes more than 99% of the way to the boundary, so it is not looked for beyond this.
_LONGEST_STEP = 1.02
# Halvings of the search for a step, for an effort of 1 and of 2.
_HALVINGS = (6, 9)
# A share this near 0 or 1 is that, but for the rounding of the Jacobian's eigenvalues.
_ROUNDED_SHARE = 2e-14


class Triples(Cone):
    """A block with `size` rows, each of them a point of a cone in three dimensions."""

    _mirrored: bool = eqx.field(static=True)

    def __init__(self, size: int) -> None:
        super().__init__(size)
        self._mirrored = False

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.size, 3)

    def _dual(self) -> "Triples":
        other = copy.copy(self)
        object.__setattr__(other, "_mirrored", not self._mirrored)
        return other


class _Interior(NamedTuple):
    """An `nt_frame`. `points` and `scaling` have the barrier's side first."""

    G: Basis
    points: tuple[Packed, Packed]
    scaling: Scaling


class _Boundary(NamedTuple):
    """An `eigen_frame`, whose values are β."""

    G: Basis
    pair: Pair
    clearance: PerBlock


@dataclass(frozen=True)
class Nonsymmetric(Algebra, Barrier, abc.ABC):
    """A frame holds a 3 × 3 matrix G, which acts on a point as on a vector."""

    mirrored: bool

    length = 3.0

    def _sides(self, x: T, s: T) -> tuple[T, T]:
        """The barrier's side and then the other, from x's and s's; and the other way round."""
        return (s, x) if self.mirrored else (x, s)

    @property
    def rank(self) -> int:
        return 3

    @property
    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        return np.arange(3), np.arange(3)

    def flatten(self, block: AnyArray) -> AnyArray:
        return block.reshape(*block.shape[:-2], 3 * block.shape[-2])

    def unflatten(self, flat: AnyArray) -> AnyArray:
        return flat.reshape(*flat.shape[:-1], flat.shape[-1] // 3, 3)

    def to_frame(self, kernels: Kernels, frame: FrameMap, s: Packed) -> Packed:
        return project(frame.G, s)

    def from_frame(self, kernels: Kernels, frame: FrameMap, x: Packed) -> Packed:
        return combine(frame.G, x)

    def scale_frame(self, frame: FrameMap, scales: Packed) -> FrameMap:
        return frame._replace(G=materialise(frame.G * scales[:, None]))

    def nt_frame(
        self, kernels: Kernels, x: Packed, s: Packed, accuracy: float, near: FrameMap | None
    ) -> tuple[_Interior, Eigenvalues]:
        points = materialise(self._sides(x, s))
        scaling = scale(self, *points)
        G, _ = self._sides(scaling.G, scaling.inverse)
        return _Interior(G, points, scaling), xp.broadcast_to(scaling.size, x.shape)

    def asymmetry(self, frame: _Interior) -> Packed:
        return frame.scaling.gradient() - 1 / frame.scaling.size

    def second_order(self, kernels: Kernels, frame: _Interior, dx: Packed, ds: Packed) -> Packed:
        return frame.scaling.size * frame.scaling.corrector(*self._sides(dx, ds))

    def depth(self, kernels: Kernels, frame: _Interior, pair: Pair, effort: int) -> PerPair:
        (x, s), scaling = frame.points, frame.scaling
        dx, ds = self._sides(pair[:, :, 0], pair[:, :, 1])
        dx, ds = materialise((combine(scaling.G, dx), combine(scaling.inverse, ds)))
        points = materialise(xp.stack([x, self.from_dual(s)], 2))
        steps = materialise(xp.stack([dx, self.from_dual(ds)], 2) * scaling.size[:, None])

        # Bisection on the step's square root, so that it also resolves short steps.
        def halve(_: Array, state: tuple[PerPair, Array]) -> tuple[PerPair, Array]:
            root, width = state
            inside = self.inside(points + _LONGEST_STEP * (root + width) ** 2 * steps)
            return xp.where(inside, root + width, root), width / 2

        start = xp.zeros_like(points[0]), xp.asarray(0.5, pair.dtype)
        root, _ = fori_loop(0, _HALVINGS[effort - 1], halve, start)
        return 1 / (_LONGEST_STEP * (root[:, ::-1] if self.mirrored else root) ** 2)

    def affine_depth(self, kernels: Kernels, frame: _Interior, x: Packed, effort: int) -> PerBlock:
        return self.depth(kernels, frame, xp.stack([x, -x], 2) - 0.5, effort).max(1) - 0.5

    def eigen_frame(
        self, kernels: Kernels, z: Packed, near: FrameMap | None, mu: Array | None
    ) -> tuple[_Boundary, Eigenvalues]:
        found = split(self, -z if self.mirrored else z, mu)
        # Centred, the matrix is never tiny, and its eigenvalues are all equally accurate.
        half = np.eye(3)[..., None, None] / 2
        G, values = kernels.eigh(materialise(found.jacobian - half))
        pair = materialise(xp.stack(self._sides(found.x, found.s), 2))
        return _Boundary(G, pair, found.clearance), 0.5 + (-values if self.mirrored else values)

    def split(
        self, kernels: Kernels, frame: _Boundary, values: Eigenvalues, z: Packed, mu: Array | None
    ) -> Pair:
        return frame.pair

    def shares(self, values: Eigenvalues, mu: Array | None) -> tuple[Packed, Packed]:
        edge = _ROUNDED_SHARE if mu is None else 0
        beta = xp.where(values < edge, 0, xp.where(values > 1 - edge, 1, values))
        return 1 - beta, beta

    def clearance(self, frame: _Boundary, values: Eigenvalues) -> PerBlock:
        return frame.clearance

    def second_derivative(self, kernels: Kernels, point: Motion, dx: Packed, ds: Packed) -> Packed:
        tangents = (xp.zeros_like(dx) if t is None else t for t in (point.dx, point.ds))
        z, tangent, dz = (
            xp.subtract(*self._sides(*pair)) for pair in ((point.x, point.s), tangents, (dx, ds))
        )
        dmu = point.dmu if point.mu is None or point.dmu is not None else xp.zeros_like(point.mu)
        # Since x − s is linear in z, both have this second derivative.
        return jax.jvp(
            lambda z, mu: combine(split(self, z, mu).jacobian, dz), (z, point.mu), (tangent, dmu)
        )[1]

    def violation(self, kernels: Kernels, x: Pair, ignored: Array) -> PerPair:
        x, s = self._sides(x[:, :, 0], x[:, :, 1])
        distances = self.distance(materialise(xp.stack([x, self.from_dual(s)], 2)))
        return distances[:, ::-1] if self.mirrored else distances
