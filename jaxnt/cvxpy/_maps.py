"""Constant maps, built with SciPy and applied to batches of NumPy or JAX arrays."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import lax

from .._core import AnyArray, backend, take, usual_promotion
from ._sparse import Sparse, occupied, product, selection, sparse

# The parameters' values, each as `[..., size]`. The first is the constant 1.
Values = Sequence[AnyArray]

# XLA's dense product beats its scatter until a matrix has this many zeros for each entry.
_ZEROS_PER_ENTRY = 128
# What rounding may leave in a sum, beside the size of its terms. In float64 the solver's own
# rounding counts too, and in float32 only that of its results and of these maps.
_ROUNDINGS = {np.dtype(np.float64): 1e-13, np.dtype(np.float32): 1e-6}
# Rows are padded to the longest, unless that makes this many times more terms.
_MOST_PADDING = 4
# One sum, unlike a whole solve, is no further off than this share of that.
_ONE_SUM = 1 / 8


def rounding(dtype: np.dtype) -> float:
    return _ROUNDINGS[np.dtype(dtype)]


def fixed(tree: Any) -> Any:
    """The same arrays, with no derivative. NumPy's stay NumPy's."""
    return jax.tree.map(lambda x: x if backend(x) is np else lax.stop_gradient(x), tree)


def flushed(value: AnyArray, terms: AnyArray) -> AnyArray:
    """`value`, or zero if it is only the rounding of `terms`. Its derivative stays.

    The solver works in any units, so it would take a lone 1e-17 for a contradiction or a ray.
    """
    noise = abs(value) < _ONE_SUM * rounding(value.dtype) * terms
    return value - backend(value, terms).where(noise, fixed(value), 0)


def _zero(x: AnyArray) -> AnyArray:
    """`[..., 1]` zeros with the batch axes of `x`. Unlike new zeros, they keep its sharding."""
    return x[..., :0].sum(-1, keepdims=True)


def _place(x: AnyArray, places: np.ndarray, size: int) -> AnyArray:
    """Zeros, with `x` at `places`. Both this and its transpose are gathers, which XLA does fast."""
    source = np.full(size, len(places))
    source[places] = np.arange(len(places))

    @jax.custom_jvp
    def place(x: AnyArray) -> AnyArray:
        return take(jnp.concatenate([x, _zero(x)], -1), (..., source))

    @place.defjvp
    @usual_promotion()
    def _(primals: AnyArray, tangents: AnyArray) -> tuple[AnyArray, AnyArray]:
        # Zeros that came from the primal would be stored for the backward pass.
        zeros = _zero(*tangents) * np.ones(size, x.dtype)
        return place(*primals), zeros.at[..., places].add(*tangents, unique_indices=True)

    return place(x)


def apply(matrix: Sparse, x: AnyArray) -> AnyArray:
    """`matrix` times the last axis of `x`, in the precision of `x`."""
    (rows, columns), batch = matrix.shape, x.shape[:-1]
    with np.errstate(over="ignore"):
        matrix = matrix.astype(x.dtype, copy=False)
    if backend(x) is np:
        return (matrix @ x.reshape(math.prod(batch), columns).T).T.reshape(*batch, rows)
    matrix, zeros = sparse(matrix).astype(x.dtype), _zero(x) + jnp.zeros(rows, x.dtype)
    if not matrix.nnz:
        return zeros
    entries = matrix.tocoo()
    if np.diff(matrix.indptr).max() == 1:
        source, weights = np.zeros(rows, int), np.zeros(rows, x.dtype)
        source[entries.row], weights[entries.row] = entries.col, entries.data
        return x[..., source] * weights
    filled = np.flatnonzero(occupied(matrix))
    if 2 * len(filled) < rows:
        return _place(apply(matrix[filled], x), filled, rows)
    if rows * columns <= _ZEROS_PER_ENTRY * matrix.nnz:
        return jnp.matmul(x, matrix.toarray().T, precision=lax.Precision.HIGHEST)
    # With the batch last, the scatter moves whole rows.
    terms = jnp.moveaxis(x[..., entries.col] * entries.data, -1, 0)
    return jnp.moveaxis(jnp.moveaxis(zeros, -1, 0).at[entries.row].add(terms), 0, -1)


def join(*parts: AnyArray) -> AnyArray:
    """Concatenate last axes, and broadcast the others."""
    zero = sum(map(_zero, parts))
    return backend(*parts).concatenate([part + zero for part in parts], -1)


def evaluate(matrix: Sparse, values: Values) -> AnyArray:
    """`matrix` times the joined `values`. It has the batch axes of only those that it uses."""
    matrix, stops = matrix.tocsc(), np.cumsum([value.shape[-1] for value in values])
    parts = [matrix[:, stop - x.shape[-1] : stop] for x, stop in zip(values, stops, strict=True)]
    used = [i for i, part in enumerate(parts) if i and part.nnz]
    # The constant goes along with the first parameter, which saves a pass over the result.
    first = [0, *used[:1]] if parts[0].nnz or not used else used[:1]
    total = apply(sp.hstack([parts[i] for i in first]), join(*(values[i] for i in first)))
    return sum((apply(parts[i], values[i]) for i in used[1:]), total)


@dataclass(frozen=True, eq=False)
class Pencil:
    """A matrix that is linear in the joined values p, whose entry 0 is the constant 1.

    Row k of `terms`, times p[parameter[k]], is added to its row `row[k]`.
    """

    terms: Sparse
    row: np.ndarray
    parameter: np.ndarray
    rows: int
    parameters: int

    @classmethod
    def build(
        cls, data: np.ndarray, index: Sequence[np.ndarray], shape: tuple[int, int, int]
    ) -> "Pencil":
        """From entries that are indexed by row, column and parameter."""
        (row, column, parameter), (rows, columns, parameters) = index, shape
        keys, term = np.unique(row.astype(np.int64) * parameters + parameter, return_inverse=True)
        terms = sparse((data, (term, column)), (len(keys), columns))
        return cls(terms, keys // parameters, keys % parameters, rows, parameters)

    @property
    def columns(self) -> int:
        return self.terms.shape[1]

    def _entries(self) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
        terms = self.terms.tocoo()
        return terms.data, (self.row[terms.row], terms.col, self.parameter[terms.row])

    @functools.cached_property
    def constant(self) -> Sparse:
        """The matrix when all parameters are zero."""
        kept = np.flatnonzero(self.parameter == 0)
        return sparse(selection(self.row[kept], self.rows).T @ self.terms[kept])

    @functools.cached_property
    def varying(self) -> np.ndarray:
        """Which rows depend on a parameter."""
        row, _, parameter = self._entries()[1]
        return np.isin(np.arange(self.rows), row[parameter > 0])

    @property
    def used(self) -> np.ndarray:
        """The places of the joined values that it reads."""
        return self.parameter[occupied(self.terms)]

    @property
    def pattern(self) -> Sparse:
        """Positive in the entries that can be nonzero."""
        return sparse(selection(self.row, self.rows).T @ abs(self.terms))

    @functools.cached_property
    def magnitude(self) -> "Pencil":
        """Given the sizes of the values, the sizes of the terms of each entry."""
        return Pencil(abs(self.terms), self.row, self.parameter, self.rows, self.parameters)

    def rows_from(self, first: int) -> "Pencil":
        kept = np.flatnonzero(self.row >= first)
        row, rows = self.row[kept] - first, self.rows - first
        return Pencil(self.terms[kept], row, self.parameter[kept], rows, self.parameters)

    def moved(self, columns: np.ndarray, width: int) -> "Pencil":
        """The matrix that has entry (i, j) of this one at (i, columns[i, j])."""
        data, (row, column, parameter) = self._entries()
        shape = self.rows, width, self.parameters
        return Pencil.build(data, (row, columns[row, column], parameter), shape)

    @functools.cached_property
    def T(self) -> "Pencil":
        data, (row, column, parameter) = self._entries()
        shape = self.columns, self.rows, self.parameters
        return Pencil.build(data, (column, row, parameter), shape)

    def times(self, right: Sparse) -> "Pencil":
        terms = product(self.terms, right)
        return Pencil(terms, self.row, self.parameter, self.rows, self.parameters)

    def after(self, left: Sparse) -> "Pencil":
        """`left` times this matrix."""
        return self.T.times(left.T).T

    def plus(self, constant: Sparse) -> "Pencil":
        (data, index), new = self._entries(), constant.tocoo()
        index = [*map(np.concatenate, zip(index, (new.row, new.col, 0 * new.row), strict=True))]
        shape = self.rows, self.columns, self.parameters
        return Pencil.build(np.concatenate([data, new.data]), index, shape)

    @functools.cached_property
    def _flat(self) -> Sparse:
        data, (row, column, parameter) = self._entries()
        shape = self.rows * self.columns, self.parameters
        return sparse((data, (row * self.columns + column, parameter)), shape)

    def dense(self, values: Values) -> AnyArray:
        flat = evaluate(self._flat, values)
        return flat.reshape(*flat.shape[:-1], self.rows, self.columns)

    def apply(self, values: Values, x: AnyArray) -> AnyArray:
        if not self.parameter.any():
            return apply(self.constant, x)
        weights = evaluate(selection(self.parameter, self.parameters), values)
        count = math.prod(np.broadcast_shapes(weights.shape[:-1], x.shape[:-1]))
        if math.prod(weights.shape[:-1]) * self.rows * self.columns < count * len(self.row):
            # The matrices themselves take less memory than each problem's terms would.
            exact = {} if backend(weights, x) is np else {"precision": lax.Precision.HIGHEST}
            return backend(weights, x).einsum("...ij,...j->...i", self.dense(values), x, **exact)
        return apply(selection(self.row, self.rows).T, weights * apply(self.terms, x))

    def measure(self, values: Values, x: AnyArray) -> AnyArray:
        """`apply` for what is not differentiated. In JAX it then needs no array of all terms."""
        data, (row, column, parameter) = self._entries()
        shape = np.bincount(row, minlength=1).max(), self.rows
        few = math.prod(shape) <= _MOST_PADDING * len(self.row)
        if backend(*values, x) is np or not parameter.any() or not few:
            return self.apply(values, x)
        used, parameter = np.unique(parameter, return_inverse=True)
        weights = evaluate(selection(used, self.parameters), values)
        if math.prod(weights.shape[:-1]) < math.prod(x.shape[:-1]):
            # Problems that share the matrix must not each get a copy of its values.
            return self.apply(values, x)
        # Each row's k-th term goes to the k-th line of the tables.
        order, line = np.argsort(row, kind="stable"), np.empty_like(row)
        line[order] = np.arange(len(row)) - np.searchsorted(row[order], row[order])
        tables = [np.zeros(shape, dtype) for dtype in (x.dtype, np.int32, np.int32)]
        with np.errstate(over="ignore"):
            for table, entries in zip(tables, (data, parameter, len(used) + column), strict=True):
                table[line, row] = entries
        # With the batch last, the gathers move whole rows.
        both = jnp.moveaxis(join(weights, x), -1, 0)

        def term(coefficients: AnyArray, i: AnyArray, j: AnyArray) -> AnyArray:
            return coefficients.reshape(-1, *[1] * (both.ndim - 1)) * take(both, i) * take(both, j)

        first, rest = term(*(table[0] for table in tables)), [table[1:] for table in tables]
        total, _ = lax.scan(lambda total, line: (total + term(*line), None), first, rest)
        return jnp.moveaxis(total, 0, -1)
