"""The fallback for cones with matrices: first on the face that the data shows, if it shows one.

The multiplier that comes from a face need not lie in the cone. Adding the matrix that exposes the
face changes no equation and no objective, and brings it nearer. If the dual optimum is attained, a
moderate multiple brings it in. If not, it is *lifted* as far as rounding allows.
"""

from typing import Any, NamedTuple

import numpy as np

from .._linalg import Mask, Scalar, matvec, select, while_loop, xp
from .._presolve import Bounds, Face, Presolver, Sides
from .._settings import FAR
from .._status import Status, is_conclusive, is_solved
from .attempt import Progress, Task
from .check import check_answer
from .fallback import Redone, fall_back, where_needed

# Trials of the lift are this factor apart, so the best has an error within twice the least.
_GROWTH = 4.0


class _Lifting(NamedTuple):
    multiple: Scalar
    best: Scalar
    error: Scalar
    running: Mask


class _Rounds(NamedTuple):
    on_face: Mask
    kept: Redone
    running: Mask


def _restored(task: Task, bounds: Bounds, face: Face, found: Redone, active: Mask) -> Redone:
    """From the answer on the face, that of the given problem."""
    data, (X, y, S, *_, error, status) = bounds.finite, found.answer
    has_point = active & is_solved(status, accept_inaccurate=True)
    claim = xp.where(has_point, status, int(Status.NUMERICAL_ERROR))
    # On the central path, only the face's eigenvalues count in the gap.
    mu = None if task.smoothing is None else task.smoothing * face.cone.rank / data.space.rank
    against = claim, xp.where(has_point, error, np.inf), mu, task.tol, task.eps
    point = face.restore(data, X, y, S)
    direction = face.exposing(data, point[0], point[2])
    # The face ignores the rounding of A, which in a long row with a zero right side is above `tol`.
    rows, terms = (matvec(f(data.A), f(point[0]), transpose=True) for f in (xp.positive, abs))
    data = data._replace(b=xp.where(abs(rows - data.b) <= task.eps * terms, rows, data.b))

    def lifted(multiple: Scalar) -> Any:
        return tuple(v + multiple * d for v, d in zip(point, direction, strict=True))

    def attempt(state: _Lifting) -> _Lifting:
        multiple, best, least, running = state
        rounding = task.eps * multiple
        error = xp.maximum(check_answer(data, lifted(multiple), *against).error, rounding)
        best, least = select(running & (error < least), (multiple, error), (best, least))
        running = running & (least > task.tol) & (_GROWTH * rounding < least)
        return _Lifting(xp.maximum(_GROWTH * multiple, 1), best, least, running)

    zero = xp.zeros_like(error)
    start = _Lifting(zero, zero, zero + np.inf, has_point)
    _, multiple, error, _ = while_loop(lambda state: state.running.any(), attempt, start)
    is_attained = (multiple <= FAR) & (error <= task.tol)
    # A model takes its own derivatives from the multiplier, which must then be of ordinary size.
    multiple = xp.where(is_attained | (task.is_model == 0), multiple, 0)
    X, y, S = lifted(multiple)
    X, S = bounds.with_infinite_slacks(X, S, has_point)
    answer = check_answer(data, point, *against, in_cone=True)._replace(X=X, y=y, S=S)
    X, y, S = lifted(xp.where(is_attained, multiple, 0))
    plain = Sides(select(face.holds_S, *bounds.with_infinite_slacks(X, S, has_point)), y)
    no = xp.zeros_like(active)
    return found._replace(answer=answer, as_given=no, on_face=active, unlifted=plain)


def fall_back_on_face(
    task: Task, bounds: Bounds, presolver: Presolver, valid: Mask, progress: Progress
) -> Redone:
    """If the face has no optimum, the whole problem is tried, since only it has certificates."""
    data = bounds.finite
    face = Face.find(presolver.reduce(data.space, data.A, task.eps), data, task.is_lmi, task.eps)
    reduced = face.reduce(data)

    def one_round(state: _Rounds) -> _Rounds:
        on_face, kept, running = state
        infinite = Sides(*(side & ~on_face for side in bounds.infinite))
        posed = Bounds.find(select(on_face, reduced, bounds.data), infinite)
        found = fall_back(task, posed, presolver, running, progress)
        new = where_needed(on_face, lambda: _restored(task, bounds, face, found, on_face), found)
        is_better = is_conclusive(new.answer.status) | (kept.answer.status != Status.INACCURATE)
        kept = select(running & is_better, new, kept)
        has_failed = on_face & (new.answer.status != Status.OPTIMAL)
        return _Rounds(xp.zeros_like(on_face), kept, has_failed)

    start = _Rounds(face.exposure.exists & valid, Redone.nothing(data, progress), valid)
    return while_loop(lambda state: state.running.any(), one_round, start).kept
