"""The paper's full steps, with θ chosen anew at each iteration."""

import math

from jaxtyping import Array

from .._kkt import NewtonSystem, Point, Problem, Residuals
from .._linalg import Mask, Scalar, fori_loop, xp
from .full_nt import NEIGHBOURHOOD, FullStepMethod, Memory, full_step
from .method import proximity

# The search runs on log(θ/(1 − θ)), up to this θ, and halves its interval this many times.
_LARGEST_THETA = 0.99
_BISECTIONS = 7
# The chosen step is computed again afterwards, and rounding must not push it over the edge.
_MARGIN = 0.999


def _logit(theta: float) -> float:
    return math.log(theta / (1 - theta))


def _logistic(x: Scalar) -> Scalar:
    return 1 / (1 + xp.exp(-x))


class AdaptiveNT(FullStepMethod):
    """`FullNT` with the largest θ that keeps δ ≤ 1/√2 after the feasibility step.

    θ is never below 1/(8n), so the paper's bound holds. The arguments are `FullNT`'s, but `theta`.
    """

    def __init__(
        self, p: float = 1.0, tau: float = 1 / 16, zeta: float | None = None, scale: bool = True
    ) -> None:
        super().__init__(p, tau, zeta, scale)

    def _theta(
        self, problem: Problem, point: Point, memory: Memory, residuals: Residuals, active: Mask
    ) -> Scalar:
        """Bisect on trial feasibility steps, which all use one factorisation."""
        system = NewtonSystem.build(problem, memory.frame, active)
        least = self._least_theta(problem.space.rank)

        def bisect(_: Array, interval: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
            low, high = interval
            middle = (low + high) / 2
            theta = _logistic(middle)
            removed = Residuals(*(theta * residual for residual in residuals))
            target = self._target(memory.frame, memory.mu, theta)
            frame = full_step(system, point, removed, target)[1]
            fits = proximity(frame.values, (1 - theta) * memory.mu) <= _MARGIN * NEIGHBOURHOOD
            return xp.where(fits, middle, low), xp.where(fits, high, middle)

        low, high = (xp.full_like(memory.mu, _logit(theta)) for theta in (least, _LARGEST_THETA))
        return xp.maximum(_logistic(fori_loop(0, _BISECTIONS, bisect, (low, high))[0]), least)
