"""Variables and inequalities whose coefficients are all tiny get units in which they are not.

The solver cannot do this, since from its matrix alone such a column looks like rounding.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

from ..._presolve import noise_share
from ..._settings import FAR
from ..._sparse import Map, diagonal, largest, occupied, row_maxima, row_sizes, selection, sparse
from .._conic.program import Constraints, Instance, ModelPoint, Program, Reduction
from .noise import among, is_typed, without

# A column is rescaled from well above the share at which the solver would take it for noise.
_TINY = 1e-11
# An inequality with smaller coefficients is scaled up. At a point of ordinary size, even the
# tightest tolerance that float64 can reach would not notice its miss.
_TINY_ROW = 1e-12
# After equalities are solved, that is done only below what their rounding leaves.
_TINY_SLOPE = 1e-18


def _columns(program: Program) -> tuple[np.ndarray, np.ndarray]:
    """Each variable's new unit, and whether its coefficients may as well be rounding."""
    alone = program.constraints.is_simple
    G, entries = program.constraints.G, program.constraints.G.constant.tocoo()
    row, column, sizes, n = entries.row, entries.col, abs(entries.data), G.columns
    shares = np.where(alone[row], 0, sizes / row_sizes(G.constant)[row])
    weight = largest(shares, column, n)
    cost = row_maxima(program.c.matrix)
    pull = np.maximum(cost / cost.max(initial=1), np.sqrt(row_maxima(program.P.pattern)))
    tiny = (weight > 0) & (np.maximum(weight, pull) <= _TINY) & ~G.T.varying
    if not tiny.any():
        return np.ones(n), tiny

    # The units are meant if the numbers were typed, are too large for noise, or suit a bound.
    h = program.constant_h[row]
    bounding = (alone & ~occupied(program.h.matrix[:, 1:]))[row] & np.isfinite(h)
    reach = largest(np.where(bounding, abs(h) / sizes, 0), column, n)
    own = tiny[column] & ~alone[row]
    computed = largest(~is_typed(sizes[own]), column[own], n) > 0
    meant = ~computed | (weight > noise_share(False)) | (FAR * reach * weight >= 1)
    # A variable that its bounds keep small gains nothing from being rescaled.
    sides = (largest(bounding & (sign * entries.data > 0), column, n) > 0 for sign in (1, -1))
    tiny &= ~(np.logical_and(*sides) & (reach * weight <= _TINY))
    # Powers of two add no rounding.
    exponents = np.frexp(np.where(tiny, np.maximum(weight, pull), 0.5))[1]
    return np.ldexp(1.0, -exponents), tiny & ~meant


def _fitted(program: Program) -> np.ndarray:
    """Units that bring the logarithms of [G h; c 0] nearest to zero (Curtis and Reid, 1972).

    Unlike `_columns`, this follows a size from one row to the next, as from n₁ ≥ 1e18 to n = n₁.
    """
    G, h, c = program.constraints.G.constant, program.h.matrix[:, [0]], program.c.matrix[:, [0]]
    entries = sparse(sp.block_array([[G, h], [c.T, None]])).tocoo()
    finite, (rows, columns) = np.isfinite(entries.data), entries.shape
    # Each entry has a row's scale and a variable's. The constants keep the unit 1.
    scales = selection(entries.col[finite], columns)[:, :-1], selection(entries.row[finite], rows)
    exponents = lsqr(sp.hstack(scales), -np.log2(abs(entries.data[finite])))[0][: columns - 1]
    return np.exp2(np.maximum(exponents, 0).round())


class Rescaling(Reduction):
    """x is `units` times the reduced program's variable, whose own bounds keep their slopes.

    If it is `hinted`, a tiny coefficient beside ordinary ones is taken for noise. Nor are there
    units for the rows that are `dropped`, or for the variables that are `left_out`: those that
    cost nothing, and whose coefficients may all be rounding. Otherwise every coefficient counts.
    """

    def __init__(self, program: Program, dropped: np.ndarray, hinted: bool) -> None:
        constraints, G = program.constraints, program.constraints.G
        units, suspect = _columns(cleaned := without(program, dropped))
        left = cleaned.constraints.G.constant
        self.has_tiny_entries = bool(
            (abs((diagonal(1 / row_sizes(left)) @ left).data) <= _TINY).any()
        )
        if self.has_tiny_entries and not hinted:
            units = _fitted(program)
        self.left_out = suspect & ~occupied(program.c.matrix) & hinted
        held = occupied(G.constant @ diagonal(suspect)) & ~constraints.is_simple & ~dropped
        self.reduced = program
        self.suspect = among(program.sources, held)
        self._maps = None
        units, factors = np.where(self.left_out, 1, units), np.ones(G.rows)
        simple = constraints.is_simple & ~dropped
        factors[simple] = 1 / units[G.constant[np.flatnonzero(simple)].indices]
        sizes = factors * row_sizes(G.constant @ diagonal(units))
        factors /= np.where(
            constraints.is_bound & ~G.varying & ~dropped & (sizes < _TINY_ROW), sizes, 1
        )
        if (units != 1).any() or (factors != 1).any():
            columns, rows = diagonal(units), diagonal(factors)
            self._maps = Map(columns), Map(rows)
            self.reduced = program._replace(
                P=program.P.times(columns).after(columns),
                c=Map(columns @ program.c.matrix),
                h=Map(rows @ program.h.matrix),
                constraints=constraints._replace(G=G.times(columns).after(rows)),
            )

    def back(self, instance: Instance, point: ModelPoint) -> ModelPoint:
        if self._maps is None:
            return point
        columns, rows = self._maps
        return point._replace(x=columns(point.x), z=rows(point.z))


class Slopes(Reduction):
    """Solving an equality can leave an inequality only tiny coefficients, which this scales up."""

    def __init__(self, constraints: Constraints) -> None:
        G, sizes = constraints.G, row_sizes(constraints.G.constant)
        factors = np.where(constraints.is_bound & ~G.varying & (sizes < _TINY_SLOPE), 1 / sizes, 1)
        self.needed = bool((factors != 1).any())
        self._rows, self._slack = (
            Map(diagonal(v)) for v in (factors, 1 / factors[constraints.conic])
        )
        self.reduced = (
            constraints._replace(G=G.after(self._rows.matrix)) if self.needed else constraints
        )

    def forward(self, instance: Instance) -> Instance:
        return instance._replace(h=self._rows(instance.h))

    def back(self, instance: Instance, point: ModelPoint) -> ModelPoint:
        return point._replace(z=self._rows(point.z), slack=self._slack(point.slack))
