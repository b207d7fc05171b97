"""The careful solve: up to four searches, each on another view of the problem.

1. For data from float32, without its noise, and without rows that are redundant up to that.
2. As it was given.
3. If the optimum rests on a far bound, and so has few digits left for its small entries, with the
   origin moved out there.
4. If rows hold only to the rounding of huge terms, with a cost on those (runaway.py).
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from .._common import EPS
from .._linalg import Mask, Multipliers, Scalar, cond, select, while_loop, xp
from .._methods import RAY_TOLERANCE
from .._presolve import BadlyScaledRows, Bounds, Sides, noise_entries
from .._status import Status, is_certificate, is_conclusive
from .attempt import Progress, Task
from .check import Answer
from .rescue import search
from .runaway import LargeTerms
from .variant import Variant, is_decisive

_CLEANED, _GIVEN, _MOVED, _PULLED = range(4)
# A point with a larger error is no guide to where the optimum lies.
_NEAR = 1e-4


class _Searches(NamedTuple):
    stage: Array
    origin: Multipliers
    large_terms: LargeTerms  # zeros, unless the stage is `_PULLED`
    kept: Answer
    progress: Progress
    running: Mask
    eps: Scalar  # the rounding that is forgiven in the data: from `_GIVEN` on, only float64's


def _view(bounds: Bounds, scaled_rows: BadlyScaledRows, noise: Array, state: _Searches) -> Variant:
    (_, C, A, b), whole = bounds.data, bounds.without(bounds.infinite)
    dC, db = state.large_terms.costs(whole, state.kept)
    origin, data = xp.where(db == 0, state.origin, 0), bounds.data._replace(C=C + dC, b=b + db)
    seen = data._replace(A=A - (state.stage == _CLEANED) * noise)
    given, seen = (bounds._replace(data=v) for v in (data, seen))
    return Variant(given, seen.seen_from(origin), origin, scaled_rows)


def _keep(
    task: Task, bounds: Bounds, scaled_rows: BadlyScaledRows, state: _Searches, answer: Answer
) -> Answer:
    stage, optimal = xp.where(state.running, state.stage, -1), answer.status == Status.OPTIMAL
    sound = optimal | is_decisive(bounds.data, answer, task.tol)
    # Failing to solve the problem as given takes nothing from an answer to the cleaned one.
    has_answer = is_certificate(state.kept.status) | (state.kept.status == Status.INACCURATE)
    given = (stage == _GIVEN) & (is_conclusive(answer.status) | ~has_answer)
    stands = (stage == _CLEANED) | given | (stage == _MOVED) & sound
    kept, pulled = select(stands, answer, state.kept), stage == _PULLED
    review = functools.partial(state.large_terms.review, task, bounds, scaled_rows, kept, answer)
    return select(pulled, cond(pulled.any(), review, lambda: kept), kept)


def _next(
    task: Task, bounds: Bounds, state: _Searches, kept: Answer, progress: Progress
) -> _Searches:
    optimal, origin = kept.status == Status.OPTIMAL, bounds.outlying(kept.y)
    large_terms = LargeTerms.find(bounds.without(bounds.infinite), kept, task.tol)
    proved = is_certificate(kept.status) & (kept.error <= RAY_TOLERANCE)
    as_given = (state.stage == _CLEANED) & ~optimal & ~proved
    near = (optimal | (kept.error < _NEAR)) & ~is_certificate(kept.status)
    to_move = (state.stage <= _GIVEN) & near & (origin != 0).any(0)
    # With smoothing, the barrier holds every variable.
    to_pull = ~to_move & (state.stage != _PULLED) & large_terms.any() & (task.smoothing is None)
    # The methods that promise a bound on their iterations do without either.
    further = (to_move | to_pull) & (progress.steps < task.max_steps) & task.method._homogeneous
    stage = xp.where(as_given, _GIVEN, xp.where(to_move, _MOVED, _PULLED)).astype(np.int32)
    large_terms = LargeTerms(Sides(*(xp.where(to_pull, v, 0) for v in large_terms.terms)))
    # A search whose answer is dropped must leave the next one all its steps.
    progress = select(as_given & state.running, state.progress, progress)
    eps = xp.where(as_given & state.running, EPS, state.eps)
    return _Searches(
        stage, origin, large_terms, kept, progress, state.running & (as_given | further), eps
    )


def solve_carefully(
    task: Task, bounds: Bounds, held: np.ndarray | None, valid: Mask, progress: Progress
) -> tuple[Answer, Progress, Scalar]:
    """Also gives the rounding unit up to which the answer takes rows for redundant."""
    data, eps = bounds.data, xp.full(valid.shape, task.eps, np.float64)
    scaled_rows, noise = BadlyScaledRows.find(data), noise_entries(data.space, data.A, task.eps)
    # The methods that promise a bound on their iterations make one search.
    cleaned = (eps > EPS) & task.method._homogeneous
    stage = xp.where(cleaned, _CLEANED, _GIVEN).astype(np.int32)

    def search_once(state: _Searches) -> _Searches:
        view, own = _view(bounds, scaled_rows, noise, state), task._replace(eps=state.eps)
        answer, progress = search(own, view, held, state.running, state.progress)
        return _next(task, bounds, state, _keep(own, bounds, scaled_rows, state, answer), progress)

    zeros = Sides(xp.zeros_like(data.C), xp.zeros_like(data.b))
    start = _Searches(
        stage, zeros.rows, LargeTerms(zeros), Answer.invalid(data), progress, valid, eps
    )
    *_, answer, progress, _, eps = while_loop(lambda state: state.running.any(), search_once, start)

    X, S = bounds.with_infinite_slacks(answer.X, answer.S, valid & ~is_certificate(answer.status))
    return answer._replace(X=X, S=S), progress, eps
