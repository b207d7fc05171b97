"""Eliminating linear equalities: solving rows of a matrix, each for one variable.

Pivots that change no other entry are taken first, which keeps the result sparse. The rank of what
is left is decided by QR with column pivoting, so it does not depend on the order of the rows.
"""

import contextlib
from typing import Any, NamedTuple, cast

import numpy as np
import scipy

from .._settings import DEPENDENT
from .csr import (
    CSR,
    SizeCheck,
    diagonal,
    flushed_product,
    identity,
    inverse,
    largest,
    occupied,
    others,
    row_maxima,
    row_sizes,
    selection,
    sparse,
)

# A pivot taken for the sake of sparsity is at least this share of its row, to limit growth.
SPARSE_PIVOT = 0.1
# Smaller pivots are not taken, and their rows are left to the caller.
LEAST_PIVOT = 1e-7
# Sparse pivots can chain through a plant's dynamics, and leave its powers in the basis. A quadratic
# objective squares that growth, so beyond this the pivots are chosen for size alone.
_MOST_GROWTH = 1e2
# What solving for an entry of the basis may leave in it, beside the largest of its column.
_SOLVING_NOISE = 1e-14


class TooLarge(ValueError):
    """Some work is past a size limit."""


def _pivoted_qr(matrix: np.ndarray) -> Any:
    """R, and the order of the columns."""
    return scipy.linalg.qr(matrix, mode="r", pivoting=True)


def _pivot_columns(rows: np.ndarray, priority: np.ndarray) -> np.ndarray:
    """A column for each of these independent rows. A higher priority wins, if it is not tiny."""
    chosen, levels = [], np.unique(priority)[::-1]
    # With orthonormal rows, a column's size says how good a pivot it is.
    rows = np.linalg.qr(rows.T)[0].T if len(levels) > 1 else rows
    for level in levels[:-1]:
        if not len(rows):
            break
        candidates = np.flatnonzero(priority >= level)
        Q, R, order = cast(Any, scipy.linalg.qr(rows[:, candidates], pivoting=True))
        count = (abs(np.diagonal(R)) >= SPARSE_PIVOT * np.linalg.norm(rows, axis=0).max()).sum()
        chosen.append(candidates[order[:count]])
        rows = Q[:, count:].T @ rows
    return np.concatenate([*chosen, _pivoted_qr(rows)[1][: len(rows)]] if len(rows) else chosen)


def _pivots(
    matrix: CSR, check_size: SizeCheck, least: float, priority: np.ndarray, sparsest: bool
) -> tuple[np.ndarray, np.ndarray, bool]:
    """The rows and columns of a large, invertible square part of `matrix`, and `factored`."""
    entries = sparse(diagonal(1 / row_sizes(matrix)) @ matrix).tocoo()
    row, column, value = entries.row, entries.col, entries.data
    rows, columns = [row[:0]], [column[:0]]
    # An entry that is alone in its row or its column is a pivot that changes no other entry.
    while sparsest:
        in_row = np.bincount(row)[row]
        in_column = np.bincount(column)[column]
        leads = priority[column] == largest(priority[column], row, matrix.shape[0])[row]
        alone = (in_row == 1) | (in_column == 1)
        found = np.flatnonzero(alone & leads & (abs(value) >= SPARSE_PIVOT))
        if not len(found):
            break
        # Each round's pivots follow from the last one's, which makes the inverse a full triangle.
        check_size(len(rows), len(rows))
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
        check_size(len(row_names), len(column_names))
        rest = sparse((value, (row, column))).toarray()
        R, order = _pivoted_qr(rest.T)
        best = order[: (abs(np.diagonal(R)) > least).sum()]
        factored = len(best) > 1
        if len(best):
            rows.append(row_names[best])
            columns.append(column_names[_pivot_columns(rest[best], priority[column_names])])
    return np.concatenate(rows), np.concatenate(columns), factored


class Substitution(NamedTuple):
    """Given the entries `rows` of r = G x, x = `solver` r + `basis` w for some w."""

    rows: np.ndarray
    solver: CSR
    basis: CSR
    # Whether substitution was not enough. A factorisation can leave noise in the place of zeros.
    factored: bool

    @classmethod
    def build(
        cls,
        G: CSR,
        allowed: np.ndarray,
        check_size: SizeCheck,
        least: float = LEAST_PIVOT,
        priority: Any = 0,
    ) -> "Substitution":
        """Solve as many as possible of the rows where `allowed` holds, each for one variable.

        No row gives a pivot below `least` times its size. Variables of a higher
        `priority`, which is not negative, are solved for first.
        """
        candidates = np.flatnonzero(allowed)
        priority = np.broadcast_to(priority, G.shape[1])

        def attempt(sparsest: bool) -> Substitution:
            rows, columns, factored = _pivots(G[candidates], check_size, least, priority, sparsest)
            return _solved(G, candidates[rows], columns, factored, check_size)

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


