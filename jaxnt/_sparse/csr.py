"""Building and combining SciPy's sparse arrays."""

from typing import Any

import numpy as np
import scipy

from .._common import EPS
from .._settings import SUM_ROUNDING

# SciPy's sparse arrays, whose own annotations do not survive arithmetic.
CSR = Any

# Columns of an inverse that are dense at one time.
_COLUMNS_AT_ONCE = 256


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


def inverse(matrix: CSR) -> CSR:
    size = matrix.shape[0]
    if matrix.nnz == size:
        return sparse(matrix.T.power(-1) if size else matrix)
    scale = diagonal(1 / row_sizes(matrix))
    factors, parts = scipy.sparse.linalg.splu((scale @ matrix).tocsc()), []
    for start in range(0, size, _COLUMNS_AT_ONCE):
        rows = factors.solve(identity(size)[start : start + _COLUMNS_AT_ONCE].toarray().T, "T").T
        noise = EPS * abs(rows).max(1, keepdims=True)
        parts.append(sparse(np.where(abs(rows) > noise, rows, 0)))
    return sparse(scipy.sparse.vstack(parts) @ scale)
