"""The quick solve: an attempt with no fallback, and whether it leaves anything to gain.

Bounds far beyond the rest of the data are brought nearer first. If the answer shows that others are
as far beyond the solution, a second attempt has those nearer too.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from .._linalg import cond, in_lockstep, select, while_loop, xp
from .._noise import EPS, owes_to_noise
from .._presolve import Bounds, Nearer, Presolved, Reduction, Sides
from .._status import Status
from .._systems import Data, Mask, Point, Vector
from .attempt import Attempt, Progress, Task, is_ray, is_settled
from .central_path import warm_start
from .convergence import is_one_of
from .faint import FaintRows
from .runaway import Leaning
from .sensitivity import IDLE
from .verdict import Answer, judge

# Without QR a ray can stall near its tolerance. One is final if its defect is below this.
_CLEAN_RAY = 2e-11


class Found(NamedTuple):
    answer: Answer
    progress: Progress
    unfinished: Mask


class _Tries(NamedTuple):
    first: Array | np.bool_
    sizes: Sides  # that y and X are expected to have
    found: Found
    open_: Mask


class Quick(NamedTuple):
    task: Task
    reduction: Reduction
    earlier: tuple[Vector, Vector] | None  # the X and S of a warm start

    def _attempt(self, data: Data, active: Mask, progress: Progress) -> Attempt:
        method, eps = self.task.method, self.task.eps
        presolved = Presolved.build(self.reduction, data.C, data.b, eps, method._scales)
        problem = presolved.problem._replace(sturdy=not method._homogeneous)
        presolved, start = presolved._replace(problem=problem), method._cold_start(problem)
        if self.earlier is not None:
            near, useful = warm_start(problem, Point.plain(*presolved.point(*self.earlier)))
            start = select(useful, near, start)
        return Attempt.make(self.task, data, presolved, start, active, progress)

    def _is_done(self, data: Data, answer: Answer, final: Mask) -> Mask:
        task = self.task
        if not task.method._homogeneous:
            return is_settled(answer.status) | (self.earlier is None)
        clean = answer.error <= _CLEAN_RAY
        done = xp.where(is_ray(answer.status), clean & (answer.status != task.unbounded), final)
        owed = functools.partial(
            owes_to_noise, data, answer.X, answer.y, is_ray(answer.status), task.eps
        )
        done = done & ~cond(task.eps > EPS, owed, lambda: xp.zeros_like(done))
        if task.smoothing is None:
            done = done & ~Leaning.find(data, answer, task.tol).any()
        return done & is_settled(answer.status)

    def solve(
        self, data: Data, active: Mask, progress: Progress, nearer: Nearer | None = None
    ) -> Found:
        task, attempt = self.task, self._attempt(data, active, progress)
        claim, error = attempt.outcome.status, attempt.outcome.error
        point = attempt.point(is_ray(claim))
        point = point if nearer is None else nearer.unheld(*point)
        answer = judge(data, point, claim, error, task.smoothing, task.tol, task.eps)
        done = self._is_done(data, answer, attempt.final) | (answer.status == Status.MAX_STEPS)
        return Found(answer, attempt.progress, active & ~done)

    def solve_bounded(self, bounds: Bounds, active: Mask, progress: Progress) -> Found:
        """As `solve`, for problems that can have bounds."""
        # With smoothing every bound pushes. The full-step methods promise their iterations.
        if self.task.smoothing is None and self.task.method._homogeneous:
            found = self._solve_nearer(bounds, active, progress)
            awkward = xp.zeros_like(active)
        else:
            found = self.solve(bounds.data, active & ~bounds.infinite.any(), progress)
            awkward = _suffers(bounds, found.answer) | bounds.infinite.any()
        awkward = awkward | FaintRows.find(bounds.data).any()
        return found._replace(unfinished=found.unfinished | active & awkward)

    def _solve_nearer(self, bounds: Bounds, active: Mask, progress: Progress) -> Found:
        def try_once(state: _Tries) -> _Tries:
            nearer = Nearer.build(bounds, state.sizes, IDLE)
            answer, progress, left = self.solve(
                nearer.data, state.open_, state.found.progress, nearer
            )
            X, y, S, *_ = answer
            stands = (answer.status == Status.OPTIMAL) & ~nearer.holds_back(X, y)
            left = left | nearer.moved.any() & ~stands | _suffers(nearer.near, answer)
            X, S = bounds.with_infinite_slacks(*nearer.slacks(bounds, X, y, S), stands)
            kept = Found(answer._replace(X=X, S=S), progress, left)
            kept = select(state.open_, kept, state.found)._replace(progress=progress)

            idle, sizes = nearer.near.idle(answer.X, y, IDLE), bounds.sizes(answer.X, y)
            again = Sides(*(far & (size > 0) for far, size in zip(idle, sizes, strict=True)))
            sizes = Sides(*map(xp.where, (far.any(0) for far in again), sizes, state.sizes))
            near = is_one_of(answer.status, Status.OPTIMAL, Status.INACCURATE)
            return _Tries(np.False_, sizes, kept, state.open_ & state.first & near & again.any())

        sizes = Sides(*(xp.maximum(scale, 1) for scale in bounds.scales))
        nothing = Found(Answer.invalid(bounds.data), progress, xp.zeros_like(active))
        start = _Tries(np.True_, sizes, nothing, active)
        # In lockstep, the few that need a second attempt would take the whole batch round again.
        if in_lockstep():
            return try_once(start).found
        return while_loop(lambda state: state.open_.any(), try_once, start).found


def _suffers(bounds: Bounds, answer: Answer) -> Mask:
    """Whether far bounds may have cost an answer its digits."""
    distorted = bounds.idle(answer.X, answer.y, IDLE).any() | bounds.remote(
        answer.X, answer.y, IDLE
    )
    return xp.where(
        is_settled(answer.status),
        distorted & ~is_ray(answer.status),
        bounds.far.any() & (answer.status != Status.MAX_STEPS),
    )
