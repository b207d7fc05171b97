"""Solving rows of a matrix, each for one variable. The choice of pivots is made here."""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from .budget import Budget
from .sparse import Sparse, diagonal, inverse, others, product, row_sizes, selection, sparse

# A pivot taken for the sake of sparsity is at least this share of its row, to limit growth.
_SPARSE_PIVOT = 0.1
# Smaller pivots are not taken. Their rows stay in the problem, where the solver judges them.
_LEAST_PIVOT = 1e-7


def _pivoted_qr(matrix: np.ndarray) -> Any:
    """R, and the order of the columns."""
    return scipy.linalg.qr(matrix, mode="r", pivoting=True)


def _pivots(matrix: Sparse, budget: Budget) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of a large, well-conditioned square part of `matrix`."""
    entries = sparse(diagonal(1 / row_sizes(matrix)) @ matrix).tocoo()
    row, column, value = entries.row, entries.col, entries.data
    rows, columns = [row[:0]], [column[:0]]
    # An entry that is alone in its row or its column is a pivot that changes no other entry.
    while True:
        in_row, in_column = np.bincount(row)[row], np.bincount(column)[column]
        found = np.flatnonzero(((in_row == 1) | (in_column == 1)) & (abs(value) >= _SPARSE_PIVOT))
        if not len(found):
            break
        for line in (row, column):
            found = found[np.unique(line[found], return_index=True)[1]]
        rows.append(row[found])
        columns.append(column[found])
        left = ~np.isin(row, rows[-1]) & ~np.isin(column, columns[-1])
        row, column, value = row[left], column[left], value[left]

    if len(value):
        (row_names, row), (column_names, column) = (
            np.unique(line, return_inverse=True) for line in (row, column)
        )
        budget.factorise(len(row_names), len(column_names))
        rest = sparse((value, (row, column))).toarray()
        R, order = _pivoted_qr(rest.T)
        best = order[: (abs(np.diagonal(R)) > _LEAST_PIVOT).sum()]
        if len(best):
            order = _pivoted_qr(rest[best])[1]
            rows.append(row_names[best])
            columns.append(column_names[order[: len(best)]])
    return np.concatenate(rows), np.concatenate(columns)


class Exchange(NamedTuple):
    """Given the entries `rows` of r = G x, x = `solver` r + `basis` w for some w."""

    rows: np.ndarray
    solver: Sparse
    basis: Sparse

    @classmethod
    def build(cls, G: Sparse, allowed: np.ndarray, budget: Budget) -> "Exchange":
        """Solve as many as possible of the rows where `allowed` holds, each for one variable."""
        (count, n), candidates = G.shape, np.flatnonzero(allowed)
        rows, columns = _pivots(G[candidates], budget)
        rows = candidates[rows]
        solver = selection(columns, n).T @ inverse(G[rows][:, columns]) @ selection(rows, count)
        kept = selection(others(columns, n), n).T
        basis = kept - product(solver, G @ kept)
        # One refinement, so that what depends on these rows cancels however they are conditioned.
        return cls(rows, sparse(solver), sparse(basis - solver @ product(G, basis)))
