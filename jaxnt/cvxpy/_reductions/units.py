"""Variables and rows whose coefficients are all tiny get units in which they are not.

The solver cannot do this, since from its matrix alone such a column looks like rounding.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

from ..._common import AnyArray
from ..._linalg import xp
from ..._presolve import noise_share
from ..._settings import FAR
from ..._sparse import (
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
from .noise import without

# A column is rescaled from well above the share at which the solver would take it for noise.
_TINY = 1e-11
# A row that shrinks as equalities are solved is scaled only below what rounding leaves.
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

    # The units are meant if the numbers are too large for noise, or suit a bound.
    h = program.constant_h[row]
    bounding = (alone & ~occupied(program.h.matrix[:, 1:]))[row] & np.isfinite(h)
    reach = largest(np.where(bounding, abs(h) / sizes, 0), column, n)
    meant = (weight > noise_share(False)) | (FAR * reach * weight >= 1)
    # A variable that its bounds keep small gains nothing from being rescaled.
    sides = (largest(bounding & (sign * entries.data > 0), column, n) > 0 for sign in (1, -1))
    tiny &= ~(np.logical_and(*sides) & (reach * weight <= _TINY))
    # Powers of two add no rounding.
    exponents = np.frexp(np.where(tiny, np.maximum(weight, pull), 0.5))[1]
    return np.ldexp(1.0, -exponents), tiny & ~meant


def _forced(program: Program) -> np.ndarray:
    """Units for variables that are forced to be so large that a tiny coefficient counts, or ones.

    They bring the logarithms of the other entries nearest to zero (Curtis and Reid, 1972), which
    follows a size from one row to the next, as from n₁ ≥ 1e18 to n = n₁.
    """
    constraints, h, G = program.constraints, program.constant_h, program.constraints.G.constant
    shares = abs(diagonal(1 / row_sizes(G)) @ G)
    ordinary = G.multiply(shares > _TINY)
    if not (tiny := sparse(G - ordinary)).nnz:
        return np.ones(G.shape[1])
    forcing = np.isfinite(h) & (constraints.is_equality | (h < 0))
    entries = sparse(sp.hstack([ordinary, sparse(np.where(forcing, h, 0)[:, None])])).tocoo()
    # Each entry has a row's scale and a variable's. The constants keep the unit 1.
    rows, columns = entries.shape
    scales = selection(entries.col, columns)[:, :-1], selection(entries.row, rows)
    exponents = lsqr(sp.hstack(scales), -np.log2(abs(entries.data)))[0][: columns - 1]
    units = np.exp2(np.maximum(exponents, 0).round())
    counts = row_maxima(tiny @ diagonal(units)) * FAR**2 > row_sizes(ordinary @ diagonal(units))
    return units if counts.any() else np.ones(G.shape[1])


class Rescaling(Reduction):
    """x is `units` times the reduced program's variable, whose own bounds keep their slopes.

    A variable that costs nothing, and whose coefficients are all below float64's rounding, keeps
    its units, so the solver overlooks it. The rows that hold one are `doubtful`.
    """

    def __init__(self, program: Program, dropped: np.ndarray) -> None:
        constraints, G = program.constraints, program.constraints.G
        units, is_noise = _columns(cleaned := without(program, dropped))
        overlooked = is_noise & ~occupied(program.c.matrix)
        self.doubtful = occupied(G.constant[:, overlooked]) & ~constraints.is_simple & ~dropped
        self.reduced, self._maps = program, None
        units = np.where(overlooked, 1, np.where(units == 1, _forced(cleaned), units))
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
        G, self._stop = constraints.G, constraints.zeros + constraints.bounds
        self._conic, sizes = constraints.conic, row_maxima(G.constant)
        is_linear = constraints.is_equality | constraints.is_bound
        is_small = is_linear & ((FAR * written < 1) | (sizes < _TINY_SLOPE))
        self._constant = _reciprocal(sizes * (is_small & ~G.varying))
        self._entries, rows = G.after(diagonal(is_small & G.varying)).entries()
        self._largest = Largest(rows, G.rows)
        self.reduced = constraints._replace(G=G.after(diagonal(self._constant)))
        self.needed = bool(self._entries.nnz or (self._constant != 1).any())

    def _varying(self, instance: Instance) -> AnyArray:
        return _reciprocal(self._largest(abs(self._entries.at(fixed(instance.values)))))

    def forward(self, instance: Instance) -> Instance:
        varying = self._varying(instance)
        if self._entries.nnz:
            earlier = 1 if instance.factors is None else instance.factors
            instance = instance._replace(factors=earlier * varying[..., : self._stop])
        return instance._replace(h=instance.h * self._constant * varying)

    def back(self, instance: Instance, point: ModelPoint) -> ModelPoint:
        factors = self._constant * self._varying(instance)
        return point._replace(z=point.z * factors, slack=point.slack / factors[..., self._conic])
