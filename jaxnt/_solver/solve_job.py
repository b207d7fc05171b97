"""The pipeline as a job for the runtime: its operands, its results, and which pass it runs."""

import enum
from dataclasses import dataclass
from typing import NamedTuple, Self

import jax
import numpy as np
from jax.typing import DTypeLike

from .._cones import Space
from .._linalg import Mask, in_lockstep, select, xp
from .._methods import Method, Record
from .._runtime import Effort, Field
from .._status import is_certificate, is_conclusive
from .attempt import Progress, Task
from .check import Answer, check_quadratic
from .fallback import fall_back
from .job import (
    Prepared,
    ProblemJob,
    bounded_data,
    bounded_or_huge_data,
    finite_part,
    packed_data,
    representable,
)
from .on_face import fall_back_on_face
from .pipeline import Passed, Start, first_pass, with_bounds
from .remedies import REMEDIES

# `Record`'s fields, then the two residuals and Tr(XS).
HISTORY_FIELDS = len(Record._fields) + 3


class SolveOperands(NamedTuple):
    """A flat problem, and what else a solve may be given."""

    A: Field
    C: Field
    b: Field
    P: Field = None  # for the check and the derivative. The method reads its factor, which is in A.
    smoothing: Field = None
    earlier_X: Field = None
    earlier_S: Field = None


class Posed(enum.IntEnum):
    """What the derivative must know of the problem that was solved."""

    USUAL = 0
    AS_GIVEN = 1  # with the rows that are redundant only up to float32's rounding
    ON_FACE = 2


class SolveResults(NamedTuple):
    """The fields of `Solution`, with X and S flat, and how the solve went."""

    X: Field
    y: Field
    S: Field
    primal_objective: Field
    dual_objective: Field
    primal_residual: Field
    dual_residual: Field
    gap: Field
    error: Field
    status: Field
    iterations: Field
    history: Field
    posed: Field  # a `Posed`
    # S, or for an LMI X, and y, for the derivative: without the lift that on_face.py describes.
    plain_multiplier: Field
    plain_y: Field
    flags: Field  # from the first pass a bit for each `Reason`, and from the fallback each remedy


