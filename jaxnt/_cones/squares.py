"""A sum of squares in the objective, as a block that the Newton system takes like any other.

The block u is free, and adds ½‖u‖² to the primal objective. Its slack is then s = −u, and the dual
objective loses ½‖s‖². If its constraints are L, it so adds ½yᵀPy to the problem in y, and P to the
Schur matrix, for P = LLᵀ. Its C shifts the residual, so a least-squares target is never squared.
"""

import numpy as np
from jaxtyping import Array, Float

from .._linalg import Kernels, Known, materialise, xp
from .algebra import Coordinates, Eigenvalues, FrameMap, Packed, PerBlock, Support
from .cone import Cone
from .symmetric import Symmetric


class Squares(Cone):
    """A vector of `size` numbers, with half the sum of their squares in the objective."""

    def _storage(self) -> tuple[Coordinates, int]:
        return Residual(self.size), 1


class Unbounded(Symmetric):
    """A block with no boundary. Its identity is zero, so each step has du + ds = 0 in its frame.

    A frame is one positive factor. Its only eigenvalue is 1, and stands for nothing.
    """

    entrywise = True

    @property
    def rank(self) -> int:
        return 1

    @property
    def degree(self) -> int:
        return 0

    @property
    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros(self.size, int), np.zeros(self.size, int)

    @property
    def diagonal(self) -> np.ndarray:
        return np.zeros(self.size)

    def product(self, kernels: Kernels, a: Packed, b: Packed) -> Packed:
        return xp.zeros_like(a)

    def decompose(
        self, kernels: Kernels, z: Packed, near: FrameMap | None
    ) -> tuple[Array, Eigenvalues]:
        return xp.ones_like(z[:1]), xp.ones_like(z[:1])

    def clearance(self, frame: Array, values: Eigenvalues) -> PerBlock:
        return xp.full_like(values[0], np.inf)

    def to_frame(self, kernels: Kernels, frame: Array, s: Packed) -> Packed:
        return frame * s

    def from_frame(self, kernels: Kernels, frame: Array, x: Packed) -> Packed:
        return frame * x

    def scale_frame(self, frame: Array, scales: Packed) -> Array:
        return frame * scales[:1]

    def radius(self, kernels: Kernels, x: Packed, effort: int) -> PerBlock:
        return xp.zeros_like(x[0])

    def depth(self, kernels: Kernels, frame: Array, pair: Packed, effort: int) -> PerBlock:
        return xp.zeros_like(pair[0])

    def violation(self, kernels: Kernels, x: Packed, ignored: Array) -> PerBlock:
        return xp.zeros_like(x[0])


class Residual(Unbounded):
    """The algebra of `Squares`."""

    def nt_frame(
        self, kernels: Kernels, x: Packed, s: Packed, accuracy: float, near: FrameMap | None
    ) -> tuple[Array, Eigenvalues]:
        return self.decompose(kernels, x, near)

    def split(
        self, kernels: Kernels, frame: Array, values: Eigenvalues, z: Packed, mu: Array | None
    ) -> Float[Array, "dim blocks 2 tile"]:
        return xp.stack([z / 2, -z / 2], 2)

    def shares(self, values: Eigenvalues, mu: Array | None) -> tuple[Packed, Packed]:
        half = xp.full_like(values, 0.5, shape=(self.size, *values.shape[1:]))
        return half, half

    def short_gram(
        self, kernels: Kernels, frame: Array, s: Packed, support: Support | None
    ) -> Known | None:
        # Problems that share L share LLᵀ, but for a factor.
        if s.shape[-1] > 1 or s.shape[1] > 1:
            return None
        return Known(materialise(kernels.gram(s[:, 0])), frame[0, 0] ** 2)
