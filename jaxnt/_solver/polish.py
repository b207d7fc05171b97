"""Step 3 of the pipeline: Newton steps on the optimality conditions, from a method's iterate.

An interior point with gap μ has its objective right to μ, but X only to about √μ. A step or two
on Z = X − S brings X to rounding level, which the derivative needs.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from .._common import EPS
from .._cones import Frame
from .._kkt import Linearisation, Point, Problem, RankRevealing, Residuals, least_singular_value
from .._linalg import (
    Mask,
    Multipliers,
    Scalar,
    Vector,
    cond,
    materialise,
    norm,
    select,
    while_loop,
    xp,
    zeros_for,
)
from .._settings import WEAKLY_ACTIVE

# An error below this is left alone: one more step could gain little.
_POLISHED = 1e-12
# A residual moves the solution by up to itself over the least eigenvalue of Z, and the derivative
# by up to itself over that eigenvalue's square. A point is accurate when the latter is below this,
_DERIVATIVE_ERROR = 1e-5
# or when its residual is what rounding leaves. That is at least this many roundings of the point,
_LEAST_ROUNDINGS = 18
# and otherwise this many times the estimate in `rounding_level`.
_ROUNDING_MARGIN = 2
# This many first steps may raise the error on their way to the solution.
_GRACE = 2
# A problem's last polish begins with this many inexact or damped steps. They are often enough.
_INEXACT_STEPS = 4
# An exhaustive polish ends after this many steps that have not halved its least error.
_PATIENCE = 5
# A step need only be right to the square root of the accuracy that it aims for.
_STEP_ACCURACY = 1e-3
# A damped step may be a decade longer than the last, which releases the weak directions in turn.
_WIDENING = 10.0


def rounding_level(problem: Problem) -> float:
    """The residual that rounding leaves at a solution, relative to the point's size.

    `split` raises each of a block's n eigenvalues by n − 1 roundings of the largest, and each of
    the m constraints adds a rounding of its own.
    """
    n = max(group.algebra.rank for group in problem.space.groups)
    roundings = (n - 1) * n**0.5 + len(problem.b) ** 0.5
    return EPS * max(_LEAST_ROUNDINGS, _ROUNDING_MARGIN * roundings)


class Exactness(NamedTuple):
    """A point's residual, its least eigenvalue and its rounding, all relative to its size."""

    residual: Scalar
    clearance: Scalar
    rounding: float

    @classmethod
    def of(
        cls, problem: Problem, frame: Frame, Z: Vector, residuals: Residuals, mu: Scalar | None
    ) -> "Exactness":
        size, clearance = 1 + norm(Z), problem.space.clearance(frame)
        clearance = clearance if mu is None else clearance + xp.sqrt(mu)
        return cls(residuals.size / size, clearance / size, rounding_level(problem))

    @property
    def exact(self) -> Mask:
        """Whether the residual is down to rounding."""
        return self.residual <= self.rounding

    @property
    def strict(self) -> Mask:
        """Whether the point is strictly complementary, and accurate enough for its derivative.

        Where the solution is not unique, steps from afar can end at a weakly active constraint on
        the edge of the optimal set, and the derivative needs a point inside it.
        """
        enough = xp.minimum(_DERIVATIVE_ERROR * self.clearance**2, _POLISHED)
        accurate = self.residual <= xp.maximum(enough, self.rounding)
        return accurate & (self.clearance > WEAKLY_ACTIVE)

    def damping(self, steps: Array | np.int32) -> Scalar:
        """The least α and β for the next step, whose length is at most the residual over that.

        Along a direction that the equations barely see, a full step is mostly rounding, and can
        throw the point off its face for good. So the steps begin on the scale of the clearance, and
        rounding alone never takes one further.
        """
        least = xp.maximum(self.residual / _WIDENING ** (steps + 1), self.rounding)
        return xp.minimum(least / self.clearance, 1 / _WIDENING)


class Polished(NamedTuple):
    """`strict` and `exact` are as in `Exactness`, and hold only within the tolerance."""

    point: Point
    error: Scalar
    strict: Mask
    exact: Mask

    @classmethod
    def rough(cls, point: Point, error: Scalar) -> "Polished":
        """A point that the polish did not make. A small error does not make it complementary."""
        never = xp.zeros(error.shape, bool)
        return cls(point, error, never, never)

    def beats(self, other: "Polished") -> Mask:
        """Strict comes first, then exact, and then the smaller error."""
        own, theirs = (xp.where(v.strict, 2, v.exact) for v in (self, other))
        return xp.where(own == theirs, self.error < other.error, own > theirs)


