"""Whether a model has an optimum only thanks to its tiny coefficients, which are then meant."""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from ..._sparse import CSR, diagonal, occupied, row_sizes, sparse
from .._conic.program import Program

# A coefficient is tiny from well above the share of its row at which the solver takes it for noise.
TINY = 1e-11
# Ten times the tolerance of `linprog`, in whose problem the cost and the ray have unit size.
_LEAST_FALL = 1e-6


def _in_unit_rows(matrix: CSR) -> CSR:
    return diagonal(1 / row_sizes(matrix)) @ matrix


def ordinary(matrix: CSR) -> CSR:
    """Without the entries that are tiny in their rows."""
    return sparse(matrix.multiply(abs(_in_unit_rows(matrix)) > TINY))


def descent(program: Program) -> np.ndarray:
    """Which variables move along a ray on which, but for tiny entries, the cost falls for ever.

    The ray holds for all parameters, and changes no row but constant inequalities.
    """
    constraints, G, c = program.constraints, program.constraints.G, program.c.matrix
    cost, is_loose = c[:, [0]].toarray().ravel(), (constraints.is_bound & ~G.varying)[G.row]
    held = sparse(sp.vstack([G.terms[~is_loose], program.P.terms]))
    loose, held = (_in_unit_rows(ordinary(rows)) for rows in (G.terms[is_loose], held))
    reach = 1.0 * ~occupied(c[:, 1:])
    none = np.zeros(G.columns, bool)
    if not cost.any() or not all(np.isfinite(x).all() for x in (cost, G.terms.data, held.data)):
        return none
    found = linprog(
        cost / abs(cost).max(),
        A_ub=-loose,
        b_ub=np.zeros(loose.shape[0]),
        A_eq=held,
        b_eq=np.zeros(held.shape[0]),
        bounds=np.c_[-reach, reach],
    )
    return found.x != 0 if found.success and found.fun < -_LEAST_FALL else none
