"""Steps 2 and 3 of the pipeline: from a presolved problem to its last digits.

The method iterates until the polish can take over. If the polish fails, the method goes on, and the
polish tries again from nearer. Both passes use this.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from .._kkt import LEAST_CONSTRAINTS, Data, Point, Problem
from .._linalg import (
    Mask,
    Multipliers,
    Scalar,
    Vector,
    dot,
    in_lockstep,
    norm,
    select,
    while_loop,
    xp,
)
from .._methods import Goal, Method, Outcome, Run, begin, iterate
from .._presolve import Presolved
from .._settings import FAR
from .._status import Status, is_certificate
from .central_path import central_point, path_end
from .check import ray_tolerance
from .polish import Polished, polish

NO_STATUS = -1

# Methods aim this far below `tol`, for the rounding and the dropped rows that they do not see.
GOAL_SHARE = 0.5
# With smoothing, the optimum is only a starting point, and a sign that the problem has one.
_SMOOTHING_GOAL = 1e-6
# Newton's method needs a start at least this good.
_POLISHABLE = 1e-3
# From here it converges on all but a few in a thousand of problems in general position.
_HANDOVER = Goal(error=2e-6, superlinear=5e-4)
# With `Settings.exhaustive`, the polish tries again each time the error has fallen by this factor,
_RETRY_FACTOR = 100
# until it is down to rounding.
_LEAST_ERROR = 1e-16
# A first pass that goes past its goal aims for this error.
_DEEP_GOAL = 1e-13
# A constraint counts as weakly active only if the method reaches this error too. From there the
# polish ends on the edge of a face of optima only if that face is too thin to matter.
_CONFIRMING_ERROR = 1e-9


class Task(NamedTuple):
    """What the caller asked for, besides the data."""

    method: Method
    tol: Scalar | float
    max_steps: Array | int
    smoothing: Scalar | None
    eps: Any  # the rounding unit of the data, for the tile or for each problem
    is_lmi: Array | bool  # whether the caller's own variable is y
    # Whether the problem stands for a model, whose sizes have been lost here and on which the
    # caller checks again. Errors may then exceed `tol` by the rounding of their terms.
    is_model: Array | bool

    @property
    def unbounded(self) -> Array:
        """The certificate that shows a model unbounded, and stands only if that is feasible."""
        ray = xp.where(self.is_lmi, int(Status.PRIMAL_INFEASIBLE), int(Status.DUAL_INFEASIBLE))
        return xp.where(self.is_model, ray, NO_STATUS)

    @property
    def noise_unit(self) -> Any:
        """`eps` for the guess that an entry of A is noise. A model has settled that already."""
        return xp.where(self.is_model, 0, self.eps)


class Progress(NamedTuple):
    """The iterations so far, which go on from one attempt to the next."""

    steps: Int[Array, " tile"]
    history: Float[Array, "steps fields tile"] | None


class Attempt(NamedTuple):
    """One run of a method on a tile, with what is needed to take its result back to `data`."""

    data: Data
    presolved: Presolved
    outcome: Outcome  # its status includes what presolve has proved
    polished: Mask  # whether its point has all the digits that it can have
    contradiction: tuple[Mask, Multipliers]  # where dependent rows disagree, and a y to show it
    free_ray: tuple[Mask, Vector]  # where free variables alone lower the cost for ever, and how

    @classmethod
    def make(
        cls,
        task: Task,
        data: Data,
        presolved: Presolved,
        start: Point,
        active: Mask,
        progress: Progress,
    ) -> "Attempt":
        """Iterate from `start` and polish, except where presolve already has a certificate."""
        problem, reduction = presolved.problem, presolved.reduction
        tolerance = ray_tolerance(task.eps)
        _, reduced_b, _ = reduction.reduce(data.C, data.b)
        contradiction = reduction.dependence.contradiction(reduced_b, tolerance, task.eps)
        contradictory, _ = contradiction
        free_ray = unbounded, _ = reduction.free_ray(data.C, tolerance, task.eps)
        active = active & (~contradictory & ~unbounded)

        mu = None if task.smoothing is None else presolved.mu(task.smoothing)
        run = begin(task.method, problem, start, active, task.tol, *progress)
        outcome, polished = _iterate_and_polish(task, problem, run, mu)
        claim = xp.where(unbounded, Status.DUAL_INFEASIBLE, outcome.status)
        claim = xp.where(contradictory, Status.PRIMAL_INFEASIBLE, claim).astype(np.int32)
        outcome = outcome._replace(status=claim)
        return cls(data, presolved, outcome, polished, contradiction, free_ray)

    @property
    def progress(self) -> Progress:
        return Progress(self.outcome.steps, self.outcome.history)

    @property
    def own_error(self) -> Scalar:
        """That of its best point, in the solver's units."""
        return self.presolved.problem.own_error(self.outcome.best)

    @property
    def furthest(self) -> "Attempt":
        """With the point that says most of the solution's size: the ray's, unless it converged."""
        best, ray = self.outcome.best, self.outcome.ray
        reached = Point.plain(*(v / ray.tau for v in ray.vectors))
        is_further = (self.own_error > _POLISHABLE) & (
            norm(reached.X - reached.S) > norm(best.X - best.S)
        )
        return self._replace(outcome=self.outcome._replace(best=select(is_further, reached, best)))

    @property
    def has_run_away(self) -> Mask:
        """Whether its point is far larger than its objective, as multipliers are near a face."""
        X, _, S = self.outcome.best.vectors
        return norm(X - S) > FAR * (1 + abs(dot(self.presolved.problem.C, X)))

    def point(self, ray: Mask) -> tuple[Vector, Multipliers, Vector]:
        """The best point, or the best ray, in the terms of `data`."""
        (contradictory, y_ray), (unbounded, X_ray) = self.contradiction, self.free_ray
        X, y, S = select(ray, self.outcome.ray.vectors, self.outcome.best.vectors)
        proof = y_ray / self.presolved.multiplier, xp.zeros_like(S)
        y, S = select(contradictory, proof, (y, S))
        sides = (xp.where(ray, 0, v) for v in (self.data.C, self.data.b))
        X, y, S = self.presolved.restore(X, y, S, *sides)
        return select(unbounded, X_ray, X), y, S


