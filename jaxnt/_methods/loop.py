"""The loop that drives every method: step, measure, keep the best, decide."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from .._kkt import Point, Problem, Residuals
from .._linalg import Mask, Scalar, bounded_loop, norm, put, select, take, while_loop, xp
from .._settings import RAY_TOLERANCE
from .._status import Status
from .method import Method, Record

# The loop goes on past `RAY_TOLERANCE`, since each iteration gains a ray about two digits.
_RAY_GOAL = 1e-11
# The homogeneous model gives up after this many iterations without a better point or ray,
_PATIENCE = 8
# counted once μ is this small; before that, errors may rise while the solution grows.
_LATE_MU = 1e-10
# A step that cuts the error this much shows that the problem has become nearly linear.
_SUPERLINEAR = 75


class Goal(NamedTuple):
    """The error at which a method stops."""

    error: Scalar | float
    superlinear: (
        Scalar | float
    )  # the error that will do after a step that gained the factor `_SUPERLINEAR`


class Outcome(NamedTuple):
    """What a run has found so far."""

    best: Point  # the iterate with the least error, divided by τ
    error: Scalar
    ray: Point  # the iterate that came nearest to proving infeasibility
    status: Int[Array, " tile"]
    steps: Int[Array, " tile"]
    history: Float[Array, "steps fields tile"] | None


class Run(NamedTuple):
    """A method's iteration on a tile, which can be stopped and taken up again."""

    so_far: Outcome
    point: Point
    memory: Any
    residuals: Residuals
    rays: tuple[Scalar, Scalar]  # the errors of `so_far.ray`
    stalls: Int[Array, " tile"]
    active: Mask

    @property
    def outcome(self) -> Outcome:
        (primal_ray, dual_ray), status = self.rays, self.so_far.status
        proof = xp.where(primal_ray <= dual_ray, Status.PRIMAL_INFEASIBLE, Status.DUAL_INFEASIBLE)
        proved = (status != Status.OPTIMAL) & (xp.minimum(primal_ray, dual_ray) < RAY_TOLERANCE)
        # On its way to a huge solution the model passes good rays, but then κ vanishes and not τ.
        proved = proved & (self.point.kappa > self.point.tau)
        return self.so_far._replace(status=xp.where(proved, proof, status).astype(status.dtype))

    def reopen(self, wanted: Mask, limit: Array | int) -> "Run":
        """Let problems that met their goal go on to a stricter one."""
        status = xp.where(wanted, Status.MAX_STEPS, self.so_far.status)
        return self._replace(
            so_far=self.so_far._replace(status=status.astype(self.so_far.status.dtype)),
            active=wanted & (self.so_far.steps < limit),
        )


def begin(
    method: Method,
    problem: Problem,
    start: Point,
    active: Mask,
    tol: Scalar | float,
    steps: Int[Array, " tile"],
    history: Float[Array, "steps fields tile"] | None,
) -> Run:
    """A run whose count and history go on from `steps` and `history`."""
    point, memory = method._begin(problem, start, tol)
    unknown = xp.full_like(point.tau, np.inf)
    status = xp.full_like(steps, Status.MAX_STEPS)
    outcome = Outcome(Point.plain(*point.vectors), unknown, point, status, steps, history)
    residuals, stalls = problem.residuals(point), xp.zeros_like(steps)
    return Run(outcome, point, memory, residuals, (unknown, unknown), stalls, active)


def _best_ray(
    problem: Problem, run: Run, point: Point, residuals: Residuals, moved: Mask
) -> tuple[Point, tuple[Scalar, Scalar], Scalar]:
    """The best ray after a step of `run` to `point`, its errors, and the least error of `point`."""
    errors = problem.ray_errors(point, residuals)
    error, least = xp.minimum(*errors), xp.minimum(*run.rays)
    better, kept = error < least, (run.so_far.ray, run.rays)
    if problem.settings.certificate_mu < np.inf:
        # Past the goal a step can leave the cone, so a point waits for the next step to succeed.
        earlier = problem.ray_errors(run.point, run.residuals)
        confirmed = moved & (xp.minimum(*earlier) < _RAY_GOAL)
        kept = select(confirmed, (run.point, earlier), kept)
        better = better & (least >= _RAY_GOAL)
    return *select(better, (point, errors), kept), error


def _recorded(
    problem: Problem, run: Run, record: Record, point: Point, residuals: Residuals
) -> Array | None:
    """The history of `run`, with an entry for its step to `point`."""
    history, steps = run.so_far.history, run.so_far.steps
    if history is None:
        return None
    sizes = [norm(residual) / point.tau for residual in residuals]
    gap = problem.space.complementarity(point.X, point.S) / point.tau**2
    place = xp.minimum(steps, len(history) - 1), slice(None), np.arange(len(steps))
    entry = xp.where(run.active, xp.stack([*record, *sizes, gap]), take(history, place).T)
    return put(history, place, entry.T)


def iterate(method: Method, problem: Problem, run: Run, goal: Goal, limit: Array | int) -> Run:
    """Iterate until `goal` is met, or the count of steps reaches `limit`.

    A problem that has finished is frozen, so its answer does not depend on its neighbours.
    """

    def advance(run: Run) -> Run:
        old = run.so_far
        step = method._step(problem, run.point, run.memory, run.residuals, run.active)
        moved = run.active & ~step.failed
        point = select(moved, step.point, run.point)
        residuals = problem.residuals(point)
        error = problem.error(point, residuals)
        better = moved & (error < old.error)
        best = select(better, Point.plain(*(v / point.tau for v in point.vectors)), old.best)
        steps = old.steps + run.active

        stopped = run.active & (step.failed | step.final)
        ray, rays, stalls = old.ray, run.rays, run.stalls
        if method._homogeneous:
            ray, rays, ray_error = _best_ray(problem, run, point, residuals, moved)
            progress = better | (ray_error < xp.minimum(*run.rays) / 2)
            stalls = xp.where(progress | (step.record.mu > _LATE_MU), 0, stalls + 1)
            proved = (ray_error < _RAY_GOAL) & ~(step.record.mu >= problem.settings.certificate_mu)
            stopped = stopped | run.active & (proved | (stalls >= _PATIENCE))
        superlinear = (old.error < np.inf) & (error * _SUPERLINEAR < old.error)
        solved = moved & (error < xp.where(superlinear, goal.superlinear, goal.error))
        status = xp.where(solved, Status.OPTIMAL, xp.where(stopped, method._failure, old.status))

        history = _recorded(problem, run, step.record, point, residuals)
        outcome = Outcome(best, select(better, error, old.error), ray, status, steps, history)
        active = run.active & ~solved & ~stopped & (steps < limit)
        return Run(outcome, point, step.memory, residuals, rays, stalls, active)

    if method._fixed_length:
        return bounded_loop(lambda run: run.active.any(), advance, run, int(limit))
    return while_loop(lambda run: run.active.any(), advance, run)
