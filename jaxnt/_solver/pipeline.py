"""The solve of one tile of problems, from its data to its status.

    1. presolve   drop dependent rows and free variables, and choose units      _presolve/
    2. iterate    run the interior-point method until it is near the solution   attempt.py
    3. polish     gain the last digits by Newton's method                       polish.py
    4. check      measure the answer on the caller's data, and give a status    check.py
    5. fallback   do again, with more care, the few that may gain from that     fallback.py

`_first_pass` takes the first four steps and flags the problems that need the fifth. The runtime
gathers those from the whole batch, and runs this job on them again with the fallback's settings.
"""

import dataclasses
import enum
import functools
from dataclasses import dataclass
from typing import NamedTuple, Self

import jax
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Int

from .._common import EPS, ROUNDINGS
from .._cones import Space, ratio
from .._kkt import Data, Point
from .._linalg import Mask, Vector, cond, in_lockstep, norm, select, while_loop, xp
from .._methods import Method, Record
from .._presolve import (
    INACTIVE,
    BadlyScaledRows,
    Bounds,
    ClippedBounds,
    Presolved,
    ReducedConstraints,
    Sides,
    owes_to_noise,
)
from .._runtime import Effort, Field
from .._settings import CLEAN_RAY, FIRST_PASS
from .._status import Status, is_certificate, is_conclusive, is_one_of
from .attempt import Attempt, Progress, Task
from .central_path import warm_start
from .check import Answer, LargeTerms, check_answer, check_quadratic, survives
from .fallback import fall_back
from .job import (
    Prepared,
    ProblemJob,
    Reason,
    as_flags,
    bounded_data,
    bounded_or_huge_data,
    finite_part,
    packed_data,
    representable,
)
from .on_face import fall_back_on_face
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


class _Passed(NamedTuple):
    """What the first pass has found."""

    answer: Answer
    progress: Progress
    flags: Int[Array, " tile"]


class _Start(NamedTuple):
    """What the first pass starts from, besides the data."""

    task: Task
    reduction: ReducedConstraints  # the part of presolve that needs only A
    earlier: tuple[Vector, Vector] | None  # the X and S of a warm start
    needs_polish: bool  # whether an optimum that is not polished can gain from the fallback
    seeks_faces: bool  # whether the fallback would look for one


def _first_pass(
    start: _Start,
    data: Data,
    active: Mask,
    progress: Progress,
    clipped: ClippedBounds | None = None,
) -> _Passed:
    """Solve the `active` problems. `clipped` says which bounds of `data` have been moved."""
    task, reduction, earlier, *_ = start
    method = task.method

    # 1. Presolve. The full-step methods promise their iterations, so they cannot wait for QR.
    settings = FIRST_PASS if method._homogeneous else dataclasses.replace(FIRST_PASS, qr=True)
    presolved = Presolved.build(reduction, data.C, data.b, task.eps, settings, method._scales)
    first_iterate = method._cold_start(presolved.problem)
    if earlier is not None:
        near, useful = warm_start(presolved.problem, Point.plain(*presolved.point(*earlier)))
        first_iterate = select(useful, near, first_iterate)

    # 2. Iterate, and 3. polish.
    attempt = Attempt.make(task, data, presolved, first_iterate, active, progress)

    # 4. Check.
    claim, error = attempt.outcome.status, attempt.outcome.error
    point = attempt.point(is_certificate(claim))
    point = point if clipped is None else clipped.without_multipliers(*point)
    answer = check_answer(data, point, claim, error, task.smoothing, task.tol, task.eps)

    # 5. Flag for the fallback.
    flags = as_flags(_reasons(start, answer, attempt))
    has_steps_left = answer.status != Status.MAX_STEPS
    return _Passed(answer, attempt.progress, xp.where(active & has_steps_left, flags, 0))


def _reasons(start: _Start, answer: Answer, attempt: Attempt) -> dict[Reason, Mask]:
    """The problems that may gain from the fallback, and why."""
    task, data, unsolved = start.task, attempt.data, ~is_conclusive(answer.status)
    if not task.method._homogeneous:
        # For the full-step methods, it could only replace a warm start by a cold one.
        return {Reason.UNSOLVED: unsolved & (start.earlier is not None)}
    ray = is_certificate(answer.status)
    final_ray = (answer.error <= CLEAN_RAY) & (answer.status != task.unbounded)
    final_ray = final_ray & survives(data, answer, ROUNDINGS * task.eps)
    owed = functools.partial(owes_to_noise, data, answer.X, answer.y, ray, task.noise_unit)
    reasons = {
        Reason.UNSOLVED: unsolved,
        Reason.CERTIFICATE: ray & ~final_ray,
        Reason.NOISE: cond(task.eps > EPS, owed, lambda: xp.zeros_like(ray)),
    }
    if start.needs_polish:
        reasons[Reason.UNPOLISHED] = (answer.status == Status.OPTIMAL) & ~attempt.polished
    if start.seeks_faces:
        # The rounding of A, or of a larger entry nearby, may be all that keeps the data off a face.
        rows = norm(data.A)
        terms = norm(data.C) * norm(answer.X) + norm(ratio(data.b, rows)) * norm(rows * answer.y)
        is_slight = ROUNDINGS * task.eps * terms > 1
        reasons[Reason.NO_INTERIOR] = xp.where(ray, is_slight, attempt.has_run_away)
    if task.smoothing is None:
        reasons[Reason.LARGE_TERMS] = LargeTerms.find(data, answer, task.tol).any()
    return reasons


