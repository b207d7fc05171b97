"""The linear map (dC, db) ↦ (dX, dy), from which every derivative comes.

It is the Hessian of the optimal value, so it is its own transpose. It sees a problem and its
solution, and knows of no method.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array

from .._common import EPS, AnyArray
from .._cones import Group, Motion, Space
from .._kkt import Data, Linearisation, Point
from .._linalg import Mask, Multipliers, Scalar, Vector, materialise, norm, xp
from .._presolve import INACTIVE, BadlyScaledRows, ClippedBounds, Presolved
from .._runtime import UNTILED_KERNELS, Effort, Field, run_job
from .._solver import Exactness, Prepared, ProblemJob, finite_part, representable
from .._status import Status
from .error import respond_carefully

# With smoothing every bound pushes, by the reciprocal of its distance.
_INACTIVE_IF_SMOOTHED = 1e8
# Refinement gains about six digits a pass, so a correction this small leaves only rounding.
_ACCURACY = 1e-8
# The quick pass stands if its equations hold to this many times the point's own residual,
_ABOVE_RESIDUAL = 30
# or to this share of their terms.
_SOLVED = 1e-13
# Nearly dependent rows make dy huge. It counts with this weight, or it would hide an error in dX.
_MULTIPLIERS = 1e-3
# Rebuilding a point from X and S adds rounding errors of up to this many times its residual.
_REBUILT = 8
# The `Effort` of the quick pass.
_LENGTH, _TRIPS = 0.4, 6


class SensitivityOperands(NamedTuple):
    A: Field
    C: Field
    b: Field
    P: Field  # only its tangent counts, since A holds its factor
    smoothing: Field
    X: Field
    y: Field
    S: Field
    status: Field
    as_given: Field  # as in `SolveResults`
    dC: Field
    db: Field


class Sensitivity(NamedTuple):
    dX: Field
    dy: Field
    # From a quick pass, 1 where it is unfinished. From an audit, `derivative_residual`.
    doubt: Field


class _Perturbation(NamedTuple):
    """The operands that both passes read, packed."""

    X: Vector
    y: Multipliers
    S: Vector
    smoothing: Scalar | None
    dC: Vector
    db: Multipliers
    solved: Mask


def total(like: Array, *terms: Array | None) -> Array:
    """The sum of the terms that are present, in the shape of `like`."""
    present = [term for term in terms if term is not None]
    return (
        xp.broadcast_to(sum(present[1:], present[0]), like.shape)
        if present
        else xp.zeros_like(like)
    )


def times(P: Array, y: Array) -> Array:
    return xp.einsum("...ij,...j->...i", P, y, precision=lax.Precision.HIGHEST)


def _fitted(presolved: Presolved, X: Vector, S: Vector) -> Point:
    """The normalised point. Its y is fitted twice, since one fit loses digits as m grows."""
    point = Point.plain(*presolved.point(X, S))
    left = presolved.slack * presolved.problem.residuals(point).dual
    return point._replace(y=point.y + presolved.reduction.multipliers(left) / presolved.multiplier)


def _bend(groups: tuple[Group, ...], point: Motion, dX: Array, dS: Array) -> Array:
    """`Space.bend`, for arrays that are laid out as a job's operands are."""
    space = Space(groups, UNTILED_KERNELS)
    conic = space.conic
    vectors = point.x, point.s, point.dx, point.ds, dX, dS
    shape = np.broadcast_shapes(*(v.shape for v in vectors if v is not None))

    def packed(flat: Array) -> Array:
        return space.pack(xp.broadcast_to(flat, shape).reshape(-1, shape[-1]).T)[: conic.dim]

    X, S, tX, tS, dX, dS = jax.tree.map(packed, vectors)
    mu, dmu = jax.tree.map(lambda v: xp.broadcast_to(v, shape[:-1]).ravel(), (point.mu, point.dmu))
    U = conic.bend(Motion(X, S, mu, tX, tS, dmu), dX, dS)
    U = xp.pad(U, ((0, space.dim - conic.dim), (0, 0)))
    return space.unpack(U).T.reshape(shape).astype(X.dtype)


