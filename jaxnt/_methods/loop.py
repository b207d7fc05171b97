"""The loop that drives every method: step, measure, keep the best, decide."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from .._kkt import Point, Problem, Residuals
from .._linalg import Mask, Scalar, bounded_loop, norm, put, select, take, while_loop, xp
from .._status import Status
from .method import Method

# A ray this exact shows that no feasible point is smaller than its reciprocal, on data of unit
# size. It does not follow `tol`: a loose tolerance must not call a feasible problem infeasible.
RAY_TOLERANCE = 1e-8
# The loop goes on for better rays than that, since each iteration gains about two digits.
_RAY_GOAL = 1e-11
# A careful pass goes on to this μ, since a ray's zeros may be in far larger units than the rest.
_RAY_MU = 1e-26
# The homogeneous model gives up after this many iterations without a better point or ray,
_PATIENCE = 8
# counted once μ is this small; before that, errors may rise while the solution grows.
_LATE_MU = 1e-10
# A step that cuts the error this much shows that the problem has become nearly linear.
_SUPERLINEAR = 75


class Goal(NamedTuple):
    error: Scalar | float
    superlinear: (
        Scalar | float
    )  # the error that will do after a step that gained the factor `_SUPERLINEAR`


class Outcome(NamedTuple):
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


def iterate(method: Method, problem: Problem, run: Run, goal: Goal, limit: Array | int) -> Run:
    """Iterate until `goal` is met, or the count of steps reaches `limit`.

    A problem that has finished is frozen, so its answer does not depend on its neighbours.
    """

    def advance(state: Run) -> Run:
        old = state.so_far
        step = method._step(problem, state.point, state.memory, state.residuals, state.active)
        moved = state.active & ~step.failed
        point = select(moved, step.point, state.point)
        residuals = problem.residuals(point)
        error = problem.error(point, residuals)
        better = moved & (error < old.error)
        best = select(better, Point.plain(*(v / point.tau for v in point.vectors)), old.best)
        steps = old.steps + state.active

        stopped = state.active & (step.failed | step.final)
        ray_point, rays, stalls = old.ray, state.rays, state.stalls
        if method._homogeneous:
            rays = problem.ray_errors(point, residuals)
            ray, least = xp.minimum(*rays), xp.minimum(*state.rays)
            good, nearer, kept = ray < _RAY_GOAL, ray < least, (old.ray, state.rays)
            if problem.careful:
                # Past the goal a step can leave the cone, so a point waits for the next to succeed.
                earlier = problem.ray_errors(state.point, state.residuals)
                sound = moved & (xp.minimum(*earlier) < _RAY_GOAL)
                kept = select(sound, (state.point, earlier), kept)
                nearer = nearer & (least >= _RAY_GOAL)
            ray_point, rays = select(nearer, (point, rays), kept)
            progress = better | (ray < least / 2)
            stalls = xp.where(progress | (step.record.mu > _LATE_MU), 0, stalls + 1)
            done = good & (step.record.mu < _RAY_MU) if problem.careful else good
            stopped = stopped | state.active & (done | (stalls >= _PATIENCE))
        superlinear = (old.error < np.inf) & (error * _SUPERLINEAR < old.error)
        solved = moved & (error < xp.where(superlinear, goal.superlinear, goal.error))
        status = xp.where(solved, Status.OPTIMAL, xp.where(stopped, method._failure, old.status))

        history = old.history
        if history is not None:
            sizes = [norm(residual) / point.tau for residual in residuals]
            entry = xp.stack(
                [
                    *step.record,
                    *sizes,
                    problem.space.complementarity(point.X, point.S) / point.tau**2,
                ]
            )
            place = xp.minimum(old.steps, len(history) - 1), slice(None), np.arange(len(old.steps))
            entry = xp.where(state.active, entry, take(history, place).T)
            history = put(history, place, entry.T)

        outcome = Outcome(best, select(better, error, old.error), ray_point, status, steps, history)
        active = state.active & ~solved & ~stopped & (steps < limit)
        return Run(outcome, point, step.memory, residuals, rays, stalls, active)

    if not method._fixed_length:
        return while_loop(lambda state: state.active.any(), advance, run)

    return bounded_loop(lambda state: state.active.any(), advance, run, int(limit))