def _with_bounds(start: _Start, bounds: Bounds, active: Mask, progress: Progress) -> _Passed:
    """`_first_pass`, for problems in which a bound may lie far beyond the rest of the data."""
    # With smoothing every bound pushes, and the full-step methods promise their iterations.
    if start.task.smoothing is None and start.task.method._homogeneous:
        passed = _with_clipped_bounds(start, bounds, active, progress)
        far = xp.zeros_like(active)
    else:
        passed = _first_pass(start, bounds.data, active & ~bounds.infinite.any(), progress)
        far = _lost_digits(bounds, passed.answer) | bounds.infinite.any()
    scaled = BadlyScaledRows.find(bounds.data).any()
    flags = as_flags({Reason.FAR_BOUNDS: active & far, Reason.SCALED_ROWS: active & scaled})
    return passed._replace(flags=passed.flags | flags)


class _Clipping(NamedTuple):
    is_first: Array | np.bool_
    sizes: Sides  # that y and X are expected to have
    passed: _Passed
    running: Mask


def _with_clipped_bounds(
    start: _Start, bounds: Bounds, active: Mask, progress: Progress
) -> _Passed:
    """Clip the bounds that are far beyond the data, and once more any far beyond the answer."""

    def solve_once(state: _Clipping) -> _Clipping:
        clipped = ClippedBounds.build(bounds, state.sizes, INACTIVE)
        answer, progress, flags = _first_pass(
            start, clipped.data, state.running, state.passed.progress, clipped
        )
        X, y, S, *_ = answer
        # An optimum that keeps clear of the clipped bounds is one of the given problem too.
        stands = (answer.status == Status.OPTIMAL) & ~clipped.holds_back(X, y)
        far = clipped.moved.any() & ~stands | _lost_digits(clipped.near, answer)
        X, S = bounds.with_infinite_slacks(*clipped.slacks(bounds, X, y, S), stands)
        flags = flags | as_flags({Reason.FAR_BOUNDS: far})
        passed = _Passed(answer._replace(X=X, S=S), progress, flags)
        passed = select(state.running, passed, state.passed)._replace(progress=progress)

        inactive = clipped.near.inactive(answer.X, y, INACTIVE)
        sizes = bounds.sizes(answer.X, y)
        to_clip = Sides(*(far & (size > 0) for far, size in zip(inactive, sizes, strict=True)))
        sizes = Sides(*map(xp.where, (far.any(0) for far in to_clip), sizes, state.sizes))
        is_guide = is_one_of(answer.status, Status.OPTIMAL, Status.INACCURATE)
        again = state.running & state.is_first & is_guide & to_clip.any()
        return _Clipping(np.False_, sizes, passed, again)

    nothing = _Passed(Answer.invalid(bounds.data), progress, xp.zeros_like(progress.steps))
    state = _Clipping(np.True_, bounds.expected, nothing, active)
    # In lockstep, the few that need a second solve would take the whole batch round again.
    if in_lockstep():
        return solve_once(state).passed
    return while_loop(lambda state: state.running.any(), solve_once, state).passed


def _lost_digits(bounds: Bounds, answer: Answer) -> Mask:
    """Whether far bounds may have cost an answer its digits, or its status."""
    X, y, status = answer.X, answer.y, answer.status
    distorted = bounds.inactive(X, y, INACTIVE).any() | bounds.is_far_out(X, y, INACTIVE)
    failed = ~is_conclusive(status) & (status != Status.MAX_STEPS)
    return (status == Status.OPTIMAL) & distorted | failed & bounds.far.any()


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
            flags = (
                remedies << 2
                | on_face.astype(np.int32) << 1
                | self.referred(valid & allowed & is_open)
            )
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
    ) -> _Passed:
        assert prepared.reduction is not None
        pack = prepared.space.pack
        earlier = (pack(operands.earlier_X), pack(operands.earlier_S)) if self.warm else None
        # Once a pass has iterated as far as it can, the same factors can sharpen only the point.
        same_factors = self.fallback is not None and self.fallback.settings.sparse
        has_all_digits = self.value_only and same_factors and not in_lockstep()
        start = _Start(task, prepared.reduction, earlier, not has_all_digits, self._may_lift)
        if self.can_have_bounds:
            bounds, valid = bounded_or_huge_data(prepared, operands.C, operands.b)
            data = bounds.data
            passed = _with_bounds(start, bounds, valid & allowed, progress)
        else:
            data, valid = packed_data(prepared, operands.C, operands.b)
            passed = _first_pass(start, data, valid & allowed, progress)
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
