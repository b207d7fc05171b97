"""Implicit derivatives. They see a problem and its solution, and know of no method.

Every derivative comes from one linear map, (dC, db) ↦ (dX, dy). It is the Hessian of the optimal
value, so it is its own transpose. A change of A enters as dC = −dAᵀy and db = −dA(X).
"""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ._batch import UNTILED_KERNELS, run_job
from ._cones import Group, Space
from ._job import Constraints, ProblemJob, finite_part
from ._linalg import settle
from ._linearisation import Linearisation
from ._presolve import Presolved
from ._status import Status
from ._verdict import Answer

# Refinement gains about six digits a pass, so a correction this small leaves only rounding.
_ACCURACY = 1e-8


def _total(like: Array, *terms: Array | None) -> Array:
    """The sum of the terms that are present, in the shape of `like`."""
    present = [term for term in terms if term is not None]
    return (
        jnp.broadcast_to(sum(present[1:], present[0]), like.shape)
        if present
        else jnp.zeros_like(like)
    )


def _complementarity_shift(
    groups: tuple[Group, ...], X: Array, S: Array, *pairs: tuple[Array, Array]
) -> Array:
    """The U with (X + S)∘U = −Σ a∘b over `pairs`, where ∘ is the Jordan product."""
    space, shape = Space(groups, UNTILED_KERNELS), jnp.broadcast_shapes(X.shape, pairs[0][0].shape)
    conic = space.conic

    def packed(flat: Array) -> Array:
        return space.pack(jnp.broadcast_to(flat, shape).reshape(-1, shape[-1]).T)[: conic.dim]

    frame = conic.eigen_frame(packed(X + S))
    products = jnp.stack([conic.product(packed(a), packed(b)) for a, b in pairs]).sum(0)
    means = sum(conic.pairs(frame.values)) / 2
    U = conic.from_frame(
        frame, -conic.to_frame(frame, products) / jnp.where(means > 0, means, jnp.inf)
    )
    U = jnp.pad(U, ((0, space.dim - conic.dim), (0, 0)))
    return space.unpack(U).T.reshape(shape).astype(X.dtype)


@dataclass(frozen=True)
class SensitivityJob(ProblemJob):
    """Operands: A, C, b, X, S, status, μ if `smoothed`, dC, db. Results: dX, dy.

    With `report`, a third result is the relative residual of the equations that were solved.
    """

    smoothed: bool
    report: bool = False

    @property
    def ranks(self) -> tuple[int, ...]:
        return (2, 1, 1, 1, 1, 0) + (0,) * self.smoothed + (1, 1)

    def results(self, m: int, dtype: Any) -> list[jax.ShapeDtypeStruct]:
        shapes = [(self.raw,), (m,)] + [()] * self.report
        return [jax.ShapeDtypeStruct(shape, dtype) for shape in shapes]

    def run(self, constraints: Constraints, *operands: Array) -> list[Array]:
        C, b, X, S, status, *smoothing, dC, db = operands
        (space, C, _, b), _ = self.data(constraints, C, b)
        solved = status == Status.OPTIMAL
        X, S, dC = (space.pack(v.astype(jnp.float64)) for v in (X, S, dC))
        dC, db = settle([jnp.where(solved, v, 0).astype(jnp.float64) for v in (dC, db)])

        presolved = Presolved.build(constraints.reduction, C, b)
        problem = presolved.problem
        X, _, S = presolved.point(X, S)
        mu = presolved.mu(finite_part(smoothing[0])[0]) if smoothing else None
        system = Linearisation.build(problem, problem.space.eigen_frame(settle(X - S)), mu)
        R, r = presolved.data(dC, db)
        dX, dy, residual = system.solve(r, R, solved, _ACCURACY)
        dX, dy, _ = presolved.restore(dX, dy, dX, dC, db)
        results = [jnp.where(solved, v, 0) for v in (space.unpack(dX), dy)]
        return results + [jnp.where(solved, residual, jnp.inf)] * self.report

    def transpose(self, operands: Sequence[Array], cotangents: Sequence[Array]) -> list[Array]:
        return run_job(self, *operands, *cotangents)

    def jvp(
        self, operands: Sequence[Array], results: Sequence[Array], tangents: Sequence[Any]
    ) -> list[Any]:
        """Second derivatives of the solution: the same equations, differentiated once more."""
        (A, _, _, X, S, *_, dC, _), (dX, dy) = operands, results[:2]
        tA, _, _, tX, tS, *_, tdC, tdb = tangents
        apply, combine = self.storage.apply, self.storage.combine
        dS = dC - combine(A, dy)
        pairs = [(t, d) for t, d in ((tX, dS), (tS, dX)) if t is not None]
        U = _complementarity_shift(self.groups, X, S, *pairs) if pairs else None
        C_terms, b_terms = [tdC], [tdb]
        if tA is not None:
            C_terms, b_terms = [*C_terms, -combine(tA, dy)], [*b_terms, -apply(tA, dX)]
        if U is not None:
            U = jnp.where(operands[5][..., None] == Status.OPTIMAL, U, 0)
            C_terms, b_terms = [*C_terms, -U], [*b_terms, -apply(A, U)]
        job = dataclasses.replace(self, report=False)
        tdX, tdy = run_job(job, *operands[:-2], _total(dX, *C_terms), _total(dy, *b_terms))
        return [_total(dX, tdX, U), tdy]


