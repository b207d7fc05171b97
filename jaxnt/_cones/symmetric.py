"""What symmetric cones share: a Jordan algebra.

Such a cone is its own dual, each point has eigenvalues, and a frame is an automorphism of it.
"""

import abc

import jax
import numpy as np
from jaxtyping import Array

from .._common import AnyArray
from .._linalg import Kernels, materialise, norm, take, widen, xp
from .._settings import WEAKLY_ACTIVE
from .algebra import Algebra, Eigenvalues, FrameMap, Motion, Packed, Pair, PerBlock, PerPair


def split_values(z: Eigenvalues, mu: Array | None) -> tuple[Eigenvalues, Eigenvalues]:
    """The x and s with x − s = z and xs = μ."""
    if mu is None:
        return xp.maximum(z, 0), xp.maximum(-z, 0)
    large = (abs(z) + xp.sqrt(z * z + 4 * mu)) / 2
    return materialise((xp.where(z > 0, large, mu / large), xp.where(z > 0, mu / large, large)))


class Symmetric(Algebra):
    """The Jordan algebra of a symmetric cone."""

    def identity(self, like: Packed) -> AnyArray:
        return widen(self.diagonal.astype(like.dtype), like)

    @abc.abstractmethod
    def product(self, kernels: Kernels, a: Packed, b: Packed) -> Packed:
        """The Jordan product: (ab + ba)/2 for matrices."""

    @abc.abstractmethod
    def decompose(
        self, kernels: Kernels, z: Packed, near: FrameMap | None
    ) -> tuple[FrameMap, Eigenvalues]:
        """An orthogonal G and λ with Gᵀ z G = diag(λ). `near` is a guess at G, zeros, or None."""

    @abc.abstractmethod
    def radius(self, kernels: Kernels, x: Packed, effort: int) -> PerBlock:
        """An upper bound on the largest |eigenvalue|, tighter with an `effort` of 2 than of 1."""

    def second_order(self, kernels: Kernels, frame: FrameMap, dx: Packed, ds: Packed) -> Packed:
        return self.product(kernels, dx, ds)

    def depth(self, kernels: Kernels, frame: FrameMap, pair: Pair, effort: int) -> PerPair:
        """An upper bound on −λ_min of each of two points, tightest if their sum is near −I."""
        # After either shift, no positive eigenvalue is larger than the answer in magnitude.
        # The smaller the shift, the less it magnifies the radius's error.
        identity = self.identity(pair)
        excess = materialise(pair[:, :, :1] + pair[:, :, 1:] + identity)
        shift = materialise(xp.minimum(norm(pair), norm(excess) - 1) / 2)
        return self.radius(kernels, pair - identity * shift, effort) - shift

    def affine_depth(self, kernels: Kernels, frame: FrameMap, x: Packed, effort: int) -> PerBlock:
        return self.radius(kernels, x, effort)

    def eigen_frame(
        self, kernels: Kernels, z: Packed, near: FrameMap | None, mu: Array | None
    ) -> tuple[FrameMap, Eigenvalues]:
        return self.decompose(kernels, z, near)

    def split(
        self, kernels: Kernels, frame: FrameMap, values: Eigenvalues, z: Packed, mu: Array | None
    ) -> Pair:
        both = xp.stack(split_values(values, mu), 2)
        # Raised by what rounding can take from them when the point is rebuilt.
        both = materialise(both + (self.rank - 1) * np.finfo(z.dtype).eps * both.max(0))
        diagonal = xp.where(self.identity(both), take(both, self.pairs[0]), 0)
        frame = jax.tree.map(lambda G: xp.expand_dims(G, -2), frame)
        return self.from_frame(kernels, frame, diagonal)

    def shares(self, values: Eigenvalues, mu: Array | None) -> tuple[Packed, Packed]:
        row, column = self.pairs
        x, s = (take(v, row) + take(v, column) for v in split_values(values, mu))
        # Where x and s both vanish there is no derivative; halves pick a point between its sides.
        alpha, beta = (xp.where(x + s > 0, v / (x + s), 0.5) for v in (s, x))
        return alpha, beta

    def clearance(self, frame: FrameMap, values: Eigenvalues) -> PerBlock:
        return abs(values).min(0)

    def _means(self, kernels: Kernels, frame: FrameMap, x: Packed) -> Packed:
        """For each entry, the mean of the two eigenvalues of x that it couples in x's frame."""
        row, column = self.pairs
        places = np.zeros(self.rank, int)
        places[row[self.diagonal > 0]] = np.flatnonzero(self.diagonal)
        values = take(self.to_frame(kernels, frame, x), places)
        return (take(values, row) + take(values, column)) / 2

    def second_derivative(self, kernels: Kernels, point: Motion, dx: Packed, ds: Packed) -> Packed:
        # The u with (x + s)∘u = −(δx∘ds + δs∘dx), from differentiating x∘s = μI twice.
        frame, values = self.decompose(kernels, point.x + point.s, None)
        pairs = [(t, d) for t, d in ((point.dx, ds), (point.ds, dx)) if t is not None]
        products = xp.stack([self.product(kernels, *pair) for pair in pairs]).sum(0)
        row, column = self.pairs
        means = (take(values, row) + take(values, column)) / 2
        # Where x and s both vanish there is no derivative, and u is held still.
        sides = (self._means(kernels, frame, v) for v in (point.x, point.s))
        x_moves, s_moves = (side > WEAKLY_ACTIVE * side.max(0) for side in sides)
        means = xp.where((x_moves | s_moves) & (means > 0), means, np.inf)
        framed = -self.to_frame(kernels, frame, products) / means
        return self.from_frame(kernels, frame, framed)
