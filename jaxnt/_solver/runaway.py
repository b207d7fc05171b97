"""Telling a size that the data forces from one that the solver chose.

The verdict forgives a row the rounding of its terms. But variables that nothing holds end in the
middle of their range, which one huge datum can put far out, and there that rounding hides a miss.
So such a problem is solved once more, with a slight cost on those terms. If they shrink and the
optimum stays, the first answer is withdrawn.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from .._common import EPS
from .._cones import ratio
from .._kkt import Data
from .._linalg import (
    Mask,
    Multipliers,
    Scalar,
    Vector,
    dot,
    matvec,
    norm,
    row_norms,
    select,
    widen,
    xp,
)
from .._presolve import BadlyScaledRows, Bounds, Sides
from .._status import Status, is_certificate
from .attempt import Task
from .check import Answer, check_answer
from .variant import is_decisive

# A row leans on its terms' rounding if it may miss by this many `tol` of its own size.
_LEANING = 10
# The cost on a row's terms, as a share of the objective's. The polish resolves it, and its square,
# by which it can move a curved optimum, is below the default tolerance.
_PULL = 1e-5
# Terms that can shrink by this factor were not forced.
_SHRUNK = 100


def _terms(data: Data, answer: Answer) -> Sides:
    """The sizes of what each entry of the dual equation, and each constraint, adds up."""
    sizes = abs(data.A)
    entries = data.space.magnitudes(matvec(sizes, abs(answer.y)))
    return Sides(entries, matvec(sizes, abs(answer.X), transpose=True))


def _leans(miss: Array, terms: Array, own: Array, lengths: Array, tol: Scalar | float) -> Array:
    # Where every datum is huge, so is every variable.
    nearest = xp.where(own > 0, own / lengths, np.inf).min(0)
    floor = xp.maximum(xp.where(nearest < np.inf, lengths * nearest, 0), 1)
    return abs(miss) + EPS * terms > _LEANING * tol * (floor + own)


class LargeTerms(NamedTuple):
    """The terms of an optimum's rows that hold only to those terms' rounding; else zero."""

    terms: Sides

    @classmethod
    def find(cls, data: Data, answer: Answer, tol: Scalar | float) -> "LargeTerms":
        (space, C, A, b), (X, y, S, *_), terms = data, answer, _terms(data, answer)
        dual, primal = matvec(A, y) + S - C, matvec(A, X, transpose=True) - b
        own = space.magnitudes(abs(C)), abs(b)
        # A slack that is as large as the terms keeps its row far from any miss.
        slacks = matvec(abs(A), xp.where(data.slacks, abs(X), 0), transpose=True)
        spare = (_SHRUNK * space.magnitudes(abs(S)) > terms.entries), _SHRUNK * slacks > terms.rows
        sides = zip((dual, primal), terms, own, (row_norms(A), norm(A)), strict=True)
        leans = (_leans(*side, tol) & (answer.status == Status.OPTIMAL) for side in sides)
        rows = zip(leans, spare, terms, strict=True)
        return cls(Sides(*(xp.where(lean & ~far, size, 0) for lean, far, size in rows)))

    def any(self) -> Mask:
        return Sides(*(size > 0 for size in self.terms)).any()

    def costs(self, data: Data, answer: Answer) -> tuple[Vector, Multipliers]:
        """What to add to C and to b, so that both objectives prefer smaller terms."""
        (space, C, A, b), X, y = data, answer.X, answer.y
        entries, rows = (xp.where(size > 0, 1 / size, 0) for size in self.terms)
        on_X = space.blockwise(lambda _, x: x.max(0), matvec(abs(A), rows))
        on_X = xp.where(data.slacks | widen(space.squares(), X), 0, on_X)
        on_y = matvec(abs(A), entries, transpose=True)
        objective = dot(abs(C), abs(X)) + dot(abs(b), abs(y))
        pull = _PULL * xp.maximum(objective, 1)
        return pull * on_X * ratio(X, space.block_norms(X)) * (X != 0), -pull * on_y * xp.sign(y)

    def review(
        self,
        task: Task,
        bounds: Bounds,
        scaled_rows: BadlyScaledRows,
        first: Answer,
        pulled: Answer,
    ) -> Answer:
        """The answer that stands, given the one that was found with `costs`."""
        whole, ray = bounds.without(bounds.infinite), is_certificate(pulled.status)
        # Any optimal X goes with any optimal y, so a side that was not pulled stays exact.
        in_y, in_X = ((size > 0).any(0) | ray for size in self.terms)
        X = select(in_X, pulled.X, first.X)
        y, S = select(in_y, (pulled.y, pulled.S), (first.y, first.S))
        # Where both were pulled, S has the cost on X in it.
        S = select(in_y & in_X & ~ray, whole.C - matvec(whole.A, y), S)
        error = xp.where(pulled.status == Status.OPTIMAL, 0, pulled.error)
        rounded = (task.allow_rounding != 0) & (pulled.status == Status.OPTIMAL)
        scaled_rows = scaled_rows.without(bounds.spare(bounds.infinite))
        second = check_answer(
            whole, (X, y, S), pulled.status, error, None, task.tol, task.eps, rounded, scaled_rows
        )
        pairs = zip(self.terms, _terms(whole, second), strict=True)
        shrunk = Sides(*(_SHRUNK * new < old for old, new in pairs)).any()
        as_good = ~ray & (second.error <= xp.maximum(task.tol, first.error))
        stands = shrunk & as_good | is_decisive(whole, second, task.tol)
        return select(stands, second, first)
