"""A cone of three dimensions that is not its own dual, described by its barrier F.

F(x) = −Σ c_j log φ_j(x), where each φ_j is concave and homogeneous and Σ c_j = 3. Arrays have a
point's three entries first, then blocks, then any other axes.
"""

import abc
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from .._common import AnyArray
from .._linalg import materialise, total, xp
from .algebra import Packed, PerBlock

Basis = Float[Array, "3 columns blocks *batch"]


class Chart(NamedTuple):
    """F's derivatives at x, along x itself and two other axes. Near the boundary they are of very
    different sizes, which the axes keep apart, so that nothing below has to cancel.

    Let r_j = dφ_j/φ_j, and let n be the coordinate along the last axis: no φ_j curves along the
    others. Then F″ = Σ c_j r_j² + K n², and −F‴/2 = Σ c_j r_j³ + 3K w n²/2. Along x, r_j is 1 and
    w is 2.
    """

    axes: Float[Array, "2 3 blocks tile"]
    weights: Float[AnyArray, "terms #blocks 1"]  # c
    rates: Float[Array, "2 terms blocks tile"]  # r
    curvature: PerBlock  # K
    skew: Float[Array, "2 blocks tile"]  # w


class Candidate(NamedTuple):
    """A pair that has s = −μF′(x), and also x − s = z once `mismatch` is zero.

    μF″(x) is diag(`diagonal`) plus the squares of `tangent` and `normal`. Only the last of these
    has a part along x, which is `depth`.
    """

    mismatch: PerBlock
    x: Packed
    s: Packed
    diagonal: Packed
    tangent: Packed
    normal: Packed
    depth: PerBlock


class Barrier(abc.ABC):
    """All that a cone of this kind must say about itself."""

    @property
    @abc.abstractmethod
    def centre(self) -> Float[np.ndarray, "3 #blocks"]:
        """The x with −F′(x) = x."""

    @abc.abstractmethod
    def from_dual(self, s: Packed) -> Packed:
        """A linear map of the dual cone onto the cone."""

    @abc.abstractmethod
    def inside(self, x: Packed) -> Bool[Array, "blocks *batch"]:
        """Whether x is interior."""

    @abc.abstractmethod
    def distance(self, x: Packed) -> PerBlock:
        """An upper bound on the distance from the cone, of about its size."""

    @abc.abstractmethod
    def chart(self, x: Packed) -> Chart: ...

    @abc.abstractmethod
    def conjugate(self, s: Packed) -> Packed:
        """The x with −F′(x) = s, to about five digits of its distance from the boundary."""

    @abc.abstractmethod
    def candidate(self, z: Packed, mu: PerBlock, t: PerBlock) -> Candidate:
        """For z and μ no larger than 1. The mismatch rises through zero once as t > 0 grows."""


def vector(*entries: Array | float) -> Array:
    return xp.stack(xp.broadcast_arrays(*entries))


def combine(G: Basis, x: Packed) -> Packed:
    """G x."""
    return total(*xp.broadcast_arrays(G, x[None]), axis=1)


def project(G: Basis, s: Packed) -> Packed:
    """Gᵀ s."""
    return total(*xp.broadcast_arrays(G, s[:, None]))


def halves(z: Array, product: Array) -> tuple[Array, Array]:
    """The positive x and s with x − s = z and this product."""
    large = materialise((abs(z) + xp.sqrt(z * z + 4 * product)) / 2)
    return xp.where(z > 0, large, product / large), xp.where(z > 0, product / large, large)
