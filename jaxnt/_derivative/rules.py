"""How JAX differentiates a solve: the solution's tangents, from one linear map.

A change of A enters as dC = −dAᵀy and db = −dA(X), and a change of P as db = −dP y. So all that is
needed is the response of X and y to a change of C and b, which sensitivity.py gives. Reverse mode
is JAX's transposition of these rules.
"""

import functools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._cones import Space
from .._linalg import xp
from .._runtime import run_job
from .._solver import Posed, SolveJob, SolveOperands, SolveResults
from .._status import Status
from .sensitivity import (
    Sensitivity,
    SensitivityJob,
    SensitivityOperands,
    has_point,
    quadratic_product,
    sum_present,
)


def _conic(job: SensitivityJob, S: Array) -> Array:
    """The part of S that belongs to the barrier."""
    squares = Space(job.groups).squares("raw")
    return jnp.where(squares, 0, S) if squares.any() else S


@functools.partial(jax.jit, static_argnums=0)
def _right_sides(
    job: SensitivityJob, operands: SolveOperands, answer: SolveResults, tangents: SolveOperands
) -> tuple[Array, ...]:
    """dC and db with dA folded in, and dC again with dμ folded in too."""
    dA, dmu = tangents.A, tangents.smoothing
    dC = sum_present(
        answer.X, tangents.C, None if dA is None else -job.storage.combine(dA, answer.y)
    )
    db = sum_present(answer.y, tangents.b, None if dA is None else -job.storage.apply(dA, answer.X))
    if tangents.P is not None:
        db = db - quadratic_product(tangents.P, answer.y)
    if dmu is None:
        return dC, db, dC
    # μ weighs the barrier, whose gradient is −X⁻¹ = −S/μ.
    mu = jnp.where(has_point(answer.status), operands.smoothing, 1)
    return dC, db, dC - (dmu / mu)[..., None] * _conic(job, answer.S)


@functools.partial(jax.jit, static_argnums=0)
def _assemble(
    job: SensitivityJob,
    operands: SolveOperands,
    answer: SolveResults,
    tangents: SolveOperands,
    dC: Array,
    moved: Sensitivity,
) -> dict[str, Array]:
    """The tangents of all results, given those of X and y."""
    space, solved = Space(job.groups), has_point(answer.status)
    dS = space.symmetrise(dC - job.storage.combine(operands.A, moved.dy))
    # At an optimum, the objectives do not feel the solution's own movement.
    db, dmu = tangents.b, tangents.smoothing
    primal = dual = (answer.X * dC).sum(-1) + (0 if db is None else (answer.y * db).sum(-1))
    if tangents.P is not None:
        primal = dual = primal - (answer.y * quadratic_product(tangents.P, answer.y)).sum(-1) / 2
    if job.smoothed:
        # On the central path they do, and differ by nμ.
        primal = primal + (_conic(job, answer.S) * moved.dX).sum(-1)
        dual = primal
        if dmu is not None:
            # On a face, fewer than n eigenvalues count.
            gap = (_conic(job, answer.S) * answer.X).sum(-1)
            dual = primal - jnp.round(gap / jnp.where(solved, operands.smoothing, 1)) * dmu
    return {
        "X": moved.dX,
        "y": moved.dy,
        "S": jnp.where(solved[..., None], dS, 0),
        "primal_objective": jnp.where(solved, primal, 0),
        "dual_objective": jnp.where(solved, dual, 0),
    }


def solution_tangents(
    job: SensitivityJob, operands: SolveOperands, answer: SolveResults, tangents: SolveOperands
) -> dict[str, Array]:
    """Tangents of X, y, S and both objectives."""
    # The solution depends on no starting point, and its derivative on no history.
    operands, tangents = (x._replace(earlier_X=None, earlier_S=None) for x in (operands, tangents))
    answer = answer._replace(history=None)
    if all(tangent is None for tangent in tangents):
        return {}
    # An unsolved problem's tangents are cut off on the way in as well as out, so that in reverse
    # mode too its NaNs never reach data that it shares.
    dC, db, driving = _right_sides(job, operands, answer, tangents)
    data = operands.A, operands.C, operands.b, operands.P, operands.smoothing
    point = answer.X, answer.y, answer.S, answer.status, answer.posed
    moved = run_job(job, SensitivityOperands(*data, *point, driving, db))
    return _assemble(job, operands, answer, tangents, dC, moved)


@dataclass(frozen=True)
class DifferentiableSolve(SolveJob):
    """A solve, with the rule by which JAX differentiates it."""

    accept_inaccurate: bool  # whether an INACCURATE problem has a derivative

    @property
    def scalars(self) -> tuple[str, ...]:
        # It changes no solve, so one program serves both values.
        return (*super().scalars, "accept_inaccurate")

    def jvp(
        self, operands: SolveOperands, results: SolveResults, tangents: SolveOperands
    ) -> dict[str, Array]:
        job = SensitivityJob(
            self.groups,
            self.storage,
            self.quadratic,
            self.smoothed,
            eps=self.eps,
            is_lmi=self.is_lmi,
        )
        if not self.accept_inaccurate:
            status = xp.where(
                results.status == Status.OPTIMAL, Status.OPTIMAL, Status.NUMERICAL_ERROR
            )
            results = results._replace(status=status.astype(np.int32))
        if results.plain_y is None:
            return solution_tangents(job, operands, results, tangents)
        # Across a face the optimal value has no derivative, and the lift would be its slope.
        side = "X" if self.is_lmi else "S"
        results = results._replace(**{side: results.plain_multiplier, "y": results.plain_y})
        found = solution_tangents(job, operands, results, tangents)
        if not found:
            return found
        # These serve only second derivatives, for which they lack the curvature of a turning face.
        known = xp.where(results.posed == Posed.ON_FACE, np.nan, 1)[..., None]
        y = found["y"] if self.is_lmi else known * found["y"]
        return found | {"plain_multiplier": known * found[side], "plain_y": y}
