"""Which face of the cone the data holds X, or else S, to."""

from typing import Any, NamedTuple

from jaxtyping import Array

from .._cones import ConeFace, ratio, semidefinite
from .._linalg import Mask, Multipliers, Scalar, Vector, dot, matvec, norm, sums, widen, xp
from .._settings import DEPENDENT, SUM_ROUNDING
from .dependence import Constraints, eliminate
from .reduction import ReducedConstraints, flush


class _Feasible(NamedTuple):
    """What all feasible points of the side that is held have in common, in `reduction`'s units."""

    basis: Constraints  # orthonormal, for the span of the constraints
    least_X: Constraints  # from b to the least X with A(X) = b
    counted: Array  # all entries of X, or those of S's matrices
    holds_S: Mask

    @classmethod
    def find(cls, reduction: ReducedConstraints, holds_S: Mask) -> "_Feasible":
        counted = ~holds_S | reduction.space.conic.matrices[:, None]
        rows = eliminate(reduction.A * counted[:, None], DEPENDENT)
        least_X = flush(rows.pseudoinverse, abs(rows.pseudoinverse).max(1, keepdims=True))
        return cls(xp.where(rows.picked, rows.remainders, 0), least_X, counted, holds_S)

    @property
    def fixed(self) -> Array:
        """An entry of X is fixed if the constraints span it, and one of S if none has it."""
        spanned = sums(self.basis, self.basis, axis=1)
        return xp.where(self.holds_S, spanned == 0, spanned > 1 - SUM_ROUNDING)

    def common(self, v: Vector) -> Vector:
        """The part of v whose inner product is the same with each of those points."""
        in_span = matvec(self.basis, matvec(self.basis, v, transpose=True))
        return xp.where(self.holds_S, self.counted * (v - in_span), in_span)

    def orthogonal(self, v: Vector, point: Vector) -> Vector:
        """The part of v that is orthogonal to them all, given what they have in `common`."""
        return self.common(v) - ratio(dot(point, v), dot(point, point)) * point


class Exposure(NamedTuple):
    """The face that the data shows."""

    cone: ConeFace
    exists: Mask  # whether it is smaller than the cone
    feasible: _Feasible
    point: Vector  # the part that all feasible points have in common
    weight: Scalar  # minus its multiple in the matrix that exposes the face

    @classmethod
    def find(
        cls, reduction: ReducedConstraints, C: Vector, b: Multipliers, holds_S: Mask, noise: Any
    ) -> "Exposure":
        space, A, feasible = reduction.space.conic, reduction.A, _Feasible.find(reduction, holds_S)
        X = flush(matvec(feasible.least_X, b), matvec(abs(feasible.least_X), abs(b)))
        U = xp.where(holds_S, C, X)
        point = flush(feasible.common(U), norm(feasible.counted * U))

        # Of all combinations of constraints whose right side is zero, one is nearest to the
        # identity. It shows a face that no single row does, as when a partial trace is pure.
        identity = xp.broadcast_to(widen(space.matrices, C) * space.identity(C), C.shape)
        nearest = feasible.orthogonal(identity, point)
        nearest = xp.where(norm(nearest) > xp.sqrt(noise), flush(nearest, 1), 0)
        zero_rows = A * (xp.sign(sums(A * space.identity(A))) * ((b == 0) & ~holds_S))
        candidates = xp.concatenate([zero_rows, nearest[:, None]], 1)
        exposes = semidefinite(space, candidates, noise)
        cone = ConeFace.find(space, feasible.fixed, U, matvec(candidates, 1.0 * exposes), noise)
        counts = exposes[-1] & nearest.any(0) & point.any(0)
        weight = xp.where(counts, dot(point, identity) / dot(point, point), 0)

        # `fixed` resolves only half the digits of an entry's distance from the span.
        W = cone.exposing / cone.units
        is_sound = norm(W - feasible.common(W)) <= DEPENDENT * norm(W)
        return cls(cone, is_sound & ~cone.inside.all(0), feasible, point, weight)

    def _swayed(self, change: Vector) -> Vector:
        """How the `nearest` combination follows a change of the points. It is a symmetric map."""
        units = self.cone.units
        return -self.weight * units * self.feasible.orthogonal(units * change, self.point)

    def turned(self, change: Vector, U: Vector, V: Vector) -> tuple[Vector, Vector]:
        """As in `ConeFace`, if all feasible points `change`. `torque` is for the same change."""
        return self.cone.turned((change, self._swayed(change)), U, V)

    def torque(self, U: Vector, V: Vector) -> Vector:
        in_entries, in_W = self.cone.torque(U, V)
        return in_entries + self._swayed(in_W)
