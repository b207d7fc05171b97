"""Free variables that stay in the Newton system, where eliminating them would fill it in.

Their slack is zero, so their weight in the Schur matrix is infinite. A large weight stands in for
it, which adds the proximal term ½δ‖Δx‖² to each step's objective. The step then leaves δΔx in the
dual equation, which the next one removes, so the solution is not changed.
"""

from jaxtyping import Array

from .._linalg import Kernels, xp
from .algebra import Eigenvalues, FrameMap, Packed, Pair
from .squares import Unbounded

# δ, in the units of the iterate. A step is off by δ, and the Schur matrix by a rounding over δ
# times its condition number. Long chains need those digits, so δ is well above √EPS.
_PROXIMAL = 1e-6


class Unconstrained(Unbounded):
    """A frame is the positive number G², as on a half-line whose x is far from zero."""

    def nt_frame(
        self, kernels: Kernels, x: Packed, s: Packed, accuracy: float, near: FrameMap | None
    ) -> tuple[Array, Eigenvalues]:
        """Here x and s are the stand-ins that `Space.nt_frame` makes from the whole iterate."""
        return xp.sqrt(x / (_PROXIMAL * s)), xp.ones_like(x)

    def split(
        self, kernels: Kernels, frame: Array, values: Eigenvalues, z: Packed, mu: Array | None
    ) -> Pair:
        return xp.stack([z, xp.zeros_like(z)], 2)

    def shares(self, values: Eigenvalues, mu: Array | None) -> tuple[Packed, Packed]:
        return xp.zeros_like(values), xp.ones_like(values)
