"""Variables and rows whose coefficients are all tiny get units in which they are not.

The solver cannot do this, since from its matrix alone such a column looks like rounding.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import lsqr

from ..._common import AnyArray
from ..._linalg import xp
from ..._presolve import noise_share
from ..._settings import FAR
from ..._sparse import (
    CSR,
    Largest,
    Map,
    diagonal,
    fixed,
    largest,
    occupied,
    row_maxima,
    row_sizes,
    selection,
    sparse,
)
from .._conic.program import Constraints, Instance, ModelPoint, Program, Reduction
from .descent import TINY, descent, ordinary
from .noise import without

# A row that shrinks as equalities are solved is scaled only below what rounding leaves.
_TINY_SLOPE = 1e-18


def _unit(weight: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """About 1/`weight`, where `wanted`. Powers of two add no rounding."""
    return np.ldexp(1.0, -np.frexp(np.where(wanted, weight, 0.5))[1])


def _pull(program: Program) -> np.ndarray:
    """How much each variable counts in the objective."""
    cost = row_maxima(program.c.matrix)
    return np.maximum(cost / cost.max(initial=1), np.sqrt(row_maxima(program.P.pattern)))


def _columns(program: Program) -> tuple[np.ndarray, np.ndarray]:
    """Each variable's new unit, and whether its coefficients may as well be rounding."""
    alone = program.constraints.is_simple
    G, entries = program.constraints.G, program.constraints.G.constant.tocoo()
    row, column, sizes, n = entries.row, entries.col, abs(entries.data), G.columns
    shares = np.where(alone[row], 0, sizes / row_sizes(G.constant)[row])
    weight, pull = largest(shares, column, n), _pull(program)
    tiny = (weight > 0) & (np.maximum(weight, pull) <= TINY) & ~G.T.varying
    if not tiny.any():
        return np.ones(n), tiny

    # The units are meant if the numbers are too large for noise, or suit a bound.
    h = program.constant_h[row]
    bounding = (alone & ~occupied(program.h.matrix[:, 1:]))[row] & np.isfinite(h)
    reach = largest(np.where(bounding, abs(h) / sizes, 0), column, n)
    meant = (weight > noise_share(False)) | (FAR * reach * weight >= 1)
    # A variable that its bounds keep small gains nothing from being rescaled.
    sides = (largest(bounding & (sign * entries.data > 0), column, n) > 0 for sign in (1, -1))
    tiny &= ~(np.logical_and(*sides) & (reach * weight <= TINY))
    return _unit(np.maximum(weight, pull), tiny), tiny & ~meant


def _fitted(G: CSR, h: np.ndarray) -> np.ndarray:
    """Units of 1 or more that bring the logarithms of all entries nearest to zero.

    This follows a size from row to row, as from n₁ ≥ 1e18 to n = n₁ (Curtis and Reid, 1972).
    """
    entries = sparse(sp.hstack([G, sparse(np.where(np.isfinite(h), h, 0)[:, None])])).tocoo()
    # Each entry has a row's scale and a variable's. The constants keep the unit 1.
    rows, columns = entries.shape
    scales = selection(entries.col, columns)[:, :-1], selection(entries.row, rows)
    exponents = lsqr(sp.hstack(scales), -np.log2(abs(entries.data)))[0][: columns - 1]
    return np.exp2(np.maximum(exponents, 0).round())


def _by_parameters(program: Program, tiny: CSR) -> np.ndarray:
    """Units for groups of variables that only parameters size, and only tiny entries link.

    The values may be huge or ordinary, so the entries grow just until the solver sees them.
    """
    G, h = program.constraints.G, program.h.matrix
    links = sparse(G.pattern - abs(tiny))
    count, labels = connected_components(sp.block_array([[None, links], [links.T, None]]), False)
    of_row, of_variable = labels[: G.rows], labels[G.rows :]
    shares = row_maxima((diagonal(1 / row_sizes(G.constant)) @ tiny).T)
    weight, pull = (largest(x, of_variable, count) for x in (shares, _pull(program)))
    varies = G.varying | occupied(h[:, 1:])
    # A group whose own rows have tiny entries is linked both ways, as rounding leaves it.
    settles = occupied(h) & ~varies | program.constraints.is_square | occupied(tiny)
    has_parameter, is_settled = (largest(rows, of_row, count) > 0 for rows in (varies, settles))
    is_wanted = (weight > 0) & (pull <= TINY) & has_parameter & ~is_settled
    return _unit(weight / TINY, is_wanted)[of_variable]


