"""The solve of one tile of problems, from its data to its status.

    1. presolve   drop dependent rows and free variables, and choose units      _presolve/
    2. iterate    run the interior-point method until it is near the solution   attempt.py
    3. polish     gain the last digits by Newton's method                       polish.py
    4. check      measure the answer on the caller's data, and give a status    check.py
    5. fallback   do again, with more care, the few that may gain from that     fallback.py

`first_pass` takes the first four steps and flags the problems that need the fifth. The runtime
gathers those from the whole batch, and runs the `SolveJob` again with the fallback's settings.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Int

from .._common import EPS, ROUNDINGS
from .._cones import ratio
from .._kkt import Data, Point
from .._linalg import Mask, Vector, cond, in_lockstep, norm, select, while_loop, xp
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
from .._settings import CLEAN_RAY, FIRST_PASS
from .._status import Status, is_certificate, is_conclusive, is_one_of
from .attempt import Attempt, Progress, Task
from .central_path import warm_start
from .check import Answer, LargeTerms, check_answer, survives
from .job import (
    Reason,
    as_flags,
)


class Passed(NamedTuple):
    """What the first pass has found."""

    answer: Answer
    progress: Progress
    flags: Int[Array, " tile"]


class Start(NamedTuple):
    """What the first pass starts from, besides the data."""

    task: Task
    reduction: ReducedConstraints  # the part of presolve that needs only A
    earlier: tuple[Vector, Vector] | None  # the X and S of a warm start
    needs_polish: bool  # whether an optimum that is not polished can gain from the fallback
    seeks_faces: bool  # whether the fallback would look for one


def first_pass(
    start: Start,
    data: Data,
    active: Mask,
    progress: Progress,
    clipped: ClippedBounds | None = None,
) -> Passed:
    """Solve the `active` problems. `clipped` says which bounds of `data` have been moved."""
    task, reduction, earlier, *_ = start
    method = task.method

    # 1. Presolve. The full-step methods promise their iterations, so they cannot wait for QR.
    settings = FIRST_PASS if method._homogeneous else dataclasses.replace(FIRST_PASS, qr=True)
    presolved = Presolved.build(reduction, data.C, data.b, task.eps, settings, method._scales)
    first_iterate = method._cold_start(presolved.problem)
    if earlier is not None:
        near, useful = warm_start(presolved.problem, Point.plain(*presolved.point(*earlier)))
        first_iterate = select(useful, near, first_iterate)

    # 2. Iterate, and 3. polish.
    attempt = Attempt.make(task, data, presolved, first_iterate, active, progress)

    # 4. Check.
    claim, error = attempt.outcome.status, attempt.outcome.error
    point = attempt.point(is_certificate(claim))
    point = point if clipped is None else clipped.without_multipliers(*point)
    answer = check_answer(data, point, claim, error, task.smoothing, task.tol, task.eps)

    # 5. Flag for the fallback.
    flags = as_flags(_reasons(start, answer, attempt))
    has_steps_left = answer.status != Status.MAX_STEPS
    return Passed(answer, attempt.progress, xp.where(active & has_steps_left, flags, 0))


def _reasons(start: Start, answer: Answer, attempt: Attempt) -> dict[Reason, Mask]:
    """The problems that may gain from the fallback, and why."""
    task, data, unsolved = start.task, attempt.data, ~is_conclusive(answer.status)
    if not task.method._homogeneous:
        # For the full-step methods, it could only replace a warm start by a cold one.
        return {Reason.UNSOLVED: unsolved & (start.earlier is not None)}
    ray = is_certificate(answer.status)
    final_ray = (answer.error <= CLEAN_RAY) & (answer.status != task.unbounded)
    final_ray = final_ray & survives(data, answer, ROUNDINGS * task.eps)
    owed = functools.partial(owes_to_noise, data, answer.X, answer.y, ray, task.noise_unit)
    reasons = {
        Reason.UNSOLVED: unsolved,
        Reason.CERTIFICATE: ray & ~final_ray,
        Reason.NOISE: cond(task.eps > EPS, owed, lambda: xp.zeros_like(ray)),
    }
    if start.needs_polish:
        reasons[Reason.UNPOLISHED] = (answer.status == Status.OPTIMAL) & ~attempt.polished
    if start.seeks_faces:
        # The rounding of A, or of a larger entry nearby, may be all that keeps the data off a face.
        rows = norm(data.A)
        terms = norm(data.C) * norm(answer.X) + norm(ratio(data.b, rows)) * norm(rows * answer.y)
        is_slight = ROUNDINGS * task.eps * terms > 1
        reasons[Reason.NO_INTERIOR] = xp.where(ray, is_slight, attempt.has_run_away)
    if task.smoothing is None:
        reasons[Reason.LARGE_TERMS] = LargeTerms.find(data, answer, task.tol).any()
    return reasons


def with_bounds(start: Start, bounds: Bounds, active: Mask, progress: Progress) -> Passed:
    """`first_pass`, for problems in which a bound may lie far beyond the rest of the data."""
    # With smoothing every bound pushes, and the full-step methods promise their iterations.
    if start.task.smoothing is None and start.task.method._homogeneous:
        passed = _with_clipped_bounds(start, bounds, active, progress)
        far = xp.zeros_like(active)
    else:
        passed = first_pass(start, bounds.data, active & ~bounds.infinite.any(), progress)
        far = _lost_digits(bounds, passed.answer) | bounds.infinite.any()
    scaled = BadlyScaledRows.find(bounds.data).any()
    flags = as_flags({Reason.FAR_BOUNDS: active & far, Reason.SCALED_ROWS: active & scaled})
    return passed._replace(flags=passed.flags | flags)


class _Clipping(NamedTuple):
    is_first: Array | np.bool_
    sizes: Sides  # that y and X are expected to have
    passed: Passed
    running: Mask


def _with_clipped_bounds(start: Start, bounds: Bounds, active: Mask, progress: Progress) -> Passed:
    """Clip the bounds that are far beyond the data, and once more any far beyond the answer."""

    def solve_once(state: _Clipping) -> _Clipping:
        clipped = ClippedBounds.build(bounds, state.sizes, INACTIVE)
        answer, progress, flags = first_pass(
            start, clipped.data, state.running, state.passed.progress, clipped
        )
        X, y, S, *_ = answer
        # An optimum that keeps clear of the clipped bounds is one of the given problem too.
        stands = (answer.status == Status.OPTIMAL) & ~clipped.holds_back(X, y)
        far = clipped.moved.any() & ~stands | _lost_digits(clipped.near, answer)
        X, S = bounds.with_infinite_slacks(*clipped.slacks(bounds, X, y, S), stands)
        flags = flags | as_flags({Reason.FAR_BOUNDS: far})
        passed = Passed(answer._replace(X=X, S=S), progress, flags)
        passed = select(state.running, passed, state.passed)._replace(progress=progress)

        inactive = clipped.near.inactive(answer.X, y, INACTIVE)
        sizes = bounds.sizes(answer.X, y)
        to_clip = Sides(*(far & (size > 0) for far, size in zip(inactive, sizes, strict=True)))
        sizes = Sides(*map(xp.where, (far.any(0) for far in to_clip), sizes, state.sizes))
        is_guide = is_one_of(answer.status, Status.OPTIMAL, Status.INACCURATE)
        again = state.running & state.is_first & is_guide & to_clip.any()
        return _Clipping(np.False_, sizes, passed, again)

    nothing = Passed(Answer.invalid(bounds.data), progress, xp.zeros_like(progress.steps))
    state = _Clipping(np.True_, bounds.expected, nothing, active)
    # In lockstep, the few that need a second solve would take the whole batch round again.
    if in_lockstep():
        return solve_once(state).passed
    return while_loop(lambda state: state.running.any(), solve_once, state).passed


def _lost_digits(bounds: Bounds, answer: Answer) -> Mask:
    """Whether far bounds may have cost an answer its digits, or its status."""
    X, y, status = answer.X, answer.y, answer.status
    distorted = bounds.inactive(X, y, INACTIVE).any() | bounds.is_far_out(X, y, INACTIVE)
    failed = ~is_conclusive(status) & (status != Status.MAX_STEPS)
    return (status == Status.OPTIMAL) & distorted | failed & bounds.far.any()
