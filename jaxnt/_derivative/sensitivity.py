"""The linear map (dC, db) ↦ (dX, dy), from which every derivative comes.

It is the Hessian of the optimal value, so it is its own transpose. It sees a problem and its
solution, and knows of no method. Its steps mirror those of the solve:

    1. presolve    put the problem, its solution and the change into the solver's units
    2. linearise   the optimality conditions, in the eigenbasis of X − S     _kkt/linearisation.py
    3. solve       with regularisation and iterative refinement
    4. check       that the point was exact and that the equations hold
    5. fallback    polish again and solve to the end, for the few that fail  fallback.py
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array

from .._common import EPS
from .._cones import Group, Motion, Space
from .._kkt import Data, Linearisation, Point
from .._linalg import Mask, Multipliers, Scalar, Vector, materialise, norm, select, xp
from .._presolve import INACTIVE, BadlyScaledRows, ClippedBounds, Face, Presolved
from .._runtime import UNTILED_KERNELS, Effort, Field, run_job
from .._solver import (
    Exactness,
    Posed,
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
from .._status import Status, is_solved
from .fallback import Response, respond
from .linear import allowed_defect
from .missing import require_converged

# Refinement gains about six digits a pass, so a correction this small leaves only rounding.
_ACCURACY = 1e-8
# With smoothing every bound pushes, by the reciprocal of its distance.
_INACTIVE_IF_SMOOTHED = 1e8
# Rebuilding a point from X and S adds rounding errors of up to this many times its residual.
_REBUILT = 8
# The `Effort` of the first pass.
_LENGTH, _LOOP_STEPS = 0.4, 6


class SensitivityOperands(NamedTuple):
    """A problem, its solution, and a change of C and b."""

    A: Field
    C: Field
    b: Field
    P: Field  # only its tangent counts, since A holds its factor
    smoothing: Field
    X: Field
    y: Field
    S: Field
    status: Field
    posed: Field  # as in `SolveResults`
    dC: Field
    db: Field


class Sensitivity(NamedTuple):
    """How X and y respond to that change."""

    dX: Field
    dy: Field
    error_estimate: (
        Field  # with `SensitivityJob.estimates_error`, what `derivative_residual` reports
    )
    flags: Field  # from the first pass, a bit for each `Reason`


class _Perturbation(NamedTuple):
    """A solution and a change of its data, packed."""

    X: Vector
    y: Multipliers
    S: Vector
    smoothing: Scalar | None
    dC: Vector
    db: Multipliers
    solved: Mask


def has_point(status: Array) -> Mask:
    """Which problems are differentiated. An INACCURATE one gets here only if it is accepted."""
    return is_solved(status, accept_inaccurate=True)


def sum_present(like: Array, *terms: Array | None) -> Array:
    """The sum of the terms that are present, in the shape of `like`."""
    present = [term for term in terms if term is not None]
    return (
        xp.broadcast_to(sum(present[1:], present[0]), like.shape)
        if present
        else xp.zeros_like(like)
    )


def quadratic_product(P: Array, y: Array) -> Array:
    return xp.einsum("...ij,...j->...i", P, y, precision=lax.Precision.HIGHEST)


def _fitted(presolved: Presolved, X: Vector, y: Multipliers, S: Vector) -> Point:
    """The normalised point, with the given y or one fitted to S, whichever is the more exact.

    The given one is wrong if it uses rows that this presolve has dropped. A fit is made twice,
    since one loses digits as m grows.
    """
    problem, reduction = presolved.problem, presolved.reduction
    point = Point.plain(*presolved.point(X, S))
    left = presolved.slack * problem.residuals(point).dual
    fitted = point._replace(y=point.y + reduction.multipliers(left) / presolved.multiplier)
    given = point._replace(
        y=xp.where(problem.dropped, 0, y / (reduction.rows * presolved.multiplier))
    )
    own, other = (norm(problem.residuals(x).dual) for x in (given, fitted))
    return fitted._replace(y=xp.where(own < other, given.y, fitted.y))


def _second_derivative(groups: tuple[Group, ...], point: Motion, dX: Array, dS: Array) -> Array:
    """`Space.second_derivative`, for arrays that are laid out as a job's operands are."""
    space = Space(groups, UNTILED_KERNELS)
    conic = space.conic
    vectors = point.x, point.s, point.dx, point.ds, dX, dS
    shape = np.broadcast_shapes(*(v.shape for v in vectors if v is not None))

    def packed(flat: Array) -> Array:
        return space.pack(xp.broadcast_to(flat, shape).reshape(-1, shape[-1]).T)[: conic.dim]

    X, S, tX, tS, dX, dS = jax.tree.map(packed, vectors)
    mu, dmu = jax.tree.map(lambda v: xp.broadcast_to(v, shape[:-1]).ravel(), (point.mu, point.dmu))
    U = conic.second_derivative(Motion(X, S, mu, tX, tS, dmu), dX, dS)
    U = xp.pad(U, ((0, space.dim - conic.dim), (0, 0)))
    return space.unpack(U).T.reshape(shape).astype(X.dtype)


