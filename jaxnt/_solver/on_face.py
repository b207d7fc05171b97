"""The fallback for cones with matrices: first on the face that the data shows, if it shows one."""

from typing import NamedTuple

import numpy as np

from .._linalg import Mask, Scalar, select, while_loop, xp
from .._presolve import Bounds, Face, Presolver, Sides
from .._status import Status, is_conclusive, is_solved
from .attempt import Progress, Task
from .check import Answer, check_answer
from .fallback import Redone, fall_back


class _Rounds(NamedTuple):
    on_face: Mask
    kept: Redone
    running: Mask


def _is_better(new: Answer, old: Answer, tol: Scalar | float) -> Mask:
    """Off the face, an error of ε in the constraints can buy √ε in the objective."""
    value = old.primal_objective
    agrees = abs(new.primal_objective - value) <= tol * (1 + abs(value))
    beats_rough = is_conclusive(new.status) | (old.status != Status.INACCURATE)
    return xp.where(old.status == Status.OPTIMAL, (new.status == old.status) & agrees, beats_rough)


def fall_back_on_face(
    task: Task, bounds: Bounds, presolver: Presolver, valid: Mask, progress: Progress
) -> Redone:
    """`fall_back` on the face, and then on the problem as it was given if that may do better.

    It may if the face has no optimum, since only the whole cone has certificates. And it may find
    a multiplier that lies in the cone, if the one from the face is complementary.
    """
    data = bounds.finite
    face = Face.find(presolver.reduce(data.space, data.A, task.eps), data, task.eps)
    reduced = face.reduce(data)

    def restored(answer: Answer) -> Answer:
        point = face.restore(data, answer.X, answer.y, answer.S)
        # On the central path, only the face's eigenvalues count in the gap.
        mu = None if task.smoothing is None else task.smoothing * face.cone.rank / data.space.rank
        has_point = is_solved(answer.status, accept_inaccurate=True)
        claim = xp.where(has_point, answer.status, int(Status.NUMERICAL_ERROR))
        error = xp.where(has_point, answer.error, np.inf)
        answer = check_answer(data, point, claim, error, mu, task.tol, task.eps, in_cone=True)
        X, S = bounds.with_infinite_slacks(answer.X, answer.S, has_point)
        return answer._replace(X=X, S=S)

    def one_round(state: _Rounds) -> _Rounds:
        on_face, kept, running = state
        infinite = Sides(*(side & ~on_face for side in bounds.infinite))
        posed = Bounds.find(select(on_face, reduced, bounds.data), infinite)
        new = fall_back(task, posed, presolver, running, progress)
        answer = select(on_face, restored(new.answer), new.answer)
        new = new._replace(answer=answer, on_face=on_face, as_given=new.as_given & ~on_face)

        is_settled = (answer.status == Status.OPTIMAL) & ~face.is_complementary(answer.X, answer.S)
        kept = select(running & _is_better(answer, kept.answer, task.tol), new, kept)
        return _Rounds(xp.zeros_like(on_face), kept, running & on_face & ~is_settled)

    start = _Rounds(face.exists & valid, Redone.nothing(data, progress), valid)
    return while_loop(lambda state: state.running.any(), one_round, start).kept
