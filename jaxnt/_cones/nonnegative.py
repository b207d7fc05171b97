"""The nonnegative orthant, as a stack of half-lines."""

import numpy as np
from jaxtyping import Array

from .._linalg import Kernels, xp
from .algebra import Coordinates, Eigenvalues, FrameMap, Packed, PerBlock
from .cone import Cone
from .symmetric import Symmetric


class Nonnegative(Cone):
    """A vector of `size` numbers, each at least zero."""

    def _storage(self) -> tuple[Coordinates, int]:
        return HalfLine(1), self.size


class HalfLine(Symmetric):
    """A frame is the positive number G²."""

    entrywise = True

    @property
    def rank(self) -> int:
        return 1

    @property
    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros(1, int), np.zeros(1, int)

    def product(self, kernels: Kernels, a: Packed, b: Packed) -> Packed:
        return a * b

    def nt_frame(
        self, kernels: Kernels, x: Packed, s: Packed, accuracy: float, near: FrameMap | None
    ) -> tuple[Array, Eigenvalues]:
        x, s = xp.sqrt(x), xp.sqrt(s)
        return x / s, x * s

    def decompose(
        self, kernels: Kernels, z: Packed, near: FrameMap | None
    ) -> tuple[Array, Eigenvalues]:
        return xp.ones_like(z), z

    def to_frame(self, kernels: Kernels, frame: Array, s: Packed) -> Packed:
        return frame * s

    def from_frame(self, kernels: Kernels, frame: Array, x: Packed) -> Packed:
        return frame * x

    def scale_frame(self, frame: Array, scales: Packed) -> Array:
        return frame * scales

    def radius(self, kernels: Kernels, x: Packed, effort: int) -> PerBlock:
        return abs(x[0])

    def violation(self, kernels: Kernels, x: Packed, ignored: Array) -> PerBlock:
        return xp.maximum(-x[0], 0)
