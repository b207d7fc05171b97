"""Facial reduction: a problem with no interior point, posed on a face where it has one.

The data can hold the caller's variable, X or else S, to a face of the cone. The other side,
its *multiplier*, then need lie only in the dual of that face, and is free off it. Shapes cannot
change, so the entries off the face stay, in no constraint and at a cost that sends them to zero.

Three sets of coordinates are used: the caller's; those of `reduction`, in the face's units; and the
same rotated, in which the face is a set of entries.
"""

from typing import Any, NamedTuple

from jaxtyping import Array, Float

from .._common import ROUNDINGS
from .._cones import ConeFace, ratio
from .._kkt import Data
from .._linalg import (
    STOCK,
    Mask,
    Multipliers,
    Scalar,
    Vector,
    diagonal_matrix,
    matvec,
    norm,
    select,
    widen,
    xp,
)
from .._settings import SUM_ROUNDING
from .dependence import Constraints, eliminate
from .exposure import Exposure
from .reduction import ReducedConstraints, flush

Triple = tuple[Vector, Multipliers, Vector]


class Face(NamedTuple):
    """A face that the data shows, and the maps between the caller's problem and the one on it."""

    reduction: ReducedConstraints
    exposure: Exposure
    holds_S: Mask  # whether it is S that is held to the face, and not X
    scales: Vector  # the reduction's X is this times the face's
    blur: Any  # how far the rounding of the data can turn the face
    least_X: Constraints  # from b to the least X with A(X) = b
    A: Constraints  # rotated
    combinations: Float[Array, "m m tile"]  # of its rows, that are the constraints on the face
    off_face: Constraints  # from what X leaves of b, to X's free entries. Zero unless `holds_S`.

    @classmethod
    def find(cls, reduction: ReducedConstraints, data: Data, holds_S: Any, eps: Any) -> "Face":
        """`reduction` is that of the data's A, and `eps` the data's rounding unit."""
        C, b, _ = reduction.reduce(data.C, data.b)
        noise = xp.maximum(ROUNDINGS * eps, SUM_ROUNDING)
        holds_S = xp.broadcast_to(holds_S != 0, b.shape[1:])
        exposure = Exposure.find(reduction, C, b, holds_S, noise)
        cone = exposure.cone
        scales = xp.where(holds_S, 1 / cone.units, cone.units)
        # Squares have a meaning only in the caller's units.
        scales = xp.where(widen(cone.space.squares(), C), 1 / reduction.columns[: len(C)], scales)
        A = cone.rotated(reduction.A * scales[:, None])
        rows = 1 / xp.where(norm(A) > 0, norm(A), 1)

        # X's face makes some rows depend on others. S's takes some to solve for X's free entries.
        blur = xp.sqrt(noise)
        found = eliminate(xp.where((cone.inside != holds_S)[:, None], A * rows, 0), blur)
        rest = xp.where(found.picked, 0, found.combinations)
        combinations = select(holds_S, rest, diagonal_matrix(1.0 * found.picked)) * rows[:, None]
        off_face = xp.where(holds_S, found.pseudoinverse * rows, 0)
        least_X = exposure.feasible.least_X / scales[:, None]
        return cls(reduction, exposure, holds_S, scales, blur, least_X, A, combinations, off_face)

    @property
    def cone(self) -> ConeFace:
        return self.exposure.cone

    def _held_first(self, X: Vector, S: Vector) -> tuple[Vector, Vector]:
        """The side that is held and its multiplier, from X and S. Or the reverse."""
        return select(self.holds_S, (S, X), (X, S))

    def _constraints(self, X: Vector) -> Multipliers:
        return matvec(self.reduction.A, self.scales * X, transpose=True)

    def _combined(self, y: Multipliers) -> Vector:
        return self.scales * matvec(self.reduction.A, y)

    def _sides(self, C: Vector, b: Multipliers) -> tuple[Vector, Multipliers]:
        C, b, _ = self.reduction.reduce(C, b)
        return self.scales * C, b

    def _pair(self, X: Vector, S: Vector) -> tuple[Vector, Vector]:
        dim = len(self.A)
        scales = self.reduction.columns[:dim] * self.scales
        return X[:dim] / scales, S[:dim] * scales

    def _padded(self, x: Array) -> Array:
        """Free variables stay too, in no constraint and at no cost."""
        return xp.pad(x, [(0, self.reduction.space.dim - len(x))] + [(0, 0)] * (x.ndim - 1))

    def _on_face(self, C: Vector, b: Multipliers) -> tuple[Vector, Multipliers]:
        C = self.cone.rotated(C)
        C = C - matvec(self.A, matvec(self.off_face, C, transpose=True))
        b = flush(*(matvec(f(self.combinations), f(b), transpose=True) for f in (xp.positive, abs)))
        return self._padded(xp.where(self.cone.inside, C, 0)), b

    def _off_face(self, X: Vector, y: Multipliers, C: Vector, b: Multipliers) -> Triple:
        """The inverse of `_on_face`, for X and y. S follows from them."""
        X = xp.where(self.cone.inside, X[: len(self.A)], 0)
        X = X + matvec(self.off_face, b - matvec(self.A, X, transpose=True))
        fixed_y = matvec(self.off_face, self.cone.rotated(C), transpose=True)
        y = matvec(self.combinations, y) + fixed_y
        return self.cone.rotated(X, back=True), y, C - self._combined(y)

    def _pushed(self, X: Vector, y: Multipliers, torque: Vector) -> tuple[Vector, Multipliers]:
        """With the `torque` taken from the multiplier, which changes no equation."""
        dy = matvec(self.least_X, torque, transpose=True)
        return select(self.holds_S, (X - torque, y), (X, y + dy))

    def _restored(self, X: Vector, y: Multipliers, S: Vector, C: Vector, b: Multipliers) -> Triple:
        return self.reduction.restore(self.scales * X, y, S / self.scales, C, b)

    def reduce(self, data: Data) -> Data:
        """The problem on the face."""
        (space, C, _, b), inside = data, self.cone.inside
        C, b = self._on_face(*self._sides(C, b))
        cost = xp.where(C.any(0), abs(C).max(0), 1)
        C = C + self._padded(xp.where(inside, 0, cost * space.conic.identity(C)))
        A = STOCK.matmul(xp.where(inside[:, None], self.A, 0), self.combinations)
        A = flush(A, norm(self.combinations * norm(self.A)[:, None]))
        return Data(space, C, self._padded(A), b)

    def restore(self, data: Data, X: Vector, y: Multipliers, S: Vector) -> Triple:
        """The caller's point, from one on the face.

        The multiplier is not unique. This one is the gradient of the optimal value, also for a
        change of the fixed entries that turns the face.
        """
        C, b = self._sides(data.C, data.b)
        X, y, left = self._off_face(X, y, C, b)
        X, y = self._pushed(X, y, self.exposure.torque(*self._held_first(X, left)))
        free = xp.where(self.holds_S, 0, self.cone.rotated(C - self._combined(y)))
        S = self.cone.rotated(xp.where(self.cone.inside, S[: len(C)], free), back=True)
        return self._restored(X, y, S, data.C, data.b)

    def point(
        self, reduced: Data, X: Vector, S: Vector, mu: Scalar | None
    ) -> tuple[Vector, Vector]:
        """The caller's X and S as the solution of the `reduced` problem, with the smoothing μ."""
        pair, cost = map(self.cone.rotated, self._pair(X, S)), reduced.C[: len(self.A)]
        idle = xp.where(cost > 0, (0 if mu is None else mu) / cost, 0), cost
        X, S = select(self.cone.inside, tuple(pair), idle)
        return self._padded(X), self._padded(S)

    def contains(self, X: Vector, S: Vector) -> Mask:
        """Whether the caller's point is on the face."""
        held = self.cone.rotated(self._held_first(*self._pair(X, S))[0])
        return self.exposure.exists & (
            norm(xp.where(self.cone.inside, 0, held)) <= self.blur * norm(held)
        )

    def exposing(self, data: Data, X: Vector, S: Vector) -> Triple:
        """The way in which the caller's multiplier can grow at no cost, in that one's own size."""
        _, multiplier = self._held_first(*self._pair(X, S))
        W = self.cone.exposing
        W = W * ratio(xp.where(multiplier.any(0), norm(multiplier), 1), norm(W))
        C, b = xp.zeros_like(data.C), xp.zeros_like(data.b)
        X, y = self._pushed(xp.zeros_like(W), b, -W)
        return self._restored(X, y, W - X, C, b)

    def _turning(
        self, X: Vector, S: Vector, dC: Vector, db: Multipliers
    ) -> tuple[Vector, Vector, Multipliers]:
        """How X moves with the face, and the change that is left if the face stands still."""
        dC, db = self._sides(dC, db)
        change = select(self.holds_S, dC, matvec(self.least_X, db))
        dX, dS = self._held_first(
            *self.exposure.turned(change, *self._held_first(*self._pair(X, S)))
        )
        return dX, dC - dS, db - self._constraints(dX)

    def reduce_change(
        self, X: Vector, S: Vector, dC: Vector, db: Multipliers
    ) -> tuple[Vector, Multipliers]:
        """A change of the caller's data at the caller's X and S, as one of the reduced problem."""
        return self._on_face(*self._turning(X, S, dC, db)[1:])

    def restore_change(
        self, X: Vector, S: Vector, dX: Vector, dy: Multipliers, dC: Vector, db: Multipliers
    ) -> tuple[Vector, Multipliers]:
        """The caller's response to dC and db, from the response to `reduce_change`.

        The multiplier gets the change of its torque, which also keeps the whole map symmetric.
        """
        with_face, *still = self._turning(X, S, dC, db)
        dX, dy, dS = self._off_face(dX, dy, *still)
        U, V = self._held_first(*self._pair(X, S))
        dU = self._held_first(dX, dS)[0]
        dX = dX + with_face
        dV = self._held_first(dX, self._sides(dC, db)[0] - self._combined(dy))[1]
        dX, dy = self._pushed(dX, dy, self.exposure.torque(dU, V) + self.exposure.torque(U, dV))
        return self._restored(dX, dy, dX, dC, db)[:2]
