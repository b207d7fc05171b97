"""Solving one tile of problems: a quick pass, and a careful one for those that it leaves."""

from dataclasses import dataclass

import jax
import numpy as np
from jax.typing import DTypeLike

from .._common import AnyArray
from .._cones import Space
from .._linalg import Mask, select, xp
from .._methods import Method, Record
from .._runtime import Effort
from .._status import is_conclusive
from .attempt import Progress, Task
from .careful import solve_carefully
from .check import Answer, against_P
from .fields import SolveOperands, SolveResults
from .job import Prepared, ProblemJob, finite_part, representable
from .quick import Found, Quick

# `Record`'s fields, then the two residuals and Tr(XS).
HISTORY_FIELDS = len(Record._fields) + 3


@dataclass(frozen=True)
class SolveJob(ProblemJob[SolveOperands, SolveResults]):
    noun = "solve"

    method: Method
    tol: float
    max_steps: int
    unbounded: int  # this and the next are as in `Task`
    allow_rounding: bool
    accept_inaccurate: bool  # whether an INACCURATE problem has a derivative
    quadratic: bool
    smoothed: bool
    warm: bool
    history: bool

    @property
    def ranks(self) -> SolveOperands:
        P, mu, earlier = (
            rank if present else None
            for rank, present in ((2, self.quadratic), (0, self.smoothed), (1, self.warm))
        )
        return SolveOperands(2, 1, 1, P=P, smoothing=mu, earlier_X=earlier, earlier_S=earlier)

    def results(self, m: int, dtype: DTypeLike) -> SolveResults:
        def real(*shape: int) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(shape, dtype)

        integer = jax.ShapeDtypeStruct((), np.int32)
        return SolveResults(*[real()] * len(SolveResults._fields))._replace(
            X=real(self.raw),
            y=real(m),
            S=real(self.raw),
            status=integer,
            iterations=integer,
            history=real(self.max_steps, HISTORY_FIELDS) if self.history else None,
            unfinished=jax.ShapeDtypeStruct((), bool),
            as_given=jax.ShapeDtypeStruct((), bool),
        )

    @property
    def settings(self) -> tuple[str, ...]:
        sets_a_length = self.history or self.method._fixed_length
        own = "tol", "unbounded", "allow_rounding", "accept_inaccurate"
        return super().settings + own + (() if sets_a_length else ("max_steps",))

    @property
    def structured(self) -> bool:
        return super().structured and self.method._homogeneous

    @property
    def effort(self) -> Effort:
        return self._effort(1, self.method._usual_trips(Space(self.groups).rank))

    @property
    def rescue(self) -> "SolveJob | None":
        # The full-step methods have QR in their first pass, and cannot go on past `tol`.
        needed = self.method._homogeneous or self.warm
        needed = needed | (self.can_have_bounds and self.method._scales)
        return self.made_careful() if needed and not self.careful else None

    def unfinished(self, results: SolveResults) -> AnyArray:
        return results.unfinished

    def run(self, prepared: Prepared, operands: SolveOperands) -> SolveResults:
        tile = operands.C.shape[1:]
        smoothing, allowed = None, xp.ones(tile, bool)
        if self.smoothed:
            smoothing, _ = finite_part(operands.smoothing)
            allowed = smoothing > 0
        for_model = self.unbounded, self.allow_rounding
        task = Task(self.method, self.tol, self.max_steps, smoothing, self.eps, *for_model)
        history = xp.full((self.max_steps, HISTORY_FIELDS, *tile), np.nan) if self.history else None
        progress = Progress(xp.zeros(tile, np.int32), history)
        if self.careful:
            bounds, valid = self.bounds(prepared, operands.C, operands.b)
            answer, progress, eps = solve_carefully(
                task, bounds, self.storage.held, valid & allowed, progress
            )
            unfinished, as_given = xp.zeros(tile, bool), eps < self.eps
        else:
            answer, progress, unfinished = self._quick(task, prepared, operands, allowed, progress)
            as_given = xp.zeros(tile, bool)
        if operands.P is not None:
            answer = against_P(
                answer, prepared.space, prepared.A, operands.P, operands.b, self.tol, self.eps
            )

        # X, y and S are always finite, so that a failure cannot spread through a caller's sum.
        point = (prepared.space.unpack(answer.X), answer.y, prepared.space.unpack(answer.S))
        kept = [representable(v, self.eps) for v in point]
        X, y, S = map(xp.where, kept, point, (0, 0, 0))
        answer = answer.failed(is_conclusive(answer.status) & ~xp.concatenate(kept).all(0))
        return SolveResults(
            **answer._replace(X=X, y=y, S=S)._asdict(),
            iterations=progress.steps,
            history=progress.history,
            unfinished=unfinished,
            as_given=as_given,
        )

    def _quick(
        self,
        task: Task,
        prepared: Prepared,
        operands: SolveOperands,
        allowed: Mask,
        progress: Progress,
    ) -> Found:
        assert prepared.reduction is not None
        earlier = None
        if self.warm:
            earlier = (
                prepared.space.pack(operands.earlier_X),
                prepared.space.pack(operands.earlier_S),
            )
        quick = Quick(task, prepared.reduction, earlier)
        if self.can_have_bounds:
            bounds, valid = self.any_bounds(prepared, operands.C, operands.b)
            data, found = bounds.data, quick.solve_bounded(bounds, valid & allowed, progress)
        else:
            data, valid = self.data(prepared, operands.C, operands.b)
            found = quick.solve(data, valid & allowed, progress)
        return found._replace(answer=select(valid & allowed, found.answer, Answer.invalid(data)))
