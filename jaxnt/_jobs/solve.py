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
from .._presolve import Presolved
from .._status import Status
from .._systems import Mask, Point
from . import coarse
from .attempt import Attempt, Progress, Task, is_ray, is_settled
from .careful import solve_carefully
from .central_path import warm_start
from .derivative import solution_tangents
from .faint import FaintRows
from .fields import SolveOperands, SolveResults
from .preparation import Constraints, ProblemJob, finite_part, rounding_unit
from .runaway import Leaning
from .sensitivity import IDLE, SensitivityJob
from .verdict import Answer, judge

# `Record`'s fields, then the two residuals and Tr(XS).
HISTORY_FIELDS = len(Record._fields) + 3
# Without QR a ray can stall near its tolerance. One is final if its defect is below this, or in
# lower precision below this many roundings.
_CLEAN_RAY, _RAY_ROUNDINGS = 2e-11, 10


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
    ) -> tuple[Answer, Progress, Mask]:
        """One attempt, and whether it leaves anything to gain."""
        method, (data, valid) = self.method, self.data(prepared, operands.C, operands.b)
        valid = valid & allowed
        assert prepared.reduction is not None
        eps = rounding_unit(task.dtype)
        presolved = Presolved.build(prepared.reduction, data.C, data.b, eps, method._scales)
        problem = presolved.problem._replace(sturdy=not method._homogeneous)
        presolved, start = presolved._replace(problem=problem), method._cold_start(problem)
        if self.warm:
            earlier = operands.earlier_X, operands.earlier_S
            X, S = (data.space.pack(v.astype(np.float64)) for v in earlier)
            near, useful = warm_start(problem, Point.plain(*presolved.point(X, S)))
            start = select(useful, near, start)
        attempt = Attempt.make(task, data, presolved, start, valid, progress)
        claim, error = attempt.outcome.status, attempt.outcome.error
        point = attempt.point(is_ray(claim))
        answer = judge(data, point, claim, error, task.smoothing, task.tol, task.dtype)

        if method._homogeneous:
            clean = answer.error <= max(_CLEAN_RAY, _RAY_ROUNDINGS * eps)
            proved = clean & (answer.status != self.unbounded)
            done = xp.where(is_ray(answer.status), proved, attempt.pinned)
            if task.dtype != np.float64:
                done = done & ~coarse.matters(data, answer, eps)
            if not self.smoothed:
                done = done & ~Leaning.find(data, answer, task.tol).any()
            unfinished = ~(done & is_settled(answer.status))
        else:
            unfinished = ~is_settled(answer.status) & self.warm
        unfinished = unfinished & (valid & (answer.status != Status.MAX_STEPS))
        if self.can_have_bounds:
            bounds, nearly_valid = self.bounds(prepared, operands.C, operands.b)
            distorted = bounds.idle(answer.X, answer.y, IDLE).any()
            distorted = distorted | bounds.remote(answer.X, answer.y, IDLE)
            far = select(
                is_settled(answer.status),
                distorted & ~is_ray(answer.status),
                bounds.far.any() & (answer.status != Status.MAX_STEPS),
            )
            awkward = far | bounds.infinite.any() | FaintRows.find(data).any()
            unfinished = unfinished | nearly_valid & allowed & awkward
        return select(valid, answer, Answer.invalid(data)), attempt.progress, unfinished
