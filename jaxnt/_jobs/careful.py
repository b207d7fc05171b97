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

from .._linalg import cond, select, while_loop, xp
from .._methods import RAY_TOLERANCE
from .._noise import EPS, noise_entries
from .._presolve import Bounds, Sides
from .._status import Status
from .._systems import Mask, Multipliers, Scalar
from .attempt import Progress, Task, is_ray, is_settled
from .faint import FaintRows
from .rescue import search
from .runaway import Leaning
from .variant import Variant, is_decisive
from .verdict import Answer

_CLEANED, _GIVEN, _MOVED, _PULLED = range(4)
# A point with a larger error is no guide to where the optimum lies.
_NEAR = 1e-4


class _Searches(NamedTuple):
    stage: Array
    origin: Multipliers
    leaning: Leaning  # zeros, unless the stage is `_PULLED`
    kept: Answer
    progress: Progress
    open_: Mask
    eps: Scalar  # the rounding that is forgiven in the data: from `_GIVEN` on, only float64's


def _view(bounds: Bounds, faint: FaintRows, noise: Array, state: _Searches) -> Variant:
    (_, C, A, b), whole = bounds.data, bounds.without(bounds.infinite)
    dC, db = state.leaning.costs(whole, state.kept)
    origin, data = xp.where(db == 0, state.origin, 0), bounds.data._replace(C=C + dC, b=b + db)
    seen = data._replace(A=A - (state.stage == _CLEANED) * noise)
    given, seen = (bounds._replace(data=v) for v in (data, seen))
    return Variant(given, seen.seen_from(origin), origin, faint)


def _keep(task: Task, bounds: Bounds, faint: FaintRows, state: _Searches, answer: Answer) -> Answer:
    stage, optimal = xp.where(state.open_, state.stage, -1), answer.status == Status.OPTIMAL
    sound = optimal | is_decisive(bounds.data, answer, task.tol)
    # Failing to solve the problem as given takes nothing from an answer to the cleaned one.
    has_answer = is_ray(state.kept.status) | (state.kept.status == Status.INACCURATE)
    given = (stage == _GIVEN) & (is_settled(answer.status) | ~has_answer)
    stands = (stage == _CLEANED) | given | (stage == _MOVED) & sound
    kept, pulled = select(stands, answer, state.kept), stage == _PULLED
    review = functools.partial(state.leaning.review, task, bounds, faint, kept, answer)
    return select(pulled, cond(pulled.any(), review, lambda: kept), kept)


def _next(
    task: Task, bounds: Bounds, state: _Searches, kept: Answer, progress: Progress
) -> _Searches:
    optimal, origin = kept.status == Status.OPTIMAL, bounds.outlying(kept.y)
    leaning = Leaning.find(bounds.without(bounds.infinite), kept, task.tol)
    proved = is_ray(kept.status) & (kept.error <= RAY_TOLERANCE)
    as_given = (state.stage == _CLEANED) & ~optimal & ~proved
    near = (optimal | (kept.error < _NEAR)) & ~is_ray(kept.status)
    to_move = (state.stage <= _GIVEN) & near & (origin != 0).any(0)
    # With smoothing, the barrier holds every variable.
    to_pull = ~to_move & (state.stage != _PULLED) & leaning.any() & (task.smoothing is None)
    # The methods that promise a bound on their iterations do without either.
    further = (to_move | to_pull) & (progress.steps < task.max_steps) & task.method._homogeneous
    stage = xp.where(as_given, _GIVEN, xp.where(to_move, _MOVED, _PULLED)).astype(np.int32)
    leaning = Leaning(Sides(*(xp.where(to_pull, v, 0) for v in leaning.terms)))
    # A search whose answer is dropped must leave the next one all its steps.
    progress = select(as_given & state.open_, state.progress, progress)
    eps = xp.where(as_given & state.open_, EPS, state.eps)
    return _Searches(
        stage, origin, leaning, kept, progress, state.open_ & (as_given | further), eps
    )


def solve_carefully(
    task: Task, bounds: Bounds, held: np.ndarray | None, valid: Mask, progress: Progress
) -> tuple[Answer, Progress, Scalar]:
    """Also gives the rounding unit up to which the answer takes rows for redundant."""
    data, eps = bounds.data, xp.full(valid.shape, task.eps, np.float64)
    faint, noise = FaintRows.find(data), noise_entries(data.space, data.A, task.eps)
    # The methods that promise a bound on their iterations make one search.
    cleaned = (eps > EPS) & task.method._homogeneous
    stage = xp.where(cleaned, _CLEANED, _GIVEN).astype(np.int32)

    def search_once(state: _Searches) -> _Searches:
        view, own = _view(bounds, faint, noise, state), task._replace(eps=state.eps)
        answer, progress = search(own, view, held, state.open_, state.progress)
        return _next(task, bounds, state, _keep(own, bounds, faint, state, answer), progress)

    zeros = Sides(xp.zeros_like(data.C), xp.zeros_like(data.b))
    start = _Searches(stage, zeros.rows, Leaning(zeros), Answer.invalid(data), progress, valid, eps)
    *_, answer, progress, _, eps = while_loop(lambda state: state.open_.any(), search_once, start)

    X, S = bounds.with_infinite_slacks(answer.X, answer.S, valid & ~is_ray(answer.status))
    return answer._replace(X=X, S=S), progress, eps
