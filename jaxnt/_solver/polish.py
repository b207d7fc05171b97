"""Newton steps on the optimality conditions, from a method's last iterate.

An interior point with gap μ has its objective right to μ, but X only to about √μ. A step or two
on Z = X − S brings X to rounding level, which the derivative needs.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from .._common import EPS
from .._cones import Frame
from .._kkt import Linearisation, Point, Problem, RankRevealing, Residuals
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

# An error below this is left alone: one more step could gain little.
_POLISHED = 1e-12
# A residual moves the solution by up to itself over the least eigenvalue, and the derivative by up
# to itself over that eigenvalue's square. A point is pinned down when the latter is below this,
_PINNED = 1e-5
# or when its residual is what rounding leaves. That is at least this many roundings of the point,
_LEAST_ROUNDINGS = 18
# and otherwise this many times the estimate in `rounding_level`.
_ROUNDING_MARGIN = 2
# A smaller eigenvalue is a kink. Where the solution is not unique, steps from afar can end at one
# on the edge of the optimal set, and the derivative needs a point inside it.
_KINK = 1e-10
# Steps converge quadratically or not at all, but the first can raise the error on its way.
_MAX_STEPS, _GRACE = 8, 2
# A problem's last polish takes this many hasty steps before those, since they are often enough.
_HASTY_STEPS = 4
# A long step along a weak direction raises it too, and the next ones bring it back lower. So a
# careful polish takes up to the first number of steps, and the second without halving its best.
_MAX_CAREFUL_STEPS, _PATIENCE = 30, 5
# It gives up at once if, past its first steps, the residual is this share of the point.
_LOST = 0.1
# A step need only be right to the square root of the accuracy that it aims for.
_STEP_ACCURACY = 1e-3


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
        return self.residual <= self.rounding

    @property
    def strict(self) -> Mask:
        least = xp.maximum(xp.minimum(_PINNED * self.clearance**2, _POLISHED), self.rounding)
        return (self.residual <= least) & (self.clearance > _KINK)


class Polished(NamedTuple):
    point: Point
    error: Scalar
    strict: Mask  # it meets the tolerance, and is the solution as far as float64 can tell
    exact: Mask  # it meets the tolerance, and its residual is rounding, if only at a kink

    @classmethod
    def rough(cls, point: Point, error: Scalar) -> "Polished":
        """A point that the polish did not make. A small error does not make it complementary."""
        never = xp.zeros(error.shape, bool)
        return cls(point, error, never, never)

    def beats(self, other: "Polished") -> Mask:
        own, theirs = (xp.where(v.strict, 2, v.exact) for v in (self, other))
        return xp.where(own == theirs, self.error < other.error, own > theirs)


class _Polishing(NamedTuple):
    steps: Array | np.int32
    Z: Vector
    y: Multipliers
    best: Polished
    previous: Scalar  # the last iterate's error, or in a careful polish the least
    stalls: Array  # the steps since that was halved
    defect: Scalar  # what the last step left of its equations
    frame: Frame
    running: Mask


def polish(
    problem: Problem,
    start: Point,
    rival: Polished,
    active: Mask,
    mu: Scalar | None,
    goal: Scalar | float,
    inexact: Mask | None = None,
) -> Polished:
    """The best of `rival` and the Newton iterates from `start`.

    `mu` is the smoothing. `inexact` marks the problems that will be polished again if this fails.
    """
    space, careful, rounding = problem.space, problem.careful, rounding_level(problem)

    def improve(state: _Polishing) -> _Polishing:
        steps, Z, y, best, previous, stalls, defect, frame, running = state
        frame = space.eigen_frame(Z, frame, mu)
        X, S = space.split(frame, Z, mu)
        point = Point.plain(X, y, S)
        residuals = problem.residuals(point)
        error = problem.error(point, residuals, 0.0 if mu is None else mu)
        exactness = Exactness.of(problem, frame, Z, residuals, mu)
        # Along a direction that the steps barely see, a tiny residual is a long way to go.
        unseen = xp.minimum(defect / (1 + norm(Z)), exactness.residual) > rounding
        sound = ~unseen & (error <= goal)
        candidate = Polished(point, error, sound & exactness.strict, sound & exactness.exact)
        better, halved = candidate.beats(best), error < previous / 2
        # Steps cannot leave a kink that they have reached.
        stuck = candidate.exact & ~candidate.strict & ~halved
        if careful:
            # Norms cannot choose between pinned points at rounding level, so the later one wins.
            better = better | candidate.strict & (error < rounding)
            previous, stalls = xp.minimum(error, previous), xp.where(halved, 0, stalls + 1)
            # One step more than the norms ask for gives small rows their own last digits.
            going = ~(best.strict & candidate.strict & ~halved) & (stalls < _PATIENCE)
            lost = (exactness.residual > _LOST) & (steps >= _GRACE)
            going = going & ~lost & (steps < _MAX_CAREFUL_STEPS)
        else:
            previous, going = error, ~(candidate.strict & (error <= max(_POLISHED, rounding)))
            counted = steps if inexact is None else xp.where(inexact, steps, steps - _HASTY_STEPS)
            going = going & (halved | (counted <= _GRACE)) & (counted < _MAX_STEPS)
        best = select(running & better, candidate, best)
        running = running & (going & ~stuck & (error < np.inf))

        def step() -> tuple[Array, Array, Array]:
            if careful:
                system = RankRevealing.build(problem, frame, mu, exactness.residual)
                dX, dy, left = system.solve(*residuals)
            else:
                rough = None if inexact is None else inexact | (steps < _HASTY_STEPS)
                system = Linearisation.build(problem, frame, mu, rough)
                dX, dy, left = system.solve(*residuals, running, _STEP_ACCURACY, last=False)
            return Z + dX - (residuals.dual - problem.A.combine(dy)), y + dy, left

        Z, y, defect = cond(running.any(), step, lambda: (Z, y, defect))
        return _Polishing(steps + 1, Z, y, best, previous, stalls, defect, frame, running)

    Z = materialise(start.X - start.S)
    no_frame = zeros_for(space.eigen_frame, Z)
    unknown = xp.full_like(rival.error, np.inf)
    state = _Polishing(
        np.int32(0),
        Z,
        start.y,
        rival,
        unknown,
        xp.zeros(active.shape, np.int32),
        unknown,
        no_frame,
        active,
    )
    return while_loop(lambda state: state.running.any(), improve, state).best
