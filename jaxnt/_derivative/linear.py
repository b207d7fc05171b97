"""The fallback's solve of the linearised conditions at one point, and its test."""

from typing import NamedTuple

from .._common import ROUNDINGS
from .._kkt import (
    LEAST_SEEN,
    Equations,
    Framed,
    Linearisation,
    Problem,
    RankRevealing,
    least_singular_value,
    least_squares,
)
from .._linalg import Mask, Multipliers, Scalar, Vector, norm, xp

# A solve stands if its equations hold to this many times the point's own residual,
_ABOVE_RESIDUAL = 30
# or to this share of their terms.
_SOLVED = 1e-13


def allowed_defect(error: Scalar) -> Scalar:
    """The share of their terms that the equations may miss by, at a point with this `error`."""
    return _SOLVED + _ABOVE_RESIDUAL * error


class Found(NamedTuple):
    """A solution in the solver's units."""

    dX: Vector
    dy: Multipliers
    unmet: Scalar  # the size of its residual
    converged: Mask  # whether it solves the equations, or all of them that can be solved

    @property
    def size(self) -> Scalar:
        return xp.hypot(norm(self.dX), norm(self.dy))


class LinearSystem(NamedTuple):
    """Solved densely with its rank revealed, or sparsely by a Krylov method."""

    equations: Equations
    factored: RankRevealing | Linearisation
    error: Scalar  # the point's, relative to its size
    least: Scalar  # a smaller singular value counts as zero

    @classmethod
    def build(
        cls, problem: Problem, Z: Vector, mu: Scalar | None, error: Scalar, blur: Scalar
    ) -> "LinearSystem":
        """Shares and singular values below `blur` count as zero."""
        frame = problem.space.eigen_frame(Z, mu=mu)
        least = xp.maximum(least_singular_value(error), blur)
        alpha, beta = problem.space.shares(frame, mu)
        loose, fixed = alpha < blur, beta < blur
        alpha = xp.where(loose, 0, xp.where(fixed, 1, alpha))
        beta = xp.where(fixed, 0, xp.where(loose, 1, beta))
        shares = alpha, beta
        if problem.settings.rank_revealing:
            factored = RankRevealing.build(problem, frame, shares, least)
        else:
            factored = Linearisation.build(problem, frame, mu, shares=shares)
        return cls(Equations(Framed(problem.A, frame), *shares), factored, error, least)

    def solve(self, r: Multipliers, R: Vector, active: Mask) -> Found:
        """dX and dy with A(dX) = r and Σ dy_i A_i + dS = R, but for parts that cannot be met."""
        equations, factored = self.equations, self.factored
        if isinstance(factored, RankRevealing):
            dX, dy, _ = factored.solve(r, R)
        else:
            dX, dy = least_squares(factored, equations, r, R, self.least, active)

        found, right = equations.joined(dX, dy), equations.right_side(r, R)
        residual, share = right - equations.apply(found), allowed_defect(self.error)
        holds = equations.is_rounding(residual, found, right, share)
        singular = ROUNDINGS * xp.maximum(self.least, LEAST_SEEN)
        rounding = share * (norm(found) + norm(right))
        is_least = equations.seen(residual) <= singular * norm(residual) + rounding
        return Found(dX, dy, norm(residual), holds | is_least)