class _Turn(NamedTuple):
    """The state between one turn of the method and the polish, and the next."""

    run: Run
    aim: Goal
    kept: Polished
    weakly_active: Mask  # whether the method has confirmed a constraint with x = s = 0
    running: Mask


def _iterate_and_polish(
    task: Task, problem: Problem, run: Run, mu: Scalar | None
) -> tuple[Outcome, Mask]:
    """The outcome of `run` with its best point polished, and `Attempt.polished`.

    `mu` is the smoothing, in the units of `problem`.
    """
    method, limit = task.method, task.max_steps
    goal = xp.full_like(run.so_far.error, task.tol * (GOAL_SHARE if method._scales else 1))
    # Beside sparse constraints, the dense fallback costs far more than confirming does.
    confirms = problem.A.assembly is not None
    # With many constraints, it also costs more than a better start for the polish does.
    goes_deep = len(problem.b) >= LEAST_CONSTRAINTS and not problem.settings.exhaustive
    deep_goal = xp.minimum(goal, _DEEP_GOAL)

    def take_turn(turn: _Turn) -> _Turn:
        run = iterate(method, problem, turn.run, turn.aim, limit)
        outcome, running = run.outcome, turn.running
        converging = outcome.status == Status.OPTIMAL
        # While the method can still go on, a failure of the polish is not final.
        provisional = (outcome.error >= (deep_goal if goes_deep else goal)) & converging
        found = _polished(method, problem, outcome, running, mu, goal, provisional)
        kept = select(running & found.beats(turn.kept), found, turn.kept)
        confirmed = found.exact & confirms & (outcome.error < _CONFIRMING_ERROR)
        weakly_active = select(running, confirmed, turn.weakly_active)

        if problem.settings.exhaustive:
            aim, least = outcome.error / _RETRY_FACTOR, _LEAST_ERROR
        else:
            deeper = kept.exact & confirms | (outcome.error < goal) & goes_deep
            aim = least = xp.where(deeper, deep_goal, goal)
        running = running & (converging & ~kept.strict) & (outcome.error >= least)
        return _Turn(run.reopen(running, limit), Goal(aim, aim), kept, weakly_active, running)

    weakly_active = xp.zeros_like(run.active)
    # In lockstep, the few for which an early polish fails would take the whole batch round again.
    if mu is None and method._homogeneous and not in_lockstep():
        aim = Goal(*(xp.maximum(early, goal) for early in _HANDOVER))
        kept = Polished.rough(run.so_far.best, run.so_far.error)
        first = _Turn(run, aim, kept, weakly_active, xp.ones_like(run.active))
        run, _, kept, weakly_active, _ = while_loop(lambda x: x.running.any(), take_turn, first)
    else:
        aim = goal if mu is None else xp.maximum(goal, xp.minimum(mu, _SMOOTHING_GOAL))
        active, run = run.active, iterate(method, problem, run, Goal(aim, aim), limit)
        kept = _polished(method, problem, run.outcome, active, mu, goal)
    return run.outcome._replace(best=kept.point, error=kept.error), kept.strict | weakly_active


def _polished(
    method: Method,
    problem: Problem,
    outcome: Outcome,
    active: Mask,
    mu: Scalar | None,
    goal: Scalar,
    provisional: Mask | None = None,
) -> Polished:
    """The outcome's best point, polished if it is near enough for that."""
    problem = problem._replace(absolute=False)
    start, rival = outcome.best, Polished.rough(outcome.best, outcome.error)
    has_no_point = is_certificate(outcome.status) | (outcome.status == Status.MAX_STEPS)
    near = active & (outcome.error < _POLISHABLE) & ~has_no_point
    if mu is not None:
        # Only the polish's points are on the path exactly, so no other may pass for one.
        start = central_point(problem, start, mu, near)
        rival = Polished.rough(start, xp.full_like(goal, np.inf))
    elif not method._scales:
        return rival
    elif problem.settings.exhaustive:
        start = path_end(problem, start, near)
    return polish(problem, start, rival, near, mu, goal, provisional)
