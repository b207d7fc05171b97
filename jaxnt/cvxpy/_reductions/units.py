"""Variables and inequalities whose coefficients are all tiny get units in which they are not.

The solver cannot do this, since from its matrix alone such a column looks like rounding.
"""

import numpy as np

from ..._core import AnyArray, backend
from .._algebra.maps import Map, Values
from .._algebra.sparse import diagonal, largest, occupied, row_maxima, row_sizes, selection, sparse
from .._cone_program import Constraints, Instance, Point, Program
from .chain import Reduction
from .rounding import FAR, among, is_typed, noise_share

# A column is rescaled from well above the share at which the solver would take it for noise.
_TINY = 1e-11
# An inequality is rescaled only below what rounding leaves, or its noise would be enforced.
_FAINT = 1e-18


def _alone(constraints: Constraints) -> np.ndarray:
    """The rows that fix or bound one variable, whose slope says nothing of its units."""
    G, linear = constraints.G, constraints.is_equality | constraints.is_bound
    return linear & (np.diff(G.pattern.indptr) == 1) & ~G.varying


def _columns(program: Program, alone: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each variable's new unit, and the rows with a tiny column that may as well be rounding."""
    G, entries = program.constraints.G, program.constraints.G.constant.tocoo()
    row, column, sizes, n = entries.row, entries.col, abs(entries.data), G.columns
    shares = np.where(alone[row], 0, sizes / row_sizes(G.constant)[row])
    weight, cost = largest(shares, column, n), row_maxima(program.c.matrix)
    pull = np.maximum(cost / cost.max(initial=1), np.sqrt(row_maxima(program.P.pattern)))
    tiny = (weight > 0) & (np.maximum(weight, pull) <= _TINY) & ~G.T.varying
    if not tiny.any():
        return np.ones(n), np.zeros(G.rows, bool)

    # The units are meant if the numbers were typed, are too large for noise, or suit a bound.
    h = program.h.matrix[:, [0]].toarray().ravel()[row]
    bounding = (alone & ~occupied(program.h.matrix[:, 1:]))[row] & np.isfinite(h)
    reach = largest(np.where(bounding, abs(h) / sizes, 0), column, n)
    own = tiny[column] & ~alone[row]
    computed = largest(~is_typed(sizes[own]), column[own], n) > 0
    meant = ~computed | (weight > noise_share(False)) | (FAR * reach * weight >= 1)
    # A variable that its bounds keep small gains nothing from being rescaled.
    sides = (largest(bounding & (sign * entries.data > 0), column, n) > 0 for sign in (1, -1))
    tiny &= ~(np.logical_and(*sides) & (reach * weight <= _TINY))
    # Powers of two add no rounding.
    exponents = np.frexp(np.where(tiny & meant, np.maximum(weight, pull), 0.5))[1]
    doubted = own & (tiny & ~meant & occupied(program.c.matrix))[column]
    return np.ldexp(1.0, -exponents), largest(doubted, row, G.rows) > 0


class Units(Reduction):
    """x is `units` times the reduced program's variable, whose own bounds keep their slopes."""

    def __init__(self, program: Program) -> None:
        constraints, G = program.constraints, program.constraints.G
        units, doubted = _columns(program, alone := _alone(constraints))
        self.reduced, self.ambiguous = program, among(program.sources, doubted)
        self._maps = None
        if (units != 1).any():
            factors = np.ones(G.rows)
            factors[alone] = 1 / units[G.constant[np.flatnonzero(alone)].indices]
            columns, rows = diagonal(units), diagonal(factors)
            self._maps = Map(columns), Map(rows)
            self.reduced = program._replace(
                P=program.P.times(columns).after(columns),
                c=Map(columns @ program.c.matrix),
                h=Map(rows @ program.h.matrix),
                constraints=constraints._replace(G=G.times(columns).after(rows)),
            )

    def back(self, instance: Instance, point: Point) -> Point:
        if self._maps is None:
            return point
        columns, rows = self._maps
        return point._replace(x=columns(point.x), z=rows(point.z))


class Slopes(Reduction):
    """Solving an equality can leave an inequality only tiny coefficients, which this scales up."""

    def __init__(self, constraints: Constraints) -> None:
        G, sizes = constraints.G, row_sizes(constraints.G.constant)
        factors = np.where(constraints.is_bound & ~G.varying & (sizes < _FAINT), 1 / sizes, 1)
        self.needed = bool((factors != 1).any())
        self._rows, self._slack = (
            Map(diagonal(v)) for v in (factors, 1 / factors[constraints.conic])
        )
        self.reduced = (
            constraints._replace(G=G.after(self._rows.matrix)) if self.needed else constraints
        )

    def forward(self, instance: Instance) -> Instance:
        return instance._replace(h=self._rows(instance.h))

    def back(self, instance: Instance, point: Point) -> Point:
        return point._replace(z=self._rows(point.z), slack=self._slack(point.slack))


class TinyColumns:
    """Finds variables that parameters' values make tiny everywhere. No units can follow those."""

    def __init__(self, program: Program) -> None:
        G, sources = program.constraints.G, program.sources
        steady = occupied((diagonal(~_alone(program.constraints)) @ G.constant).T)
        columns = np.flatnonzero(G.T.varying & ~steady & ~occupied(program.P.pattern))
        self.possible = bool(len(columns))
        if self.possible:
            self._c, self._picked = program.c, Map(selection(columns, G.columns))
            self._G = G.magnitude.after(diagonal(G.varying))
            self._columns = self._G.times(self._picked.T.matrix).T
            owners = selection(sources.row % (len(sources.names) + 1), len(sources.names) + 1)
            self._owners = Map(sparse(self._columns.pattern @ owners).T.sign())

    def __call__(self, values: Values, single: np.ndarray) -> AnyArray:
        """The constraints that have one, as `among` gives them."""
        sizes, cost = [abs(value) for value in values], abs(self._c.at(values))
        xp, share = backend(*values), float(noise_share(single.any()))
        lengths = self._G.measure(sizes, xp.ones(self._G.columns, cost.dtype))
        # A row that is noise as a whole says nothing of its variables.
        plain = lengths > share * lengths.max(-1, keepdims=True)
        weight = self._columns.measure(sizes, xp.where(plain, 1 / xp.where(plain, lengths, 1), 0))
        cheap = self._picked(cost) <= share * cost.max(-1, keepdims=True, initial=1)
        return self._owners(((weight > 0) & (weight <= share) & cheap).astype(cost.dtype)) > 0
