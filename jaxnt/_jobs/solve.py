"""Solving one tile of problems: a quick pass, and a careful one for those that it leaves."""

from dataclasses import dataclass

import jax
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from .._batch import Effort
from .._common import AnyArray
from .._cones import Space
from .._linalg import select, xp
from .._methods import Method, Record
from .._systems import Mask
from .attempt import Progress, Task
from .careful import solve_carefully
from .derivative import solution_tangents
from .fields import SolveOperands, SolveResults
from .preparation import Constraints, ProblemJob, finite_part
from .quick import Found, Quick
from .sensitivity import SensitivityJob
from .verdict import Answer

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
        )

    @property
    def settings(self) -> tuple[str, ...]:
        sets_a_length = self.history or self.method._fixed_length
        return ("tol", "unbounded", "allow_rounding") + (() if sets_a_length else ("max_steps",))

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

    def jvp(
        self, operands: SolveOperands, results: SolveResults, tangents: SolveOperands
    ) -> dict[str, Array]:
        job = SensitivityJob(self.groups, self.storage, self.quadratic, self.smoothed)
        return solution_tangents(job, operands, results, tangents)

    def run(self, prepared: Constraints, operands: SolveOperands) -> SolveResults:
        dtype, tile = operands.C.dtype, operands.C.shape[1:]
        smoothing, allowed = None, xp.ones(tile, bool)
        if self.smoothed:
            smoothing, _ = finite_part(operands.smoothing)
            allowed = smoothing > 0
        for_model = self.unbounded, self.allow_rounding
        task = Task(self.method, self.tol, self.max_steps, smoothing, dtype, *for_model)
        history = xp.full((self.max_steps, HISTORY_FIELDS, *tile), np.nan) if self.history else None
        progress = Progress(xp.zeros(tile, np.int32), history)
        if self.careful:
            bounds, valid = self.bounds(prepared, operands.C, operands.b)
            answer, progress = solve_carefully(
                task, bounds, self.storage.held, valid & allowed, progress
            )
            unfinished = xp.zeros(tile, bool)
        else:
            answer, progress, unfinished = self._quick(task, prepared, operands, allowed, progress)

        # X, y and S are always finite, so that a failure cannot spread through a caller's sum.
        point = (prepared.space.unpack(answer.X), answer.y, prepared.space.unpack(answer.S))
        X, y, S = (xp.where(xp.isfinite(v.astype(dtype)), v, 0) for v in point)
        return SolveResults(
            **answer._replace(X=X, y=y, S=S)._asdict(),
            iterations=progress.steps,
            history=progress.history,
            unfinished=unfinished,
        )

    def _quick(
        self,
        task: Task,
        prepared: Constraints,
        operands: SolveOperands,
        allowed: Mask,
        progress: Progress,
    ) -> Found:
        assert prepared.reduction is not None
        earlier = None
        if self.warm:
            X, S = (v.astype(np.float64) for v in (operands.earlier_X, operands.earlier_S))
            earlier = prepared.space.pack(X), prepared.space.pack(S)
        quick = Quick(task, prepared.reduction, earlier)
        if self.can_have_bounds:
            bounds, valid = self.any_bounds(prepared, operands.C, operands.b)
            data, found = bounds.data, quick.solve_bounded(bounds, valid & allowed, progress)
        else:
            data, valid = self.data(prepared, operands.C, operands.b)
            found = quick.solve(data, valid & allowed, progress)
        return found._replace(answer=select(valid & allowed, found.answer, Answer.invalid(data)))
