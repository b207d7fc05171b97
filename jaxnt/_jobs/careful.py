"""The careful solve: up to four searches, each on another view of the problem.

1. In float32, without the entries that are noise (coarse.py).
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
from .._presolve import Bounds, Sides
from .._status import Status
from .._systems import Mask, Multipliers
from . import coarse
from .attempt import Progress, Task, is_ray
from .faint import FaintRows
from .preparation import rounding_unit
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


def _view(bounds: Bounds, faint: FaintRows, noise: Array | None, state: _Searches) -> Variant:
    (_, C, A, b), whole = bounds.data, bounds.without(bounds.infinite)
    dC, db = state.leaning.costs(whole, state.kept)
    origin, data = xp.where(db == 0, state.origin, 0), bounds.data._replace(C=C + dC, b=b + db)
    seen = data if noise is None else data._replace(A=A - (state.stage == _CLEANED) * noise)
    given, seen = (bounds._replace(data=v) for v in (data, seen))
    return Variant(given, seen.seen_from(origin), origin, faint)


def _keep(task: Task, bounds: Bounds, faint: FaintRows, state: _Searches, answer: Answer) -> Answer:
    stage, optimal = xp.where(state.open_, state.stage, -1), answer.status == Status.OPTIMAL
    sound = optimal | is_decisive(bounds.data, answer, task.tol)
    stands = (stage == _CLEANED) & optimal | (stage == _GIVEN) | (stage == _MOVED) & sound
    kept, pulled = select(stands, answer, state.kept), stage == _PULLED
    review = functools.partial(state.leaning.review, task, bounds, faint, kept, answer)
    return select(pulled, cond(pulled.any(), review, lambda: kept), kept)


def _next(
    task: Task, bounds: Bounds, state: _Searches, kept: Answer, progress: Progress
) -> _Searches:
    optimal, origin = kept.status == Status.OPTIMAL, bounds.outlying(kept.y)
    leaning = Leaning.find(bounds.without(bounds.infinite), kept, task.tol)
    as_given = (state.stage == _CLEANED) & ~optimal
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
    return _Searches(stage, origin, leaning, kept, progress, state.open_ & (as_given | further))


def solve_carefully(
    task: Task, bounds: Bounds, held: np.ndarray | None, valid: Mask, progress: Progress
) -> tuple[Answer, Progress]:
    data, stage, noise = bounds.data, xp.full_like(progress.steps, _GIVEN), None
    faint = FaintRows.find(data)
    if task.dtype != np.float64 and task.method._homogeneous:
        noise = coarse.noise(data, rounding_unit(task.dtype))
        stage = xp.where(coarse.has_any(noise), _CLEANED, stage)

    def search_once(state: _Searches) -> _Searches:
        view = _view(bounds, faint, noise, state)
        answer, progress = search(task, view, held, state.open_, state.progress)
        return _next(task, bounds, state, _keep(task, bounds, faint, state, answer), progress)

    zeros = Sides(xp.zeros_like(data.C), xp.zeros_like(data.b))
    start = _Searches(stage, zeros.rows, Leaning(zeros), Answer.invalid(data), progress, valid)
    *_, answer, progress, _ = while_loop(lambda state: state.open_.any(), search_once, start)

    X, S = bounds.with_infinite_slacks(answer.X, answer.S, valid & ~is_ray(answer.status))
    return answer._replace(X=X, S=S), progress