@dataclass(frozen=True)
class SensitivityJob(ProblemJob[SensitivityOperands, Sensitivity]):
    noun = "derivative"

    quadratic: bool
    smoothed: bool
    audit: bool = False  # whether a careful pass also estimates its own error

    @property
    def ranks(self) -> SensitivityOperands:
        P, mu = 2 if self.quadratic else None, 0 if self.smoothed else None
        return SensitivityOperands(
            2, 1, 1, P=P, smoothing=mu, X=1, y=1, S=1, status=0, as_given=0, dC=1, db=1
        )

    def results(self, m: int, dtype: DTypeLike) -> Sensitivity:
        return Sensitivity(*(jax.ShapeDtypeStruct(s, dtype) for s in [(self.raw,), (m,), ()]))

    @property
    def settings(self) -> tuple[str, ...]:
        return super().settings + (("audit",) if self.careful else ())

    @property
    def effort(self) -> Effort:
        return self._effort(_LENGTH, _TRIPS)

    @property
    def rescue(self) -> "SensitivityJob | None":
        return None if self.careful else self.made_careful()

    def unfinished(self, results: Sensitivity) -> AnyArray:
        return results.doubt > 0

    def run(self, prepared: Prepared, operands: SensitivityOperands) -> Sensitivity:
        space, solved = prepared.space, operands.status == Status.OPTIMAL
        X, y, S, dC, db = (
            xp.where(solved, v, 0)
            for v in (operands.X, operands.y, operands.S, operands.dC, operands.db)
        )
        smoothing = finite_part(operands.smoothing)[0] if self.smoothed else None
        request = _Perturbation(
            space.pack(X), y, space.pack(S), smoothing, space.pack(dC), db, solved
        )
        dX, dy, doubt = (self._careful if self.careful else self._quick)(
            prepared, operands, request
        )
        kept = solved
        if self.careful:
            # Where there is no derivative, an overflow must not spread to data that is shared.
            response, change = (
                representable(xp.concatenate(pair), self.eps).all(0)
                for pair in ((dX, dy), (dC, db))
            )
            kept, doubt = solved & (response | ~change), xp.where(response, doubt, np.inf)
        dX, dy = (xp.where(kept, v, 0) for v in (space.unpack(dX), dy))
        return Sensitivity(dX, dy, xp.where(solved, doubt, np.inf if self.careful else 0))

    @property
    def _inactive(self) -> float:
        return _INACTIVE_IF_SMOOTHED if self.smoothed else INACTIVE

    def _quick(
        self, prepared: Prepared, operands: SensitivityOperands, request: _Perturbation
    ) -> Sensitivity:
        if not self.can_have_bounds:
            data, valid = self.data(prepared, operands.C, operands.b)
            return self._respond(prepared, data, valid & ~operands.as_given, request)
        (bounds, valid), change = (
            self.any_bounds(prepared, operands.C, operands.b),
            (request.dC, request.db),
        )
        # With smoothing every bound pushes, so none may be moved.
        factor = np.inf if self.smoothed else INACTIVE
        clipped = ClippedBounds.build(bounds, bounds.sizes(request.X, request.y), factor)
        X, y, S = clipped.without_multipliers(request.X, request.y, request.S)
        X, S = clipped.slacks(clipped.near, X, y, S)
        dC, db = bounds.reduce_change(clipped.moved, *change)
        valid = (
            valid
            & ~clipped.near.inactive(X, y, self._inactive).any()
            & ~BadlyScaledRows.find(bounds.data).any()
        )
        moved = request._replace(X=X, y=y, S=S, dC=dC, db=db)
        dX, dy, doubt = self._respond(prepared, clipped.data, valid & ~operands.as_given, moved)
        return Sensitivity(*bounds.restore_change(clipped.moved, dX, dy, *change), doubt)

    def _respond(
        self, prepared: Prepared, data: Data, valid: Mask, request: _Perturbation
    ) -> Sensitivity:
        assert prepared.reduction is not None
        presolved = Presolved.build(prepared.reduction, data.C, data.b, self.eps)
        problem, point = presolved.problem, _fitted(presolved, request.X, request.S)
        mu = None if request.smoothing is None else presolved.mu(request.smoothing)
        Z = materialise(point.X - point.S)
        frame = problem.space.eigen_frame(Z, mu=mu)
        # An interior point has small residuals too, so they are taken after the split.
        X, S = problem.space.split(frame, Z, mu)
        exactness = Exactness.of(problem, frame, Z, problem.residuals(point._replace(X=X, S=S)), mu)
        rebuilt = exactness._replace(residual=exactness.residual / _REBUILT)
        # At a kink the careful pass too would only pick a side, and beside structure it is dear.
        exact = rebuilt.strict | rebuilt.exact & (problem.A.assembly is not None)
        exact = exact & valid

        R, r = presolved.data(request.dC, request.db)
        system = Linearisation.build(problem, frame, mu)
        dX, dy, defect = system.solve(r, R, request.solved & exact, _ACCURACY)
        terms = norm(xp.concatenate([dX, _MULTIPLIERS * dy, R, r]))
        finished = exact & (defect <= (_SOLVED + _ABOVE_RESIDUAL * exactness.residual) * terms)
        dX, dy, _ = presolved.restore(dX, dy, dX, request.dC, request.db)
        return Sensitivity(dX, dy, xp.where(finished, 0.0, 1.0))

    def _careful(
        self, prepared: Prepared, operands: SensitivityOperands, request: _Perturbation
    ) -> Sensitivity:
        bounds, _ = self.bounds(prepared, operands.C, operands.b)
        eps = xp.where(operands.as_given, EPS, self.eps)
        out = bounds.inactive(request.X, request.y, self._inactive)
        data, spare = bounds.without(out), bounds.spare(out)
        scaled_rows = BadlyScaledRows.find(bounds.data).without(spare)
        presolved = scaled_rows.presolve(data, eps, self.storage.held)
        X, S = xp.where(spare, 0, request.X), xp.where(spare, data.C, request.S)
        mu = None if request.smoothing is None else presolved.mu(request.smoothing)
        point = _fitted(presolved, X, S)
        change = bounds.reduce_change(out, request.dC, request.db)
        dX, dy, doubt = respond_carefully(presolved, point, mu, change, request.solved, self.audit)
        return Sensitivity(*bounds.restore_change(out, dX, dy, request.dC, request.db), doubt)

    def transpose(self, operands: SensitivityOperands, cotangents: Sensitivity) -> dict[str, Array]:
        found = run_job(self, operands._replace(dC=cotangents.dX, db=cotangents.dy))
        return {"dC": found.dX, "db": found.dy}

    def jvp(
        self, operands: SensitivityOperands, results: Sensitivity, tangents: SensitivityOperands
    ) -> dict[str, Array]:
        """Second derivatives of the solution: the same equations, differentiated once more."""
        A, tA, dX, dy = operands.A, tangents.A, results.dX, results.dy
        apply, combine = self.storage.apply, self.storage.combine
        dS = operands.dC - combine(A, dy)
        U = None
        if tangents.X is not None or tangents.S is not None:
            point = (
                getattr(v, name) for v in (operands, tangents) for name in ("X", "S", "smoothing")
            )
            U = _bend(self.groups, Motion(*point), dX, dS)
        C_terms, b_terms = [tangents.dC], [tangents.db]
        if tA is not None:
            C_terms, b_terms = [*C_terms, -combine(tA, dy)], [*b_terms, -apply(tA, dX)]
        if tangents.P is not None:
            b_terms = [*b_terms, -times(tangents.P, dy)]
        if U is not None:
            U = xp.where(operands.status[..., None] == Status.OPTIMAL, U, 0)
            C_terms, b_terms = [*C_terms, -U], [*b_terms, -apply(A, U)]
        sides = operands._replace(dC=total(dX, *C_terms), db=total(dy, *b_terms))
        found = run_job(self, sides)
        return {"dX": total(dX, found.dX, U), "dy": found.dy}
