"""The linearised optimality conditions as they stand, with no factor and no regularisation.

In a frame they are

    α dX − β Σ dy_i A_i = −β R,    A(dX) = r.

Only products with A are used here, so the test of a solution owes nothing to whatever found it.
"""

from typing import NamedTuple

from jaxtyping import Array

from .._linalg import Mask, Multipliers, Scalar, Vector, norm, xp
from .problem import Framed


class Equations(NamedTuple):
    """Their unknowns, dX in the frame and then dy, are one vector. So are their two sides."""

    constraints: Framed
    alpha: Vector
    beta: Vector

    def parts(self, both: Array) -> tuple[Vector, Multipliers]:
        return both[: len(self.alpha)], both[len(self.alpha) :]

    def joined(self, X: Vector, y: Multipliers) -> Array:
        """From an X that is not in the frame."""
        return xp.concatenate([self.constraints.A.space.to_frame(self.constraints.frame, X), y])

    def right_side(self, r: Multipliers, R: Vector) -> Array:
        R, r = self.parts(self.joined(R, r))
        return xp.concatenate([-self.beta * R, r])

    def apply(self, unknowns: Array) -> Array:
        dX, dy = self.parts(unknowns)
        complementarity = self.alpha * dX - self.beta * self.constraints.combine(dy)
        return xp.concatenate([complementarity, self.constraints.apply(dX)])

    def is_rounding(
        self, residual: Array, unknowns: Array, right: Array, share: Scalar | float
    ) -> Mask:
        """Whether each part of a residual is below a `share` of its own terms.

        Nearly dependent rows make dy huge, and it must not hide an error in A(dX) = r.
        """
        (first, second), (dX, _) = self.parts(residual), self.parts(unknowns)
        first_holds = norm(first) <= share * (norm(unknowns) + norm(right))
        return first_holds & (norm(second) <= share * (norm(dX) + norm(right)))

    def seen(self, direction: Array) -> Scalar:
        """The size of what keeps a direction from being singular.

        A singular one moves X only where α = 0 and no constraint notices, and moves S only where
        β = 0. The residual of a least-squares solution is such a direction.
        """
        dX, dy = self.parts(direction)
        dS = xp.where(self.beta > 0, self.constraints.combine(dy), 0)
        held = xp.where(self.alpha > 0, dX, 0)
        return norm(xp.concatenate([held, dS, self.constraints.apply(dX)]))