def _huge(program: Program) -> np.ndarray:
    """Units for the variables that can be so large that a tiny entry counts."""
    G, h = program.constraints.G.constant, program.constant_h
    plain = ordinary(G)
    if not (tiny := sparse(G - plain)).nnz:
        return np.ones(G.shape[1])
    # Constants may force that size,
    units = _fitted(plain, np.where(program.constraints.is_equality | (h < 0), h, 0))
    counts = row_maxima(tiny @ diagonal(units)) * FAR**2 > row_sizes(plain @ diagonal(units))
    units = units if counts.any() else np.ones(len(units))
    # or the cost may drive them to it, or parameters.
    if (runs_away := descent(program)).any():
        units = np.where(runs_away, _fitted(G, row_maxima(program.h.matrix)), units)
    return np.maximum(units, _by_parameters(program, tiny))


class Rescaling(Reduction):
    """x is `units` times the reduced program's variable, whose own bounds keep their slopes.

    A variable that costs nothing, and whose coefficients are all below float64's rounding, keeps
    its units, so the solver overlooks it. The rows that hold one are `doubtful`.
    """

    def __init__(self, program: Program, dropped: np.ndarray) -> None:
        constraints, G = program.constraints, program.constraints.G
        units, is_noise = _columns(cleaned := without(program, dropped))
        huge = _huge(cleaned)
        overlooked = is_noise & ~occupied(program.c.matrix) & (huge == 1)
        self.doubtful = occupied(G.constant[:, overlooked]) & ~constraints.is_simple & ~dropped
        self.reduced, self._maps = program, None
        units = np.where(overlooked | (units == 1), huge, units)
        factors = np.ones(G.rows)
        simple = constraints.is_simple & ~dropped
        factors[simple] = 1 / units[G.constant[np.flatnonzero(simple)].indices]
        if (units != 1).any():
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


def _reciprocal(sizes: AnyArray) -> AnyArray:
    """Of the sizes that are small, and not zero. The others get 1."""
    is_small = (sizes > np.finfo(float).tiny) & (FAR * sizes < 1)
    return 1 / xp.where(is_small, sizes, 1)


class Slopes(Reduction):
    """Scales up each equality and inequality whose coefficients are small.

    The solver could take them for rounding, beside other rows or beside a slack's coefficient 1.
    """

    def __init__(self, constraints: Constraints, written: np.ndarray) -> None:
        """`written` has each row's largest constant coefficient before equalities were solved."""
        G, self._conic = constraints.G, constraints.conic
        sizes = row_maxima(G.constant)
        is_linear = constraints.is_equality | constraints.is_bound
        is_small = is_linear & ((FAR * written < 1) | (sizes < _TINY_SLOPE))
        self._constant = _reciprocal(sizes * (is_small & ~G.varying))
        self._entries, rows = G.after(diagonal(is_small & G.varying)).entries()
        self._largest = Largest(rows, G.rows)
        scaled, self._scaled = G.after(diagonal(self._constant)).with_factors(is_small & G.varying)
        self.reduced = constraints._replace(G=scaled)
        self.needed = bool(self._entries.nnz or (self._constant != 1).any())

    def _varying(self, instance: Instance) -> AnyArray:
        return _reciprocal(self._largest(abs(self._entries.at(fixed(instance.values)))))

    def forward(self, instance: Instance) -> Instance:
        varying = self._varying(instance)
        values = self._scaled(instance.values, varying)
        return instance._replace(values=values, h=instance.h * self._constant * varying)

    def back(self, instance: Instance, point: ModelPoint) -> ModelPoint:
        factors = self._constant * self._varying(instance)
        return point._replace(z=point.z * factors, slack=point.slack / factors[..., self._conic])
