"""The quick solve: an attempt with no fallback, and whether it leaves anything to gain.

Bounds far beyond the rest of the data are brought nearer first. If the answer shows that others are
as far beyond the solution, a second attempt has those nearer too.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from .._common import EPS
from .._kkt import Data, Point
from .._linalg import Mask, Vector, cond, in_lockstep, select, while_loop, xp
from .._presolve import (
    INACTIVE,
    BadlyScaledRows,
    Bounds,
    ClippedBounds,
    Presolved,
    ReducedConstraints,
    Sides,
    owes_to_noise,
)
from .._status import Status, is_certificate, is_conclusive, is_one_of
from .attempt import Attempt, Progress, Task
from .central_path import warm_start
from .check import Answer, check_answer
from .runaway import LargeTerms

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
    running: Mask


class Quick(NamedTuple):
    task: Task
    reduction: ReducedConstraints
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
            return is_conclusive(answer.status) | (self.earlier is None)
        clean = answer.error <= _CLEAN_RAY
        done = xp.where(
            is_certificate(answer.status), clean & (answer.status != task.unbounded), final
        )
        owed = functools.partial(
            owes_to_noise, data, answer.X, answer.y, is_certificate(answer.status), task.eps
        )
        done = done & ~cond(task.eps > EPS, owed, lambda: xp.zeros_like(done))
        if task.smoothing is None:
            done = done & ~LargeTerms.find(data, answer, task.tol).any()
        return done & is_conclusive(answer.status)

    def solve(
        self, data: Data, active: Mask, progress: Progress, clipped: ClippedBounds | None = None
    ) -> Found:
        task, attempt = self.task, self._attempt(data, active, progress)
        claim, error = attempt.outcome.status, attempt.outcome.error
        point = attempt.point(is_certificate(claim))
        point = point if clipped is None else clipped.without_multipliers(*point)
        answer = check_answer(data, point, claim, error, task.smoothing, task.tol, task.eps)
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
        awkward = awkward | BadlyScaledRows.find(bounds.data).any()
        return found._replace(unfinished=found.unfinished | active & awkward)

    def _solve_nearer(self, bounds: Bounds, active: Mask, progress: Progress) -> Found:
        def try_once(state: _Tries) -> _Tries:
            clipped = ClippedBounds.build(bounds, state.sizes, INACTIVE)
            answer, progress, left = self.solve(
                clipped.data, state.running, state.found.progress, clipped
            )
            X, y, S, *_ = answer
            stands = (answer.status == Status.OPTIMAL) & ~clipped.holds_back(X, y)
            left = left | clipped.moved.any() & ~stands | _suffers(clipped.near, answer)
            X, S = bounds.with_infinite_slacks(*clipped.slacks(bounds, X, y, S), stands)
            kept = Found(answer._replace(X=X, S=S), progress, left)
            kept = select(state.running, kept, state.found)._replace(progress=progress)

            idle, sizes = clipped.near.inactive(answer.X, y, INACTIVE), bounds.sizes(answer.X, y)
            again = Sides(*(far & (size > 0) for far, size in zip(idle, sizes, strict=True)))
            sizes = Sides(*map(xp.where, (far.any(0) for far in again), sizes, state.sizes))
            near = is_one_of(answer.status, Status.OPTIMAL, Status.INACCURATE)
            return _Tries(np.False_, sizes, kept, state.running & state.first & near & again.any())

        sizes = Sides(*(xp.maximum(scale, 1) for scale in bounds.scales))
        nothing = Found(Answer.invalid(bounds.data), progress, xp.zeros_like(active))
        start = _Tries(np.True_, sizes, nothing, active)
        # In lockstep, the few that need a second attempt would take the whole batch round again.
        if in_lockstep():
            return try_once(start).found
        return while_loop(lambda state: state.running.any(), try_once, start).found


def _suffers(bounds: Bounds, answer: Answer) -> Mask:
    """Whether far bounds may have cost an answer its digits."""
    distorted = bounds.inactive(answer.X, answer.y, INACTIVE).any() | bounds.remote(
        answer.X, answer.y, INACTIVE
    )
    return xp.where(
        is_conclusive(answer.status),
        distorted & ~is_certificate(answer.status),
        bounds.far.any() & (answer.status != Status.MAX_STEPS),
    )
