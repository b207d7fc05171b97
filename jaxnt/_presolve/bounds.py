"""Bounds that lie far from everything else, up to infinitely far.

Such a bound would set the scale of the whole problem, and leave no digits for the rest. So it is
clipped or left out, and checked afterwards: an answer that keeps it answers the whole problem.

A bound on y is a block of C that lies inside its cone. A bound on X is a constraint with a slack
variable of its own. Either way the origin keeps it, and its *distance* is how far from there it is.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool

from .._cones import Coordinates, Space, Symmetric
from .._kkt import Data
from .._linalg import (
    AnyMatrix,
    Mask,
    Multipliers,
    Scalar,
    Vector,
    cond,
    dot,
    entrywise,
    in_lockstep,
    materialise,
    matvec,
    maxima,
    norm,
    row_norms,
    sums,
    widen,
    xp,
    zeroed,
)
from .._settings import FAR
from .equilibration import SIMILAR

# A bound this many times further than the solution has cost the rest too many digits.
INACTIVE = 1e4
# Beside a variable this many times larger, the others' share of the gap is near the tolerance.
_OUTLYING = 1e6
# The slack that stands for an infinite one, since results are finite. It fits float32.
_INFINITE_SLACK = 1e30


class Sides(NamedTuple):
    """A pair of arrays, shaped like C and like b: for the bounds on y, and for those on X."""

    entries: Array
    rows: Array

    def any(self) -> Mask:
        return self.entries.any(0) | self.rows.any(0)


def _held(A: AnyMatrix) -> AnyMatrix:
    """1 where A is not 0. On slacks, which are in one row each, it only moves numbers about."""
    return abs(entrywise(xp.sign, A))


def _last(held: AnyMatrix, numbers: Vector) -> Multipliers:
    """The largest number that each row holds. Of several slacks in a row, that one will do."""

    def largest() -> Multipliers:
        return maxima(held * numbers[:, None])

    if in_lockstep():
        return largest()
    # Rows seldom have several, and a sum is a plain product.
    sum_, count = (
        matvec(held, materialise(v), transpose=True) for v in (numbers, xp.sign(numbers))
    )
    return cond((count > 1).any(), largest, lambda: sum_)


def _depth(kind: Coordinates, C: Array) -> Array:
    """For a symmetric cone, a lower bound on the least eigenvalue. No other makes a bound."""
    if not isinstance(kind, Symmetric) or not kind.degree:
        return xp.zeros_like(C[0])
    identity = kind.identity(C)
    mean = (C * identity).sum(0) / (identity**2).sum()
    return mean - xp.sqrt(materialise((C - mean * identity) ** 2).sum(0))


def _violation(space: Space, S: Vector) -> Vector:
    def violation(kind: Coordinates, s: Array) -> Array:
        if not isinstance(kind, Symmetric):
            return xp.zeros_like(s[0])
        return kind.violation(space.kernels, s, xp.zeros_like(s[0]))

    return space.blockwise(violation, S)


def _units(data: Data, depths: Vector) -> tuple[Multipliers, Vector]:
    """What to multiply y by to measure it, and then the length of each block's constraints.

    The lengths of A's columns undo the caller's choice of units, but one large row distorts them.
    So they count only if they bring the bounds much nearer to each other.
    """
    space, _, A, _ = data
    columns = norm(A)
    mean = xp.log(xp.where(columns > 0, columns, 1)).sum(0) / xp.maximum((columns > 0).sum(0), 1)
    units = xp.where(columns > 0, columns / xp.exp(mean), 1)
    given, scaled = (space.block_norms(row_norms(x)) for x in (A, A * (1 / units)))

    def spread(lengths: Vector) -> Scalar:
        is_bound = (depths > 0) & (lengths > 0)
        nearest = xp.where(is_bound, depths / lengths, np.inf).min(0)
        return xp.where(is_bound, depths / lengths, 0).max(0) / nearest

    is_more_even = SIMILAR * spread(scaled) < spread(given)
    return xp.where(is_more_even, units, 1), xp.where(is_more_even, scaled, given)


class Bounds(NamedTuple):
    """A problem, and how far from the origin each of its bounds lies."""

    data: Data  # with ±1 in the place of each infinite bound
    distances: Sides  # zero for what is no bound
    spans: Sides  # the distances in `data`
    slacks: Vector | None  # at the slack of each bound on X, the reciprocal of its coefficient
    scales: Sides  # the sizes of y and of X that the rest of the data suggests
    units: Multipliers  # the size of y is that of its product with these

    @classmethod
    def find(cls, data: Data, infinite: Sides) -> "Bounds":
        """`infinite` marks the numbers in C and b whose signs stand for infinities."""
        space, C, A, b = data
        # Bounds on y: blocks of C that lie inside their cone.
        depths = space.blockwise(_depth, C)
        units, lengths = _units(data, depths)
        depths = xp.where((depths > 0) & (lengths > 0), depths / lengths, 0)
        half_lines = widen(space.half_lines, C)
        entries = xp.where(infinite.entries & half_lines & (C > 0), np.inf, depths)
        y_scale = xp.where((entries == 0) & (lengths > 0), space.block_norms(C) / lengths, 0)

        # Bounds on X: rows with a slack whose coefficient has the sign of b.
        slacks = None
        rows = xp.zeros_like(b)
        spans = xp.zeros_like(b)
        lengths = norm(A)
        if space.half_lines.any():
            held, own = materialise(_held(A)), sums(A, axis=1)
            fits = data.slacks & (own * matvec(held, b) > 0)
            numbers = materialise(xp.where(fits, widen(1.0 + np.arange(len(C)), C), 0))
            last = _last(held, numbers)
            fits = fits & (numbers == matvec(held, materialise(last)))
            slacks = materialise(xp.where(fits, 1 / own, 0))
            lengths = xp.sqrt(matvec(materialise(A * A), materialise(1.0 - fits), transpose=True))
            spans = xp.where((last > 0) & (lengths > 0), abs(b) / lengths, 0)
            rows = xp.where((last > 0) & infinite.rows, np.inf, spans)
        X_scale = xp.where((rows == 0) & (lengths > 0), abs(b) / lengths, 0)
        scales = Sides(y_scale.max(0), X_scale.max(0))
        return cls(data, Sides(entries, rows), Sides(depths, spans), slacks, scales, units)

    @property
    def _nearest(self) -> Sides:
        return Sides(*(xp.where(d > 0, d, np.inf).min(0) for d in self.distances))

    @property
    def expected(self) -> Sides:
        """The sizes of y and X that are ordinary: the `scales`, but at least 1.

        Where bounds are the only data, as costs in dollars can be, the nearest sets the units. That
        holds up to where a point `INACTIVE` times larger would be an outlier beside 1.
        """

        def side(scale: Scalar, nearest: Scalar) -> Scalar:
            units = xp.minimum(nearest, _OUTLYING / INACTIVE)
            return xp.maximum(xp.where((scale > 0) | (nearest == np.inf), scale, units), 1)

        return Sides(*map(side, self.scales, self._nearest))

    @property
    def infinite(self) -> Sides:
        """The bounds that are infinitely far."""
        return Sides(*(distance == np.inf for distance in self.distances))

    @property
    def finite(self) -> Data:
        """The problem without its infinite bounds."""
        return self.without(self.infinite)

    @property
    def far(self) -> Sides:
        """The finite bounds that are far beyond the rest of the data."""
        # One block alone is the whole problem, and no bound on it.
        pairs = zip(self.distances, self.scales, strict=True)
        several = self.data.space.blocks > 1
        return Sides(*((d > FAR * scale) & (d < np.inf) & several for d, scale in pairs))

    def nearest(self, chosen: Sides) -> Sides:
        """The bounds that are no further than the nearest of `chosen`, or not by much."""

        def within(distance: Array, mask: Array) -> Array:
            return (distance <= FAR * xp.where(mask, distance, np.inf).min(0)) & mask.any(0)

        return Sides(*map(within, self.distances, chosen))

    def is_far_out(self, X: Vector, y: Multipliers, factor: float) -> Mask:
        """Whether far bounds let this point lie `factor` times beyond the rest of the data.

        There the rounding of a constraint's terms can hide a contradiction.
        """
        triples = zip(self.far, self.sizes(X, y), self.expected, strict=True)
        on_y, on_X = (far.any(0) & (size > factor * s) for far, size, s in triples)
        return on_y | on_X

    def far_entries(self, y: Multipliers) -> Multipliers:
        """The entries of y that far bounds have let go far beyond the rest of the data."""
        scale = xp.where(self.scales.entries > 0, self.scales.entries, self._nearest.entries)
        is_far = abs(y * self.units) > _OUTLYING * scale
        return xp.where(self.far.entries.any(0) & is_far, y, 0)

    def seen_from(self, origin: Multipliers) -> "Bounds":
        """The same problem in y − `origin`, from where other bounds may be far."""
        (space, C, A, b), infinite = self.data, self.infinite
        C = xp.where(infinite.entries, C, C - matvec(A, origin))
        return self.find(Data(space, C, A, b), infinite)

    def sizes(self, X: Vector, y: Multipliers) -> Sides:
        """The norms of y, and of X without its slacks."""
        X = xp.where(self.slack_entries(self.distances.rows > 0), 0, X)
        return Sides(norm(y * self.units), norm(X))

    def inactive(self, X: Vector, y: Multipliers, factor: float) -> Sides:
        """The bounds that are `factor` times further than this point."""
        pairs = zip(self.distances, self.sizes(X, y), strict=True)
        return Sides(*(distance > factor * size for distance, size in pairs))

    def slack_entries(self, rows: Bool[Array, "m tile"]) -> Bool[Array, "dim tile"]:
        """The entries of X that are the slacks of these rows."""
        if self.slacks is None:
            return xp.zeros(self.data.C.shape, bool)
        return (self.slacks != 0) & (matvec(_held(self.data.A), materialise(1.0 * rows)) > 0)

    def with_infinite_slacks(self, X: Vector, S: Vector, is_point: Mask) -> tuple[Vector, Vector]:
        """With no multiplier for an infinite bound, and no slack unless it `is_point`."""
        entries = self.infinite.entries
        slacks = self.slack_entries(self.infinite.rows)
        slack = xp.where(is_point, _INFINITE_SLACK, 0)
        X = xp.where(entries, 0, xp.where(slacks, slack, X))
        return X, xp.where(slacks, 0, xp.where(entries, slack, S))

    def unused(self, out: Sides) -> Bool[Array, "dim tile"]:
        """The entries that are in no constraint, once the bounds `out` are gone."""
        return out.entries | self.slack_entries(out.rows)

    def without(self, out: Sides) -> Data:
        """The problem without these bounds. Their entries stay, at a cost that sends them to 0."""
        (space, C, A, b), unused = self.data, self.unused(out)
        cost = xp.where(self.far.entries | self.infinite.entries, 0, abs(C)).max(0)
        C = xp.where(unused, xp.where(cost > 0, cost, 1) * space.identity(C), C)
        A = zeroed(zeroed(A, unused[:, None]), out.rows)
        return Data(space, C, A, xp.where(out.rows, 0, b))

    def without_cost(self, in_C: Mask, in_b: Mask) -> "Bounds":
        """The same feasible set for X, where `in_C`, or for y, where `in_b`, at no cost."""
        space, C, A, b = self.data
        squares = widen(space.squares(), C) & in_b
        A = zeroed(A, squares[:, None]) if space.has_squares else A
        C, b = xp.where(in_C | squares, 0, C), xp.where(in_b, 0, b)
        return self._replace(data=Data(space, C, A, b))

    def slack_values(self, out: Sides, X: Vector, b: Multipliers) -> Vector:
        """What the slacks of the rows `out` must be, for A(X) = b."""
        if self.slacks is None:
            return xp.zeros_like(X)
        left = b - matvec(self.data.A, xp.where(self.unused(out), 0, X), transpose=True)
        return self.slacks * matvec(_held(self.data.A), xp.where(out.rows, left, 0))

    def _slack_multipliers(self, out: Sides, S: Vector) -> Multipliers:
        """The y that the rows `out` need, to explain S at their slacks."""
        if self.slacks is None:
            return xp.zeros_like(self.data.b)
        own = xp.where(self.slacks != 0, self.slacks * S, 0)
        return xp.where(out.rows, matvec(_held(self.data.A), own, transpose=True), 0)

    def restore(
        self, out: Sides, X: Vector, y: Multipliers, S: Vector, weight: Scalar
    ) -> tuple[tuple[Vector, Multipliers, Vector], Sides]:
        """A point of `without(out)` as one of the whole, and which of those bounds it breaks.

        `weight` is 1 for a point and 0 for a ray. Each bound keeps its share of Tr(XS).
        """
        (space, C, A, b), slack = self.data, self.slack_entries(out.rows)
        new_X = self.slack_values(out, X, weight * b)
        new_S = weight * C - matvec(A, xp.where(out.rows, 0, y))
        broken_entries = out.entries & (_violation(space, xp.where(out.entries, new_S, 0)) > 0)
        broken_rows = (self._slack_multipliers(out, xp.minimum(new_X, 0)) != 0) & out.rows

        old, new = (space.blockwise(lambda _, x, s: dot(x, s), X, s) for s in (S, new_S))
        share = xp.where(new > 0, weight * old / new, 0)
        S_slack = xp.where(slack & (new_X > 0), weight * X * S / new_X, 0)
        X = xp.where(out.entries, share * X, xp.where(slack, new_X, X))
        S = xp.where(out.entries, new_S, xp.where(slack, S_slack, S))
        y = xp.where(out.rows, -self._slack_multipliers(out, S_slack), y)
        return (X, y, S), Sides(broken_entries, broken_rows)

    def reduce_change(self, out: Sides, dC: Vector, db: Multipliers) -> tuple[Vector, Multipliers]:
        """A change of the data, as one of `without(out)`, for a point that is far inside those."""
        dC = dC - matvec(self.data.A, self._slack_multipliers(out, dC))
        return xp.where(self.unused(out), 0, dC), xp.where(out.rows, 0, db)

    def restore_change(
        self, out: Sides, dX: Vector, dy: Multipliers, dC: Vector, db: Multipliers
    ) -> tuple[Vector, Multipliers]:
        """The whole problem's response to dC and db, from the response to `reduce_change`."""
        dX = xp.where(self.unused(out), self.slack_values(out, dX, db), dX)
        return dX, xp.where(out.rows, self._slack_multipliers(out, dC), dy)


# A bound is put at this many times the size that the solution is expected to have.
_ROOM = 100
# It holds nothing back if it is this many times further than the solution.
_CLEAR = 2


class ClippedBounds(NamedTuple):
    """A problem as it was given, the same with its far bounds moved in, and which those are.

    Leaving a bound out changes A, and so all the work that a batch shares. Clipping it changes only
    C or b, so the first pass does that. An optimum that stays well inside a clipped bound is an
    optimum of the given problem too, with the same derivative.
    """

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
