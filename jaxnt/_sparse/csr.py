"""Building and combining SciPy's sparse arrays."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from .._common import EPS
from .._settings import SUM_ROUNDING

# SciPy's sparse arrays, whose own annotations do not survive arithmetic.
CSR = Any
# Told the shape of a dense matrix that is about to be factored. It may raise `TooLarge`.
SizeCheck = Callable[[int, int], None]


def sparse(matrix: Any, shape: tuple[int, int] | None = None) -> CSR:
    """A matrix with no stored zeros, from anything that `csr_array` takes."""
    result = scipy.sparse.csr_array(matrix, shape=shape, dtype=float, copy=True)
    result.eliminate_zeros()
    return result


def identity(size: int) -> CSR:
    return sparse(scipy.sparse.eye_array(size))


def selection(indices: np.ndarray, size: int) -> CSR:
    """The matrix of x ↦ x[indices]."""
    count = len(indices)
    return sparse((np.ones(count), (np.arange(count), indices)), (count, size))


def diagonal(values: np.ndarray) -> CSR:
    return sparse(scipy.sparse.diags_array(values, dtype=float))


def others(indices: np.ndarray, size: int) -> np.ndarray:
    return np.setdiff1d(np.arange(size), indices)


def occupied(matrix: CSR) -> np.ndarray:
    """Which rows hold anything."""
    return np.diff(sparse(matrix).indptr) > 0


def flushed_product(a: CSR, b: CSR) -> CSR:
    """a b, with exact zeros where terms cancel."""
    value = a @ b
    return sparse(value.multiply(abs(value) > SUM_ROUNDING * (abs(a) @ abs(b))))


def largest(values: np.ndarray, owner: np.ndarray, count: int) -> np.ndarray:
    """For each of `count` owners, the largest of its values, or zero."""
    found = np.zeros(count)
    np.maximum.at(found, owner, values)
    return found


def row_maxima(matrix: CSR) -> np.ndarray:
    entries = matrix.tocoo()
    return largest(abs(entries.data), entries.row, matrix.shape[0])


def row_sizes(matrix: CSR) -> np.ndarray:
    """Each row's largest magnitude, or 1 for a row of zeros."""
    sizes = row_maxima(matrix)
    return np.where(sizes > 0, sizes, 1)


def inverse(matrix: CSR, check_size: SizeCheck | None = None) -> CSR:
    """Diagonal blocks are inverted side by side, so the dense work is that of the largest."""
    size = matrix.shape[0]
    if matrix.nnz == size:
        return sparse(matrix.T.power(-1) if size else matrix)
    block = scipy.sparse.csgraph.connected_components(matrix, directed=False)[1]
    members = np.argsort(block, kind="stable")
    first = np.searchsorted(block[members], block)
    rank = np.argsort(members) - first
    if check_size:
        check_size(size, int(rank.max()) + 1)
    scale = diagonal(1 / row_sizes(matrix))
    factors = scipy.sparse.linalg.splu((scale @ matrix).tocsc())
    # Solution k holds row k of each block's inverse.
    solutions = factors.solve(selection(rank, rank.max() + 1).toarray(), "T")
    column, k = np.nonzero(solutions)
    row, value = members[first[column] + k], solutions[column, k]
    is_noise = abs(value) <= EPS * largest(abs(value), row, size)[row]
    return sparse(sparse((value * ~is_noise, (row, column)), matrix.shape) @ scale)
