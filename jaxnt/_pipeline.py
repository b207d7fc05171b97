"""Solving one tile of problems: presolve, iterate, polish, restore, judge, and retry."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ._central_path import warm_start
from ._convergence import converge, is_one_of
from ._derivative import SensitivityJob, solution_tangents
from ._job import Constraints, ProblemJob, finite_part
from ._linalg import select
from ._methods import Method, Record, begin
from ._presolve import Presolved
from ._problem import Mask, Point, Scalar
from ._status import Status
from ._verdict import Answer, Data, judge, ray_tolerance

# `Record`'s fields, then the two residuals and Tr(XS).
HISTORY_FIELDS = len(Record._fields) + 3


def _settled(status: Array) -> Mask:
    return is_one_of(status, Status.OPTIMAL, Status.PRIMAL_INFEASIBLE, Status.DUAL_INFEASIBLE)


@dataclass(frozen=True)
class SolveJob(ProblemJob):
    """Operands: A, C, b, then μ if `smoothed`, then an earlier X and S if `warm`.

    Results: the fields of `Answer`, the iteration count, and the history if it is asked for.
    """

    method: Method
    tol: float
    max_steps: int
    smoothed: bool
    warm: bool
    history: bool

    @property
    def ranks(self) -> tuple[int, ...]:
        return (2, 1, 1) + (0,) * self.smoothed + (1, 1) * self.warm

    def results(self, m: int, dtype: Any) -> list[jax.ShapeDtypeStruct]:
        reals = [(self.raw,), (m,), (self.raw,)] + [()] * 6
        shapes = [(shape, dtype) for shape in reals] + [((), jnp.int32)] * 2
        shapes += [((self.max_steps, HISTORY_FIELDS), dtype)] * self.history
        return [jax.ShapeDtypeStruct(*shape) for shape in shapes]

    def jvp(
        self, operands: Sequence[Array], results: Sequence[Array], tangents: Sequence[Any]
    ) -> list[Any]:
        used = 3 + self.smoothed
        return solution_tangents(
            SensitivityJob(self.groups, self.storage, self.smoothed),
            operands[:used],
            Answer(*results[:10]),
            tangents[:used],
        )

    def run(self, constraints: Constraints, *operands: Array) -> list[Array]:
        dtype = operands[0].dtype
        data, valid = self.data(constraints, *operands[:2])
        smoothing = earlier = None
        if self.smoothed:
            smoothing = finite_part(operands[2])[0]
            valid &= smoothing > 0
        if self.warm:
            earlier = [data.space.pack(v.astype(jnp.float64)) for v in operands[-2:]]

        # A problem that ends unsettled is tried again: after a warm start from a cold one, and
        # after that with the variable in the caller's units. The methods that promise a bound
        # on their iterations do without the last.
        attempts = 1 + self.warm + self.method._homogeneous

        def attempt(state: tuple) -> tuple:
            number, kept, steps, history, open_ = state
            presolved = Presolved.build(
                constraints.reduction, data.C, data.b, self.method._scales, number <= self.warm
            )
            start = self.method._cold_start(presolved.problem)
            if earlier is not None:
                near, useful = warm_start(
                    presolved.problem, Point.plain(*presolved.point(*earlier))
                )
                start = select(useful & (number == 0), near, start)
            answer, steps, history = self._attempt(
                data, presolved, start, smoothing, open_, steps, history, dtype
            )
            better = _settled(answer.status) | (answer.error < kept.error) | (number == 0)
            kept = select(open_ & better, answer, kept)
            open_ &= ~_settled(kept.status) & (steps < self.max_steps)
            return number + 1, kept, steps, history, open_

        tile = valid.shape
        vectors = [jnp.zeros_like(v) for v in (data.C, data.b, data.C)]
        measures = [jnp.full(tile, value) for value in [jnp.nan] * 2 + [jnp.inf] * 4]
        invalid = Answer(
            *vectors, *measures, status=jnp.full(tile, Status.INVALID_INPUT, jnp.int32)
        )
        history = (
            jnp.full((self.max_steps, HISTORY_FIELDS, *tile), jnp.nan) if self.history else None
        )
        state = jnp.int32(0), invalid, jnp.zeros(tile, jnp.int32), history, valid
        _, answer, steps, history, _ = lax.while_loop(
            lambda s: (s[0] < attempts) & s[-1].any(), attempt, state
        )

        # X, y and S are always finite, so that a failure cannot spread through a caller's sum.
        point = (data.space.unpack(answer.X), answer.y, data.space.unpack(answer.S))
        point = [jnp.where(jnp.isfinite(v.astype(dtype)), v, 0) for v in point]
        return [*point, *answer[3:], steps] + ([] if history is None else [history])

    def _attempt(
        self,
        data: Data,
        presolved: Presolved,
        start: Point,
        smoothing: Scalar | None,
        active: Mask,
        steps: Array,
        history: Array | None,
        dtype: Any,
    ) -> tuple[Answer, Array, Array | None]:
        problem, reduction = presolved.problem, presolved.reduction
        reduced_b = reduction.reduce(data.C, data.b)[1]
        contradictory, y_ray = reduction.contradiction(reduced_b, ray_tolerance(dtype))
        unbounded, X_ray = reduction.free_ray(data.C, ray_tolerance(dtype))
        active &= ~contradictory & ~unbounded

        mu = None if smoothing is None else presolved.mu(smoothing)
        run = begin(self.method, problem, start, active, self.tol, steps, history)
        outcome = converge(self.method, problem, run, self.tol, self.max_steps, mu)
        claim = jnp.where(unbounded, Status.DUAL_INFEASIBLE, outcome.status)
        claim = jnp.where(contradictory, Status.PRIMAL_INFEASIBLE, claim)
        ray = is_one_of(claim, Status.PRIMAL_INFEASIBLE, Status.DUAL_INFEASIBLE)

        X, y, S = select(ray, outcome.ray[:3], outcome.best[:3])
        y, S = select(contradictory, (y_ray / presolved.multiplier, jnp.zeros_like(S)), (y, S))
        X, y, S = presolved.restore(X, y, S, *(jnp.where(ray, 0, v) for v in (data.C, data.b)))
        X = select(unbounded, X_ray, X)
        return (
            judge(data, (X, y, S), claim, outcome.error, smoothing, self.tol, dtype),
            outcome.steps,
            outcome.history,
        )