@functools.partial(jax.jit, static_argnums=0)
def _right_sides(
    job: SensitivityJob, operands: Sequence[Array], answer: Answer, tangents: Sequence[Any]
) -> tuple[Array, ...]:
    """dC and db with dA folded in, and dC again with dμ folded in too."""
    dA, dC, db, *dmu = tangents
    dC = _total(answer.X, dC, None if dA is None else -job.storage.combine(dA, answer.y))
    db = _total(answer.y, db, None if dA is None else -job.storage.apply(dA, answer.X))
    if not dmu or dmu[0] is None:
        return dC, db, dC
    # μ weighs the barrier, whose gradient is −X⁻¹ = −S/μ.
    mu = jnp.where(answer.status == Status.OPTIMAL, operands[3], 1)
    return dC, db, dC - (dmu[0] / mu)[..., None] * answer.S


@functools.partial(jax.jit, static_argnums=0)
def _assemble(
    job: SensitivityJob,
    operands: Sequence[Array],
    answer: Answer,
    tangents: Sequence[Any],
    dC: Array,
    dX: Array,
    dy: Array,
) -> list[Array]:
    space, solved = Space(job.groups), answer.status == Status.OPTIMAL
    dS = space.symmetrise(dC - job.storage.combine(operands[0], dy))
    # At an optimum, the objectives do not feel the solution's own movement.
    db, *dmu = tangents[2:]
    primal = dual = (answer.X * dC).sum(-1) + (0 if db is None else (answer.y * db).sum(-1))
    if dmu:
        # On the central path they do, and differ by nμ.
        primal = primal + (answer.S * dX).sum(-1)
        dual = primal if dmu[0] is None else primal - space.rank * dmu[0]
    vectors = [dX, dy, jnp.where(solved[..., None], dS, 0)]
    return vectors + [jnp.where(solved, objective, 0) for objective in (primal, dual)]


def solution_tangents(
    job: SensitivityJob, operands: Sequence[Array], answer: Answer, tangents: Sequence[Any]
) -> list[Array]:
    """Tangents of X, y, S and both objectives. Operands are A, C, b and perhaps μ."""
    A, C, b, *smoothing = operands
    if all(tangent is None for tangent in tangents):
        return []
    # An unsolved problem's tangents are cut off on the way in as well as out, so that in reverse
    # mode too its NaNs never reach data that it shares.
    dC, db, driving = _right_sides(job, operands, answer, tangents)
    dX, dy = run_job(job, A, C, b, answer.X, answer.S, answer.status, *smoothing, driving, db)
    return _assemble(job, operands, answer, tangents, dC, dX, dy)