@dataclass(frozen=True)
class SolveJob(ProblemJob[SolveOperands, SolveResults]):
    """The pipeline, as a job for the runtime."""

    noun = "solve"

    method: Method
    tol: float
    max_steps: int
    is_model: bool  # as in `Task`
    value_only: bool  # whether the caller needs the last digits of the optimal value alone
    # Which of the optional operands and results there are.
    quadratic: bool
    smoothed: bool
    warm: bool
    history: bool

    def run(self, prepared: Prepared, operands: SolveOperands) -> SolveResults:
        """The first pass or the fallback, and then the results in the caller's layout."""
        tile = operands.C.shape[1:]
        smoothing, allowed = None, xp.ones(tile, bool)
        if self.smoothed:
            smoothing, _ = finite_part(operands.smoothing)
            allowed = smoothing > 0
        caller = self.is_lmi, self.is_model
        task = Task(self.method, self.tol, self.max_steps, smoothing, self.eps, *caller)
        history = xp.full((self.max_steps, HISTORY_FIELDS, *tile), np.nan) if self.history else None
        progress = Progress(xp.zeros(tile, np.int32), history)

        found = None
        if self.is_fallback:
            bounds, valid = bounded_data(prepared, operands.C, operands.b)
            redo = fall_back_on_face if self.finds_faces else fall_back
            found = redo(task, bounds, self.presolver, valid & allowed, progress)
            answer, progress, remedies, as_given, on_face, has_run_away, _ = found
            may_have_face = has_run_away & ~is_certificate(answer.status) & self._may_lift
            is_open = ~is_conclusive(answer.status) | answer.is_rough_ray | may_have_face
            referred = self.referred(valid & allowed & is_open)
            flags = remedies << 2 | on_face.astype(np.int32) << 1 | referred  # as in `flag_names`
        else:
            answer, progress, flags = self._run_first(task, prepared, operands, allowed, progress)
            as_given = on_face = xp.zeros(tile, bool)
        if operands.P is not None:
            data = prepared.space, prepared.A, operands.P, operands.b
            answer = check_quadratic(answer, *data, self.tol, self.eps)

        # X, y and S are always finite, so that a failure cannot spread through a caller's sum.
        point = (prepared.space.unpack(answer.X), answer.y, prepared.space.unpack(answer.S))
        finite = [representable(v, self.eps) for v in point]
        X, y, S = map(xp.where, finite, point, (0, 0, 0))
        answer = answer.failed(is_conclusive(answer.status) & ~xp.concatenate(finite).all(0))
        plain = xp.where(self.is_lmi, X, S), y
        if found is not None:
            unlifted = prepared.space.unpack(found.unlifted.entries), found.unlifted.rows
            plain = select(found.on_face, unlifted, plain)
        return SolveResults(
            **answer._replace(X=X, y=y, S=S)._asdict(),
            iterations=progress.steps,
            history=progress.history,
            flags=flags,
            posed=(as_given * int(Posed.AS_GIVEN) + on_face * int(Posed.ON_FACE)).astype(np.int32),
            plain_multiplier=plain[0] if self._may_lift else None,
            plain_y=plain[1] if self._may_lift else None,
        )

    def _run_first(
        self,
        task: Task,
        prepared: Prepared,
        operands: SolveOperands,
        allowed: Mask,
        progress: Progress,
    ) -> Passed:
        assert prepared.reduction is not None
        pack = prepared.space.pack
        earlier = (pack(operands.earlier_X), pack(operands.earlier_S)) if self.warm else None
        # Once a pass has iterated as far as it can, the same factors can sharpen only the point.
        same_factors = self.fallback is not None and self.fallback.settings.sparse
        has_all_digits = self.value_only and same_factors and not in_lockstep()
        start = Start(task, prepared.reduction, earlier, not has_all_digits, self._may_lift)
        if self.can_have_bounds:
            bounds, valid = bounded_or_huge_data(prepared, operands.C, operands.b)
            data = bounds.data
            passed = with_bounds(start, bounds, valid & allowed, progress)
        else:
            data, valid = packed_data(prepared, operands.C, operands.b)
            passed = first_pass(start, data, valid & allowed, progress)
        return passed._replace(answer=select(valid & allowed, passed.answer, Answer.invalid(data)))

    @property
    def fallback(self) -> Self | None:
        # The full-step methods have QR in their first pass, and cannot go on past `tol`.
        has_bounds = self.can_have_bounds and self.method._scales
        return super().fallback if self.method._homogeneous or self.warm or has_bounds else None

    @property
    def flag_names(self) -> tuple[str, ...]:
        remedies = "keep to a face", *(remedy.name for remedy in REMEDIES)
        return super().flag_names + remedies * self.is_fallback

    @property
    def _may_lift(self) -> bool:
        """Whether its dense fallback finds faces. A proof of a bound needs a true multiplier."""
        return self.matrices > 0 and self.method._homogeneous and not self.value_only

    @property
    def finds_faces(self) -> bool:
        return super().finds_faces and self._may_lift

    @property
    def ranks(self) -> SolveOperands:
        P = 2 if self.quadratic else None
        mu = 0 if self.smoothed else None
        earlier = 1 if self.warm else None
        return SolveOperands(A=2, C=1, b=1, P=P, smoothing=mu, earlier_X=earlier, earlier_S=earlier)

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
            plain_multiplier=real(self.raw) if self._may_lift else None,
            plain_y=real(m) if self._may_lift else None,
            flags=integer,
            posed=integer,
        )

    @property
    def scalars(self) -> tuple[str, ...]:
        sets_a_length = self.history or self.method._fixed_length
        own = "tol", "is_model"
        return super().scalars + own + (() if sets_a_length else ("max_steps",))

    @property
    def structured(self) -> bool:
        return super().structured and self.method._homogeneous

    @property
    def is_uneven(self) -> bool:
        # Such a caller solves relaxations, and one that is not tight is degenerate.
        return self.value_only

    @property
    def effort(self) -> Effort:
        return self._effort(1, self.method._usual_loop_steps(Space(self.groups).rank))