def _solved(
    G: CSR, rows: np.ndarray, columns: np.ndarray, factored: bool, check_size: SizeCheck
) -> Substitution:
    count, n = G.shape
    pivots = inverse(G[rows][:, columns], check_size)
    solver = selection(columns, n).T @ pivots @ selection(rows, count)
    kept = selection(others(columns, n), n).T
    basis = kept - flushed_product(solver, G @ kept)
    # One refinement, so that what depends on these rows cancels however they are conditioned.
    basis = sparse(basis - solver @ flushed_product(G, basis))
    return Substitution(rows, sparse(solver), _without_noise(G[rows], basis), factored)


def _without_noise(G: CSR, basis: CSR) -> CSR:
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
        shares = sparse(weights @ abs(flushed_product(G, kept)).power(-1.0))
        needed = abs(entries.data[small]) * shares[entries.row[small], entries.col[small]] >= 1
        if not needed.any():
            return kept
        small[small] = ~needed


def _growth(G: CSR, substitution: Substitution) -> float:
    """The most by which an error in w, or in a row of unit size, can grow in x."""
    both = substitution.basis, substitution.solver @ diagonal(row_sizes(G))
    return float(np.max([abs(matrix.data).max(initial=0) for matrix in both]))


def cancels(relations: CSR, matrix: CSR, noise: Any) -> np.ndarray:
    """Which of `relations` combine the rows of `matrix` into nothing but noise."""
    return abs(relations @ matrix).sum(1) <= noise * (abs(relations) @ abs(matrix)).sum(1)


def multiples(rows: CSR, allowed: np.ndarray, *kinds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row, the first that it is a multiple of, entry by entry; and the factor.

    Only rows that are `allowed`, and agree in all `kinds`, count.
    """
    count, sizes = len(allowed), row_sizes(rows)
    one, other = (rows @ np.random.default_rng(0).normal(size=(rows.shape[1], 2))).T
    signed = np.copysign(sizes, other)
    order = np.flatnonzero(allowed & (other != 0) & np.isfinite(other))
    # Sorted by a ratio that no scaling changes, multiples lie side by side.
    order = order[np.lexsort([one[order] / other[order], *(kind[order] for kind in kinds)])]
    units = selection(order, count) @ diagonal(1 / signed)
    starts = np.ones(len(order), bool)
    starts[1:] = occupied(flushed_product(units[1:] - units[:-1], rows))
    for kind in kinds:
        starts[1:] |= kind[order[1:]] != kind[order[:-1]]
    first = np.arange(count)
    first[order] = np.minimum.reduceat(order, np.flatnonzero(starts))[starts.cumsum() - 1]
    factors = np.ones(count)
    factors[order] = signed[order] / signed[first[order]]
    return first, factors


def null_space(matrix: CSR, check_size: SizeCheck) -> CSR:
    """Rows that span the x with `matrix` x = 0, among the columns that hold anything.

    Columns that are multiples of each other are always found, and the rest if size allows.
    """
    # Each in units of its own, so that none is mistaken for rounding.
    matrix = sparse(diagonal(1 / row_sizes(matrix)) @ matrix)
    units = diagonal(1 / row_sizes(matrix.T))
    columns = sparse((matrix @ units).T)
    used = occupied(columns)
    first, factors = multiples(columns, used)
    repeated = np.flatnonzero(first != np.arange(len(used)))
    relations = (identity(len(used)) - diagonal(factors) @ selection(first, len(used)))[repeated]
    rest = selection(np.setdiff1d(np.flatnonzero(used), repeated), len(used))
    G = sparse((rest @ columns).T)
    with contextlib.suppress(TooLarge):
        if len(_pivots(G, check_size, LEAST_PIVOT, np.zeros(G.shape[1]), True)[0]) < G.shape[1]:
            basis = Substitution.build(G, occupied(G), check_size).basis.T @ rest
            exact = np.flatnonzero(cancels(basis, columns, DEPENDENT))
            relations = scipy.sparse.vstack([relations, sparse(basis)[exact]])
    return sparse(relations @ units)
