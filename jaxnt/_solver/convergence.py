"""From a starting point to the last digits: a method's iterations, and then the polish."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from .._kkt import LEAST_CONSTRAINTS, Problem
from .._linalg import Mask, Scalar, in_lockstep, select, while_loop, xp
from .._methods import Goal, Method, Outcome, Run, iterate
from .._status import Status, is_one_of
from .central_path import central_point, path_end
from .polish import Polished, polish

# Methods aim this far below `tol`, for the rounding and the dropped rows that they do not see.
_GOAL_SHARE = 0.5
# With smoothing, the optimum is only a starting point, and a sign that the problem has one.
_SMOOTHING_GOAL = 1e-6
# Newton's method needs a start at least this good.
_POLISHABLE = 1e-3
# From here it converges on all but a few in a thousand of problems in general position.
_HANDOVER = Goal(error=2e-6, superlinear=5e-4)
# In a careful pass, the polish tries again each time that the error has fallen by this factor,
_RUNG = 100
# until it is down to rounding.
_LEAST_ERROR = 1e-16
# A quick pass that goes past its goal aims for this error.
_DEEP_GOAL = 1e-13
# At a kink it must reach this one. From there the polish ends at an edge of a face of optima only
# if that face is too thin to matter.
_KINK_ERROR = 1e-9


class _Handover(NamedTuple):
    run: Run
    aim: Goal
    kept: Polished
    weakly_active: Mask  # whether the latest polish confirmed one
    running: Mask


def converge(
    method: Method,
    problem: Problem,
    run: Run,
    tol: Scalar | float,
    limit: Array | int,
    mu: Scalar | None,
) -> tuple[Outcome, Mask]:
    """The outcome of `run` with its best point polished, and whether that is final.

    It is if it is pinned down, or lies at a kink that the method too has found.

    `mu` is the smoothing.
    """
    goal = xp.full_like(run.so_far.error, tol * (_GOAL_SHARE if method._scales else 1))
    relative = problem._replace(absolute=False)
    # Beside structure, a careful pass costs far more than the iterations that confirm a kink.
    probes_kinks = problem.A.assembly is not None
    # With many constraints, it also costs more than giving a failed polish a better start.
    presses_on = len(problem.b) >= LEAST_CONSTRAINTS

    def finish(outcome: Outcome, active: Mask, inexact: Mask | None = None) -> Polished:
        point, found = outcome.best, Polished.rough(outcome.best, outcome.error)
        unfinished = Status.PRIMAL_INFEASIBLE, Status.DUAL_INFEASIBLE, Status.MAX_STEPS
        near = active & (found.error < _POLISHABLE) & ~is_one_of(outcome.status, *unfinished)
        if mu is not None:
            # Only the polish's points are on the path exactly, so no other may pass for it.
            point = central_point(relative, point, mu, near)
            found = Polished.rough(point, xp.full_like(goal, np.inf))
        elif not method._scales:
            return found
        elif problem.careful:
            point = path_end(relative, point, near)
        return polish(relative, point, found, near, mu, goal, inexact)

    def go_on(state: _Handover) -> _Handover:
        run, aim, kept, weakly_active, running = state
        run = iterate(method, problem, run, aim, limit)
        outcome = run.outcome
        # While the method can still go on, a failure of the polish is not final.
        found = finish(
            outcome, running, (outcome.error >= goal) & (outcome.status == Status.OPTIMAL)
        )
        kept = select(running & found.beats(kept), found, kept)
        weakly_active = select(
            running, found.exact & probes_kinks & (outcome.error < _KINK_ERROR), weakly_active
        )
        further, least = outcome.error / _RUNG, _LEAST_ERROR
        if not problem.careful:
            deeper = kept.exact & probes_kinks | (outcome.error < goal) & presses_on
            further = least = xp.where(deeper, xp.minimum(goal, _DEEP_GOAL), goal)
        running = running & ((outcome.status == Status.OPTIMAL) & ~kept.strict)
        running = running & (outcome.error >= least)
        return _Handover(
            run.reopen(running, limit), Goal(further, further), kept, weakly_active, running
        )

    weakly_active = xp.zeros_like(run.active)
    # In lockstep, the few for which it fails would take the whole batch round again.
    if mu is None and method._hands_over and not in_lockstep():
        # Newton's method gains the last digits faster. Where it fails, the method goes on.
        aim = Goal(*(xp.maximum(early, goal) for early in _HANDOVER))
        kept = Polished.rough(run.so_far.best, run.so_far.error)
        start = _Handover(run, aim, kept, weakly_active, xp.ones_like(run.active))
        run, _, kept, weakly_active, _ = while_loop(lambda state: state.running.any(), go_on, start)
    else:
        aim = goal if mu is None else xp.maximum(goal, xp.minimum(mu, _SMOOTHING_GOAL))
        active, run = run.active, iterate(method, problem, run, Goal(aim, aim), limit)
        kept = finish(run.outcome, active)
    return run.outcome._replace(best=kept.point, error=kept.error), kept.strict | weakly_active