@dataclass(frozen=True)
class SensitivityJob(ProblemJob[SensitivityOperands, Sensitivity]):
    """The linear map, as a job for the runtime.

    A problem that was not solved gives zeros, and one whose derivative was not found gives NaN.
    """

    noun = "derivative"

    quadratic: bool
    smoothed: bool
    estimates_error: bool = False  # only the fallback can

    @property
    def ranks(self) -> SensitivityOperands:
        P, mu = 2 if self.quadratic else None, 0 if self.smoothed else None
        return SensitivityOperands(
            2, 1, 1, P=P, smoothing=mu, X=1, y=1, S=1, status=0, posed=0, dC=1, db=1
        )

    def results(self, m: int, dtype: DTypeLike) -> Sensitivity:
        reals = (jax.ShapeDtypeStruct(shape, dtype) for shape in [(self.raw,), (m,), ()])
        return Sensitivity(*reals, flags=jax.ShapeDtypeStruct((), np.int32))

    @property
    def scalars(self) -> tuple[str, ...]:
        return super().scalars + (("estimates_error",) if self.is_fallback else ())

    @property
    def effort(self) -> Effort:
        return self._effort(_LENGTH, _LOOP_STEPS)

    def run(self, prepared: Prepared, operands: SensitivityOperands) -> Sensitivity:
        space, solved = prepared.space, has_point(operands.status)
        X, y, S, dC, db = (
            xp.where(solved, v, 0)
            for v in (operands.X, operands.y, operands.S, operands.dC, operands.db)
        )
        smoothing = finite_part(operands.smoothing)[0] if self.smoothed else None
        at = _Perturbation(space.pack(X), y, space.pack(S), smoothing, space.pack(dC), db, solved)
        error_estimate = xp.zeros_like(y[0])
        flags = xp.zeros(solved.shape, np.int32)
        converged = solved
        if self.is_fallback:
            found = self._fall_back(prepared, operands, at)
            dX, dy, optimal = found.dX, found.dy, operands.status == Status.OPTIMAL
            # Who accepts an INACCURATE point accepts its derivative's error too.
            converged = found.converged & (found.accurate | ~optimal)
            flags = self.referred(~(converged & found.regular))
            converged = converged & representable(xp.concatenate([dX, dy]), self.eps).all(0)
            error_estimate = xp.where(optimal & found.converged, found.error_estimate, np.inf)
        else:
            dX, dy, flags = self._run_first(prepared, operands, at)
        # A problem that is masked out of the loss has no change, and gives zeros whatever it is.
        needed = (xp.concatenate([dC, db]) != 0).any(0)
        dX, dy = (xp.where(converged, v, np.nan) for v in (space.unpack(dX), dy))
        dX, dy = (xp.where(needed, v, 0) for v in (dX, dy))
        return Sensitivity(dX, dy, error_estimate, xp.where(needed, flags, 0))

    @property
    def _inactive(self) -> float:
        return _INACTIVE_IF_SMOOTHED if self.smoothed else INACTIVE

    def _run_first(
        self, prepared: Prepared, operands: SensitivityOperands, at: _Perturbation
    ) -> tuple[Vector, Multipliers, Array]:
        """`_first_pass`, with far bounds clipped as they were in the solve."""
        reasons = {Reason.NOISE: operands.posed == Posed.AS_GIVEN}
        if not self.can_have_bounds:
            data, valid = packed_data(prepared, operands.C, operands.b)
            return self._first_pass(prepared, data, at, reasons | {Reason.UNSOLVED: ~valid})
        bounds, valid = bounded_or_huge_data(prepared, operands.C, operands.b)
        # With smoothing every bound pushes, so none may be moved.
        factor = np.inf if self.smoothed else INACTIVE
        clipped = ClippedBounds.build(bounds, bounds.sizes(at.X, at.y), factor)
        X, y, S = clipped.without_multipliers(at.X, at.y, at.S)
        X, S = clipped.slacks(clipped.near, X, y, S)
        dC, db = bounds.reduce_change(clipped.moved, at.dC, at.db)
        reasons = reasons | {
            Reason.UNSOLVED: ~valid,
            Reason.FAR_BOUNDS: clipped.near.inactive(X, y, self._inactive).any(),
            Reason.SCALED_ROWS: BadlyScaledRows.find(bounds.data).any(),
        }
        moved = at._replace(X=X, y=y, S=S, dC=dC, db=db)
        dX, dy, flags = self._first_pass(prepared, clipped.data, moved, reasons)
        return *bounds.restore_change(clipped.moved, dX, dy, at.dC, at.db), flags

    def _first_pass(
        self, prepared: Prepared, data: Data, at: _Perturbation, reasons: dict[Reason, Mask]
    ) -> tuple[Vector, Multipliers, Array]:
        """dX, dy and the flags, given the `reasons` for a fallback that are known already."""
        # 1. Presolve.
        assert prepared.reduction is not None
        presolved = Presolved.build(prepared.reduction, data.C, data.b, self.eps, self.settings)
        problem, point = presolved.problem, _fitted(presolved, at.X, at.y, at.S)
        mu = None if at.smoothing is None else presolved.mu(at.smoothing)
        R, r = presolved.data(at.dC, at.db)

        # 2. Linearise.
        Z = materialise(point.X - point.S)
        frame = problem.space.eigen_frame(Z, mu=mu)
        system = Linearisation.build(problem, frame, mu)
        # An interior point has small residuals too, so they are taken after the split.
        X, S = problem.space.split(frame, Z, mu)
        exactness = Exactness.of(problem, frame, Z, problem.residuals(point._replace(X=X, S=S)), mu)
        rebuilt = exactness._replace(residual=exactness.residual / _REBUILT)
        # At a weakly active constraint the fallback too would only pick a side, and beside sparse
        # constraints it is dear.
        exact = rebuilt.strict | rebuilt.exact & (problem.A.assembly is not None)
        flags = as_flags(reasons | {Reason.UNPOLISHED: ~exact})

        # 3. Solve.
        dX, dy, defect = system.solve(r, R, at.solved & (flags == 0), _ACCURACY)

        # 4. Check, and 5. flag for the fallback. Nearly dependent rows make dy huge, and among the
        # terms it would hide an error in dX.
        holds = defect <= allowed_defect(exactness.residual) * norm(xp.concatenate([dX, R, r]))
        flags = flags | as_flags({Reason.ILL_CONDITIONED: (flags == 0) & ~holds})
        dX, dy, _ = presolved.restore(dX, dy, dX, at.dC, at.db)
        return dX, dy, flags

    def _fall_back(
        self, prepared: Prepared, operands: SensitivityOperands, at: _Perturbation
    ) -> Response:
        """What `respond` gives, on the problem without the bounds that are far from active."""
        bounds, _ = bounded_data(prepared, operands.C, operands.b)
        eps = xp.where(operands.posed == Posed.AS_GIVEN, EPS, self.eps)
        omitted = bounds.inactive(at.X, at.y, self._inactive)
        data, unused = bounds.without(omitted), bounds.unused(omitted)
        X, S = xp.where(unused, 0, at.X), xp.where(unused, data.C, at.S)
        dC, db = bounds.reduce_change(omitted, at.dC, at.db)
        redo = self._respond_on_face if self.finds_faces else self._respond
        found = redo(data, at._replace(X=X, S=S, dC=dC, db=db), eps)
        dX, dy = bounds.restore_change(omitted, found.dX, found.dy, at.dC, at.db)
        return found._replace(dX=dX, dy=dy)

    def _respond(self, data: Data, at: _Perturbation, eps: Scalar) -> Response:
        presolved = BadlyScaledRows.find(data).presolve(data, eps, self.presolver)
        presolved = presolved.balanced(*presolved.point(at.X, at.S)[::2])
        point = _fitted(presolved, at.X, at.y, at.S)
        mu = None if at.smoothing is None else presolved.mu(at.smoothing)
        return respond(presolved, point, mu, (at.dC, at.db), at.solved, self.estimates_error)

    def _respond_on_face(self, data: Data, at: _Perturbation, eps: Scalar) -> Response:
        """`_respond`, on the face that the data shows if the solution lies on one."""
        face = Face.find(self.presolver.reduce(data.space, data.A, eps), data, self.is_lmi, eps)
        on_face, reduced = face.contains(at.X, at.S), face.reduce(data)
        X, S = face.point(reduced, at.X, at.S, at.smoothing)
        dC, db = face.reduce_change(at.X, at.S, at.dC, at.db)
        posed = select(on_face, at._replace(X=X, S=S, dC=dC, db=db), at)
        found = self._respond(select(on_face, reduced, data), posed, eps)
        restored = face.restore_change(at.X, at.S, found.dX, found.dy, at.dC, at.db)
        dX, dy = select(on_face, restored, (found.dX, found.dy))
        return found._replace(dX=dX, dy=dy)

    def transpose(self, operands: SensitivityOperands, cotangents: Sensitivity) -> dict[str, Array]:
        """The map is symmetric, so reverse mode runs the same job."""
        found = run_job(self, operands._replace(dC=cotangents.dX, db=cotangents.dy))
        require_converged(found.dy, (cotangents.dX, cotangents.dy), operands.status)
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
            point = operands.X, operands.S, operands.smoothing
            motion = Motion(*point, tangents.X, tangents.S, tangents.smoothing)
            U = _second_derivative(self.groups, motion, dX, dS)
        C_terms, b_terms = [tangents.dC], [tangents.db]
        if tA is not None:
            C_terms = [*C_terms, -combine(tA, dy)]
            b_terms = [*b_terms, -apply(tA, dX)]
        if tangents.P is not None:
            b_terms = [*b_terms, -quadratic_product(tangents.P, dy)]
        if U is not None:
            U = xp.where(has_point(operands.status)[..., None], U, 0)
            C_terms, b_terms = [*C_terms, -U], [*b_terms, -apply(A, U)]
        sides = operands._replace(dC=sum_present(dX, *C_terms), db=sum_present(dy, *b_terms))
        # On a face U would be wrong. A point of NaN makes these derivatives count as not found.
        X = xp.where((operands.posed == Posed.ON_FACE)[..., None], np.nan, operands.X)
        found = run_job(self, sides._replace(X=X))
        return {"dX": sum_present(dX, found.dX, U), "dy": found.dy}
