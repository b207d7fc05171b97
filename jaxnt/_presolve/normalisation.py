"""The part of presolve that each problem has to itself: units in which all data is near 1."""

import functools
from typing import NamedTuple

import numpy as np

from .._cones import ratio
from .._kkt import Problem, ScaledConstraints, Units
from .._linalg import (
    Mask,
    Multipliers,
    Scalar,
    Vector,
    materialise,
    matvec,
    norm,
    select,
    sums,
    widen,
    xp,
)
from .._settings import DEFAULT_TOLERANCES, SUM_ROUNDING, Settings
from .equilibration import equilibrate, is_more_even
from .reduction import ReducedConstraints

# However well the constraints explain C, this share of its size is left for S.
_LEAST_SLACK = 1e-2
# Beside squares that nothing else stretches, the normalised b is no smaller than this.
_LEAST_PULL = 1e-3

# A residual of this weight reaches the default tolerance when it is down to a sum's rounding.
_HEAVIEST = DEFAULT_TOLERANCES[np.dtype(np.float64)] / SUM_ROUNDING

_LINEAR_FIELDS = ("C", "b", "guess", "identity", "dual_identity")


def _fit(reduction: ReducedConstraints, C: Vector, columns: Vector) -> tuple[Multipliers, Scalar]:
    """A y that explains much of C, and the size of the rest, which is a guess at that of S."""
    y = reduction.multipliers(C)
    whole = norm(columns * C)
    rest = norm(columns * (C - matvec(reduction.A, y)))
    useful = materialise(rest < whole)
    size = xp.where(useful, xp.maximum(rest, _LEAST_SLACK * whole), whole)
    return xp.where(useful, y, 0), size


def _or_one(size: Scalar) -> Scalar:
    """A unit from a size, which may be zero or infinite."""
    return xp.where((size > 0) & (size < np.inf), size, 1)


def _with_squares(
    reduction: ReducedConstraints,
    C: Vector,
    columns: Vector,
    X_size: Scalar,
    usual_units: Mask | bool,
) -> tuple[Multipliers, Vector, Scalar, Scalar]:
    """A guess at y, `columns`, and units for X and S, in which `Squares` still have S = −X.

    That ties the two units together: whatever moves y also pulls on X, and the reverse.
    """
    space = reduction.space.conic
    squares, first = widen(space.squares(), C), reduction.columns[: space.dim]
    used = space.blockwise(lambda _, x: x.max(0), sums(abs(reduction.A), axis=1)) > 0
    y, size = _fit(reduction, xp.where(used, C, 0), columns)
    S_size = size / (space.rank + space.squares().sum()) ** 0.5
    compliance = xp.where(squares & used, (first * columns) ** 2, np.inf).min(0)
    # A y that b pulls far from where C holds it is stopped by the cones, or else by the squares.
    pulled = xp.where(compliance < np.inf, compliance * X_size, 0)
    S_unit = _or_one(xp.where(usual_units & (S_size > 0), S_size, xp.maximum(S_size, pulled)))
    # A bound that the origin keeps does not stretch the squares, and must not drown b.
    forced = norm(xp.where(used & ~(widen(space.half_lines, C) & (C > 0)), columns * C, 0))
    most = xp.where(X_size > 0, xp.maximum(X_size / _LEAST_PULL, forced / compliance), np.inf)
    X_unit = _or_one(xp.maximum(X_size, xp.minimum(S_size / compliance, most)))
    # A block that is in no constraint says nothing of the others' size.
    costs = space.blockwise(lambda _, x: x.max(0), abs(C))
    columns = xp.where(used | (costs == 0), columns, S_unit / costs)
    columns = xp.where(squares, xp.sqrt(S_unit / X_unit) / first, columns)
    return materialise((y, columns, X_unit, S_unit))