class _Polishing(NamedTuple):
    steps: Array | np.int32
    Z: Vector
    y: Multipliers
    best: Polished
    previous: Scalar  # the last iterate's error, or in an exhaustive polish the least
    stalls: Array  # the steps since that was halved
    defect: Scalar  # what the last step left of its equations
    frame: Frame
    damped: Mask  # whether the steps are held near the face on which they began
    running: Mask


def polish(
    problem: Problem,
    start: Point,
    rival: Polished,
    active: Mask,
    mu: Scalar | None,
    goal: Scalar | float,
    provisional: Mask | None = None,
) -> Polished:
    """The best of `rival` and the Newton iterates from `start`.

    `mu` is the smoothing. `provisional` marks the problems that will be polished again if this
    fails, and so can do with inexact steps.
    """
    space = problem.space
    settings = problem.settings
    rounding = rounding_level(problem)
    # On a flat face the equations are linear, and one full step solves them.
    may_damp = settings.rank_revealing and space.is_curved

    def improve(state: _Polishing) -> _Polishing:
        steps, Z, y, best, previous, stalls, defect, frame, damped, running = state
        # Measure the complementary pair that Z stands for.
        frame = space.eigen_frame(Z, frame, mu)
        X, S = space.split(frame, Z, mu)
        point = Point.plain(X, y, S)
        residuals = problem.residuals(point)
        error = problem.error(point, residuals, 0.0 if mu is None else mu)
        exactness = Exactness.of(problem, frame, Z, residuals, mu)
        # Along a direction that the steps barely see, a tiny residual is a long way to go.
        unseen = xp.minimum(defect / (1 + norm(Z)), exactness.residual) > rounding
        solved = ~unseen & (error <= goal)
        new = Polished(point, error, solved & exactness.strict, solved & exactness.exact)

        # Decide whether to keep it, and whether to go on.
        better, halved = new.beats(best), error < previous / 2
        if settings.exhaustive:
            previous = xp.minimum(error, previous)
            stalls = xp.where(halved | damped, 0, stalls + 1)
            # One step more than the norms ask for gives small rows their own last digits.
            finished = best.strict & new.strict & ~halved & (new.exact | ~damped)
            failed = (stalls >= _PATIENCE) | (steps >= settings.polish_steps)
            has_face = xp.where(steps == 0, exactness.residual < exactness.clearance, damped)
            damped = has_face & (steps < _INEXACT_STEPS) & ~exactness.exact & may_damp
        else:
            previous, finished = error, new.strict & (error <= max(_POLISHED, rounding))
            counted = steps
            if provisional is not None:
                counted = xp.where(provisional, steps, steps - _INEXACT_STEPS)
            failed = ~halved & (counted > _GRACE) | (counted >= settings.polish_steps)
        # Steps cannot leave a weakly active constraint that they have reached.
        stuck = new.exact & ~new.strict & ~halved
        best = select(running & better, new, best)
        running = running & (~(finished | failed | stuck) & (error < np.inf))

        def newton_step() -> tuple[Array, Array, Array]:
            if settings.rank_revealing:
                least = least_singular_value(exactness.residual)
                rho = xp.where(damped, exactness.damping(steps), 0)
                alpha, beta = (xp.clip(v, rho, 1 - rho) for v in space.shares(frame, mu))
                system = RankRevealing.build(problem, frame, (alpha, beta), least)
                dX, dy, left = system.solve(*residuals)
            else:
                inexact = None if provisional is None else provisional | (steps < _INEXACT_STEPS)
                system = Linearisation.build(problem, frame, mu, inexact)
                dX, dy, left = system.solve(*residuals, running, _STEP_ACCURACY, last=False)
            return Z + dX - (residuals.dual - problem.A.combine(dy)), y + dy, left

        Z, y, defect = cond(running.any(), newton_step, lambda: (Z, y, defect))
        return _Polishing(steps + 1, Z, y, best, previous, stalls, defect, frame, damped, running)

    Z = materialise(start.X - start.S)
    unknown = xp.full_like(rival.error, np.inf)
    none = xp.zeros(active.shape, np.int32)
    no_frame = zeros_for(space.eigen_frame, Z)
    no = xp.zeros_like(active)
    first = _Polishing(np.int32(0), Z, start.y, rival, unknown, none, unknown, no_frame, no, active)
    return while_loop(lambda state: state.running.any(), improve, first).best
