"""Far bounds, brought nearer.

Leaving a bound out changes A, and so all the work that a batch shares. Bringing it nearer changes
only C or b. An optimum that stays well inside such a bound is an optimum of the given problem too,
with the same derivative.
"""

from typing import NamedTuple

from .._kkt import Data
from .._linalg import Mask, Multipliers, Vector, matvec, xp
from .bounds import Bounds, Sides

# A bound is put at this many times the size that the solution is expected to have.
_ROOM = 100
# It holds nothing back if it is this many times further than the solution.
_CLEAR = 2


class ClippedBounds(NamedTuple):
    given: Bounds
    near: Bounds
    moved: Sides

    @classmethod
    def build(cls, given: Bounds, sizes: Sides, factor: float) -> "ClippedBounds":
        """Move the bounds that are `factor` times beyond these sizes of y and X, if not 0."""

        def side(datum: Vector, distance: Vector, span: Vector, size: Vector) -> tuple[Vector, ...]:
            moved = (distance > factor * size) & (size > 0)
            datum = datum * xp.where(moved & (span > 0), _ROOM * size / span, 1)
            return datum, xp.where(moved, _ROOM * size, distance), moved

        data = given.data
        sides = map(side, (data.C, data.b), given.distances, given.spans, sizes)
        (C, b), distances, moved = zip(*sides, strict=True)
        near = given._replace(data=data._replace(C=C, b=b), distances=Sides(*distances))
        return cls(given, near, Sides(*moved))

    @property
    def data(self) -> Data:
        return self.near.data

    def without_multipliers(
        self, X: Vector, y: Multipliers, S: Vector
    ) -> tuple[Vector, Multipliers, Vector]:
        """A point with no multipliers for the bounds that were moved."""
        entries, rows = self.moved
        slacks = self.given.slack_entries(rows)
        return xp.where(entries, 0, X), xp.where(rows, 0, y), xp.where(slacks, 0, S)

    def holds_back(self, X: Vector, y: Multipliers) -> Mask:
        """Whether a bound that was moved is near this point."""
        clear = self.near.inactive(X, y, _CLEAR)
        return Sides(*(moved & ~far for moved, far in zip(self.moved, clear, strict=True))).any()

    def slacks(self, bounds: Bounds, X: Vector, y: Multipliers, S: Vector) -> tuple[Vector, Vector]:
        """X and S with the slacks that the moved bounds have in `bounds`: `given`, or `near`."""
        (_, C, A, b), (entries, rows) = bounds.data, self.moved
        X = xp.where(bounds.slack_entries(rows), bounds.slack_values(self.moved, X, b), X)
        return X, xp.where(entries, C - matvec(A, y), S)