class Presolved(NamedTuple):
    """A normalised problem, and the maps between it and the caller's."""

    problem: Problem
    reduction: ReducedConstraints
    primal: Vector  # the reduced X is this times the normalised one; likewise y and S
    multiplier: Multipliers
    slack: Vector

    @classmethod
    def build(
        cls,
        reduction: ReducedConstraints,
        C: Vector,
        b: Multipliers,
        eps: float,
        settings: Settings,
        normalise: bool = True,
        usual_units: Mask | bool = True,
    ) -> "Presolved":
        """Without `normalise`, the problem keeps the caller's units.

        The variable gets the more even of the caller's units and the equilibrated ones, or where
        `usual_units` is false the other. `eps` is the data's rounding unit.
        """
        space, dropped = reduction.space.conic, ~reduction.dependence.picked
        one = xp.ones_like(b[0])
        # DIMACS errors are relative to these.
        C_size = 1 + reduction.space.largest_entry(C)
        b_size = 1 + abs(b).max(0)
        C, b, offset = reduction.reduce(C, b)
        b = xp.where(dropped, 0, b)
        first_columns = reduction.columns[: space.dim]

        constraints = functools.partial(
            ScaledConstraints, space, reduction.A, reduction.support, reduction.assembly
        )
        columns = one / first_columns
        rows = one / reduction.rows
        X_unit = one
        S_unit = one
        y = xp.zeros_like(b)
        if normalise:
            found = equilibrate(space, reduction.A, C, b)
            keeps = is_more_even(space, reduction.A, C, b, columns, found)
            columns = select(keeps == usual_units, columns, found)
            rows = materialise(ratio(one, constraints(columns, one).lengths()))
            # Units in which X = S = I is as large as the data suggests that the solution is.
            X_unit = norm(rows * b) / xp.sqrt(xp.maximum((~dropped).sum(0), 1))
            if space.has_squares:
                y, columns, X_unit, S_unit = _with_squares(
                    reduction, C, columns, X_unit, usual_units
                )
                rows = materialise(ratio(one, constraints(columns, one).lengths()))
            else:
                y, size = _fit(reduction, C, columns)
                X_unit, S_unit = materialise((_or_one(X_unit), _or_one(size / space.rank**0.5)))

        primal, multiplier, slack = materialise((X_unit * columns, S_unit * rows, S_unit / columns))
        units = Units(
            primal=X_unit / (rows * reduction.rows * b_size),
            dual=slack / (first_columns * C_size),
            objective=X_unit * S_unit,
            offset=offset,
        )
        problem = Problem(
            space,
            materialise(C / slack),
            constraints(*materialise((columns, rows))),
            materialise(b * rows / X_unit),
            dropped=xp.broadcast_to(dropped, b.shape),
            units=materialise(units),
            guess=y / multiplier,
            identity=space.identity(C) / (primal * first_columns),
            dual_identity=space.identity(C) * first_columns / slack,
            absolute=not normalise,
            eps=eps,
            settings=settings,
        )
        return cls(problem, reduction, primal, multiplier, slack)

    def balanced(self, X: Vector, S: Vector) -> "Presolved":
        """In units where the large diagonal entries of this X and S are shared between the two.

        Units that suit the data need not suit a solution that dwarfs it. Small entries may be
        zeros, and say nothing of units.
        """
        problem, A = self.problem, self.problem.A
        on_diagonal = problem.space.identity(X) != 0
        x, s = (xp.where(on_diagonal, xp.maximum(abs(v), 1), 0) for v in (X, S))
        columns = xp.sqrt(problem.space.balance(s, x))
        A = A._replace(columns=A.columns * columns)
        rows = ratio(xp.ones_like(problem.b), A.lengths())
        units = problem.units
        problem = problem._replace(
            C=problem.C * columns,
            A=A._replace(rows=A.rows * rows),
            b=problem.b * rows,
            units=units._replace(primal=units.primal / rows, dual=units.dual / columns),
            guess=problem.guess / rows,
            identity=problem.identity / columns,
            dual_identity=problem.dual_identity * columns,
        )
        scales = self.primal * columns, self.multiplier * rows, self.slack / columns
        return Presolved(problem, self.reduction, *scales)

    def around(self, X: Vector, S: Vector) -> "Presolved":
        """In units where the caller's X and S are `balanced`, and neither is much above 1."""
        balanced = self.balanced(*self.point(X, S)[::2])
        problem, units = balanced.problem, balanced.problem.units
        unit = xp.maximum(abs(xp.concatenate(balanced.point(X, S)[::2])).max(0), 1)
        # The caller's errors cannot fall below the rounding of such terms, and would hide progress.
        primal, dual = (xp.minimum(weights * unit, _HEAVIEST) for weights in units[:2])
        units = Units(primal, dual, units.objective * unit**2, units.offset)
        scaled = {name: getattr(problem, name) / unit for name in _LINEAR_FIELDS}
        scales = (unit * scale for scale in (balanced.primal, balanced.multiplier, balanced.slack))
        return Presolved(problem._replace(units=units, **scaled), self.reduction, *scales)

    def data(self, C: Vector, b: Multipliers) -> tuple[Vector, Multipliers]:
        """A change of the caller's C and b, as a change of the normalised problem's."""
        C, b, _ = self.reduction.reduce(C, b)
        b = b * self.multiplier / self.problem.units.objective
        return C / self.slack, xp.where(self.problem.dropped, 0, b)

    def point(self, X: Vector, S: Vector) -> tuple[Vector, Multipliers, Vector]:
        """The caller's X and S as a normalised point, with the y that fits them best."""
        dim = self.problem.space.dim
        columns = self.reduction.columns[:dim]
        S = S[:dim] * columns
        y = self.reduction.multipliers(self.problem.C * self.slack - S)
        return X[:dim] / (columns * self.primal), y / self.multiplier, S / self.slack

    def restore(
        self, X: Vector, y: Multipliers, S: Vector, C: Vector, b: Multipliers
    ) -> tuple[Vector, Multipliers, Vector]:
        """A normalised point in the caller's terms, for the caller's C and b."""
        return self.reduction.restore(self.primal * X, self.multiplier * y, self.slack * S, C, b)

    def mu(self, smoothing: Scalar) -> Scalar:
        return smoothing / self.problem.units.objective
