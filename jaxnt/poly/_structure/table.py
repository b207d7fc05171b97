"""Sparse multilinear maps, on NumPy's arrays or JAX's, with the problems on the last axis."""

import functools
import operator
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import scipy

from ..._common import AnyArray, backend


class Table:
    """From rows (out, weight, i, j, ...), the map with result[out] = Σ weight·a[i]·b[j]···."""

    def __init__(self, size: int, arguments: int, rows: Sequence[Any] | np.ndarray) -> None:
        table = np.array(rows, float).reshape(-1, 2 + arguments)
        out, self.weights, *indices = table[np.argsort(table[:, 0], kind="stable")].T
        self.size, self.out = size, out.astype(np.int32)
        self.indices = [index.astype(np.int32) for index in indices]
        places = self.out, np.arange(len(out))
        self._sums = scipy.sparse.csr_array((self.weights, places), shape=(size, len(out)))

    def __call__(self, *arrays: AnyArray) -> AnyArray:
        factors = (array[index] for array, index in zip(arrays, self.indices, strict=True))
        terms = functools.reduce(operator.mul, factors)
        if backend(terms) is np:
            return self._sums @ terms
        weighted = terms * self.weights[:, None]
        return jax.ops.segment_sum(weighted, self.out, self.size, indices_are_sorted=True)

    def transposed(self, size: int) -> "Table":
        """The result and the first argument, which has `size` rows, change places."""
        columns = [self.indices[0], self.weights, self.out, *self.indices[1:]]
        return Table(size, len(self.indices), np.stack(columns, 1))
