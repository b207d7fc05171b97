"""Inequalities in tiny units, whose slack's coefficient dwarfs the rest of the row.

From A alone, such a row is one entry beside rounding noise. Only C shows that the entry is a slack,
whose units mean nothing. The first pass chooses its first units for a whole batch, without C, so
it leaves these problems to the fallback, which puts each slack in the units of its row.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxtyping import Array, Bool

from .._cones import Space
from .._kkt import Data
from .._linalg import AnyMatrix, Mask, Multipliers, Vector, entrywise, matvec, row_norms, xp
from .._settings import Settings
from .normalisation import Presolved
from .reduction import ReducedConstraints

# A row's multiplier is about the reciprocal of its share of the slack's coefficient. Below this
# share, the rounding of that multiplier comes near the tolerance.
_LEAST_SHARE = 1e-6


class Presolver(NamedTuple):
    """How a fallback presolves a problem."""

    settings: Settings
    reduce: Callable[[Space, AnyMatrix, Any], ReducedConstraints]  # given A and its rounding unit


class BadlyScaledRows(NamedTuple):
    """The inequalities whose coefficients are tiny beside their slack's, and better units."""

    units: Vector  # at the slack of such a row, the row's length over its coefficient; else 1

    @classmethod
    def find(cls, data: Data) -> "BadlyScaledRows":
        space, C, A, _ = data
        if not space.half_lines.any():
            return cls(xp.ones_like(C))
        slacks = data.slacks
        lengths = xp.sqrt(matvec(A * A, 1.0 - slacks, transpose=True))
        shares = matvec(abs(A), lengths) / row_norms(A) ** 2
        return cls(xp.where(slacks & (shares > 0) & (shares < _LEAST_SHARE), shares, 1))

    @property
    def slacks(self) -> Bool[Array, "dim tile"]:
        return self.units < 1

    def any(self) -> Mask:
        return self.slacks.any(0)

    def without(self, entries: Bool[Array, "dim tile"]) -> "BadlyScaledRows":
        """The same, but for the rows whose slacks are among these entries."""
        return BadlyScaledRows(xp.where(entries, 1, self.units))

    def presolve(
        self,
        data: Data,
        eps: Any,
        presolver: Presolver,
        normalise: bool = True,
        usual_units: Mask | bool = True,
    ) -> Presolved:
        """The fallback's presolve, which starts from these units."""
        reduction = presolver.reduce(data.space, data.A * self.units[:, None], eps)
        reduction = reduction._replace(columns=reduction.columns * self.units)
        presolved = Presolved.build(
            reduction, data.C, data.b, eps, presolver.settings, normalise, usual_units
        )
        # `balanced` removes the residual at these slacks, so it must not hold a method back.
        problem = presolved.problem
        units = problem.units._replace(dual=problem.units.dual * self.units[: problem.space.dim])
        return presolved._replace(problem=problem._replace(units=units))

    def balanced(self, data: Data, y: Multipliers, S: Vector) -> tuple[Multipliers, Vector]:
        """A point whose dual equation holds exactly at the slacks, however large its terms are."""
        A, slacks = data.A, self.slacks
        counts = matvec(abs(entrywise(xp.sign, A)), 1.0 * slacks, transpose=True)
        wanted = matvec(A, xp.where(slacks, -S / row_norms(A) ** 2, 0), transpose=True)
        y = xp.where(counts == 1, wanted, y)
        return y, xp.where(slacks, -matvec(A, y), S)

    def row_shares(self, data: Data) -> Multipliers:
        """For each badly scaled row its length, but at most 1; and 1 for the others."""
        lengths = matvec(abs(data.A), xp.where(self.slacks, self.units, 0), transpose=True)
        return xp.where(lengths > 0, xp.minimum(lengths, 1), 1)
