"""Solving rows of a matrix, each for one variable. The choice of pivots is made here."""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from .budget import Budget, TooLarge
from .sparse import (
    Sparse,
    diagonal,
    inverse,
    others,
    product,
    row_maxima,
    row_sizes,
    selection,
    sparse,
)

# A pivot taken for the sake of sparsity is at least this share of its row, to limit growth.
_SPARSE_PIVOT = 0.1
# Smaller pivots are not taken. Their rows stay in the problem, where the solver judges them.
_LEAST_PIVOT = 1e-7
# Sparse pivots can chain through a plant's dynamics, and leave its powers in the basis. A quadratic
# objective squares that growth, so beyond this the pivots are chosen for size alone.
_MOST_GROWTH = 1e2
# What solving for an entry of the basis may leave in it, beside the largest of its column.
_SOLVING_NOISE = 1e-14


def _pivoted_qr(matrix: np.ndarray) -> Any:
    """R, and the order of the columns."""
    return scipy.linalg.qr(matrix, mode="r", pivoting=True)


def _pivots(
    matrix: Sparse, budget: Budget, least: np.ndarray, sparsest: bool
) -> tuple[np.ndarray, np.ndarray, bool]:
    """The rows and columns of a large, invertible square part of `matrix`, and `factored`."""
    entries = sparse(diagonal(1 / row_sizes(matrix)) @ matrix).tocoo()
    row, column, value = entries.row, entries.col, entries.data
    rows, columns = [row[:0]], [column[:0]]
    # An entry that is alone in its row or its column is a pivot that changes no other entry.
    while sparsest:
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

    factored = False
    if len(value):
        (row_names, row), (column_names, column) = (
            np.unique(line, return_inverse=True) for line in (row, column)
        )
        budget.factorise(len(row_names), len(column_names))
        rest = sparse((value, (row, column))).toarray()
        R, order = _pivoted_qr(rest.T * (_LEAST_PIVOT / least[row_names]))
        best = order[: (abs(np.diagonal(R)) > _LEAST_PIVOT).sum()]
        factored = len(best) > 1
        if len(best):
            order = _pivoted_qr(rest[best])[1]
            rows.append(row_names[best])
            columns.append(column_names[order[: len(best)]])
    return np.concatenate(rows), np.concatenate(columns), factored


class Exchange(NamedTuple):
    """Given the entries `rows` of r = G x, x = `solver` r + `basis` w for some w."""

    rows: np.ndarray
    solver: Sparse
    basis: Sparse
    # Whether substitution was not enough. A factorisation can leave noise in the place of zeros.
    factored: bool

    @classmethod
    def build(cls, G: Sparse, allowed: np.ndarray, budget: Budget, least: Any = 0) -> "Exchange":
        """Solve as many as possible of the rows where `allowed` holds, each for one variable.

        No row gives a pivot below its `least` times its size.
        """
        candidates, least = (
            np.flatnonzero(allowed),
            np.maximum(least, np.full(len(allowed), _LEAST_PIVOT)),
        )

        def attempt(sparsest: bool) -> Exchange:
            rows, columns, factored = _pivots(G[candidates], budget, least[candidates], sparsest)
            return _solved(G, candidates[rows], columns, factored)

        with np.errstate(over="ignore", invalid="ignore"):
            chained = attempt(True)
        if (growth := _growth(G, chained)) <= _MOST_GROWTH:
            return chained
        try:
            stable = attempt(False)
        except TooLarge:
            return chained
        # If it loses a row, the growth is the model's own, and only the chain can follow it.
        better = len(stable.rows) >= len(chained.rows) and not _growth(G, stable) >= growth
        return stable if better else chained


def _solved(G: Sparse, rows: np.ndarray, columns: np.ndarray, factored: bool) -> Exchange:
    count, n = G.shape
    solver = selection(columns, n).T @ inverse(G[rows][:, columns]) @ selection(rows, count)
    kept = selection(others(columns, n), n).T
    basis = kept - product(solver, G @ kept)
    # One refinement, so that what depends on these rows cancels however they are conditioned.
    basis = sparse(basis - solver @ product(G, basis))
    return Exchange(rows, sparse(solver), _without_noise(G[rows], basis), factored)


def _without_noise(G: Sparse, basis: Sparse) -> Sparse:
    """A basis of G's null space, without the small entries that no row of G needs.

    Noise in place of a zero would seem to hold a variable that nothing holds. Its size cannot tell
    it from a small power of a plant's dynamics, but only the latter makes up what a row lacks.
    """
    entries = basis.tocoo()
    small = abs(entries.data) <= _SOLVING_NOISE * row_maxima(basis.T)[entries.col]
    # Of the n terms of a residual, one is at least 1/n of it. The 2 leaves room for rounding.
    weights = abs(G).T @ diagonal(2.0 * np.diff(G.indptr))
    while True:
        kept = sparse((entries.data * ~small, (entries.row, entries.col)), basis.shape)
        if not small.any():
            return kept
        shares = sparse(weights @ abs(product(G, kept)).power(-1.0))
        needed = abs(entries.data[small]) * shares[entries.row[small], entries.col[small]] >= 1
        if not needed.any():
            return kept
        small[small] = ~needed


def _growth(G: Sparse, exchange: Exchange) -> float:
    """The most by which an error in w, or in a row of unit size, can grow in x."""
    both = exchange.basis, exchange.solver @ diagonal(row_sizes(G))
    return float(np.max([abs(matrix.data).max(initial=0) for matrix in both]))
