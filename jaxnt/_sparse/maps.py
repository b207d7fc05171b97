"""Constant maps, built with SciPy and applied to batches of NumPy or JAX arrays."""

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import lax

from .._common import AnyArray, cached_property, usual_promotion
from .._linalg import all_numpy, take, widen, xp
from .._settings import SUM_ROUNDING
from .csr import CSR, diagonal, occupied, sparse

# The parameters' values, each as `[..., size]`. The first is the constant 1.
Values = Sequence[AnyArray]

# XLA's dense product beats its scatter until a matrix has this many zeros for each entry.
_ZEROS_PER_ENTRY = 128
# Gathers beat that product from this many zeros for each of their terms, and repay their longer
# compilation from a matrix of the second size. Rows with more terms than the third go apart.
_ZEROS_PER_TERM, _LEAST_GATHERED, _WIDEST_GATHERED = 16, 2**13, 16
# A matrix is narrowed to the rows or columns that it uses if they are less than this share.
_USED_SHARE = 0.6
# One sum, unlike a whole solve, is no further off than this share of `SUM_ROUNDING`.
_ONE_SUM = 1 / 8


def fixed(tree: Any) -> Any:
    """The same arrays, with no derivative. NumPy's stay NumPy's."""
    return jax.tree.map(lambda x: x if all_numpy(x) else lax.stop_gradient(x), tree)


def flushed(value: AnyArray, terms: AnyArray, share: AnyArray = 0) -> AnyArray:
    """`value`, or zero if it is only the rounding, or `share`, of `terms`. Its derivative stays.

    The solver works in any units, so it would take a lone 1e-17 for a contradiction or a ray.
    """
    noise = abs(value) < np.maximum(_ONE_SUM * SUM_ROUNDING, share) * terms
    return value - xp.where(noise, fixed(value), 0)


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


def _gathered(matrix: CSR, x: AnyArray) -> AnyArray:
    """With a gather for each row's first term, one for its second, and so on."""
    entries, starts = matrix.tocoo(), matrix.indptr
    shape = (np.diff(starts).max(), matrix.shape[0])
    line = np.arange(matrix.nnz) - starts[entries.row]
    sources = np.zeros(shape, np.int32)
    weights = np.zeros(shape, x.dtype)
    sources[line, entries.row], weights[line, entries.row] = entries.col, entries.data
    return functools.reduce(
        jnp.add, (take(x, (..., k)) * w for k, w in zip(sources, weights, strict=True))
    )


def _scattered(matrix: CSR, x: AnyArray, zeros: AnyArray) -> AnyArray:
    """`matrix` times the first axis of `x`. With the batch last, the scatter moves whole rows."""
    entries = matrix.tocoo()
    terms = x[entries.col] * widen(entries.data, x)
    return zeros.at[entries.row].add(terms, indices_are_sorted=True)


def _multiplied(matrix: CSR, x: AnyArray) -> AnyArray:
    """In a form that is as fast when it is transposed."""
    rows, columns = matrix.shape
    zeros = _zero(x) + jnp.zeros(matrix.shape[0], x.dtype)
    if not matrix.nnz:
        return zeros
    if np.diff(matrix.indptr).max() == 1:
        return _gathered(matrix, x)
    if len(filled := np.flatnonzero(occupied(matrix))) < _USED_SHARE * rows:
        return _place(_multiplied(matrix[filled], x), filled, rows)
    if len(read := np.unique(matrix.indices)) < _USED_SHARE * columns:
        return _multiplied(matrix[:, read], take(x, (..., read)))
    if rows * columns <= _ZEROS_PER_ENTRY * matrix.nnz:
        return jnp.matmul(x, matrix.toarray().T, precision=lax.Precision.HIGHEST)
    return jnp.moveaxis(
        _scattered(matrix, jnp.moveaxis(x, -1, 0), jnp.moveaxis(zeros, -1, 0)), 0, -1
    )


def apply(matrix: CSR, x: AnyArray) -> AnyArray:
    """`matrix` times the last axis of `x`."""
    (rows, columns), batch = matrix.shape, x.shape[:-1]
    if all_numpy(x):
        return (matrix @ x.reshape(math.prod(batch), columns).T).T.reshape(*batch, rows)
    matrix, counts = sparse(matrix), np.diff(sparse(matrix).indptr)
    short = counts <= _WIDEST_GATHERED
    size = np.count_nonzero(counts) * len(np.unique(matrix.indices))
    width = counts.max(where=short, initial=0)
    long = np.count_nonzero(~short)
    saved = size - long * columns - _ZEROS_PER_TERM * width * rows
    if counts.max(initial=0) <= 1 or not width or saved < _LEAST_GATHERED:
        return _multiplied(matrix, x)

    @jax.custom_jvp
    def product(x: AnyArray) -> AnyArray:
        first, rest = (sparse(diagonal(own) @ matrix) for own in (short, ~short))
        # XLA would otherwise gather again for each reader.
        return lax.optimization_barrier(_gathered(first, x)) + (_multiplied(rest, x) if long else 0)

    @product.defjvp
    @usual_promotion()
    def _(primals: AnyArray, tangents: AnyArray) -> tuple[AnyArray, AnyArray]:
        # The transpose of the gathers would be as many scatters.
        return product(*primals), _multiplied(matrix, *tangents)

    return product(x)


def join(*parts: AnyArray) -> AnyArray:
    """Concatenate last axes, and broadcast the others."""
    zero = sum(map(_zero, parts))
    return xp.concatenate([part + zero for part in parts], -1)


class Map:
    """A constant matrix as a function. What calls derive from it is worked out once."""

    def __init__(self, matrix: Any) -> None:
        self.matrix: CSR = sparse(matrix)
        self.nnz: int = self.matrix.nnz
        self._slices: dict[tuple[int, ...], list[tuple[Map, list[int]]]] = {}

    @cached_property
    def T(self) -> "Map":
        return Map(self.matrix.T)

    @cached_property
    def magnitude(self) -> "Map":
        return Map(abs(self.matrix))

    def __call__(self, x: AnyArray) -> AnyArray:
        return apply(self.matrix, x)

    def on_rows(self, x: AnyArray) -> AnyArray:
        """The matrix times `x`, `[columns, *batch]`. An infinity reaches only rows that use it."""
        shape = self.matrix.shape[0], *x.shape[1:]
        if all_numpy(x):
            return (self.matrix @ x.reshape(len(x), math.prod(shape[1:]))).reshape(shape)
        return _scattered(self.matrix, x, jnp.zeros(shape, x.dtype))

    def _sliced(self, widths: tuple[int, ...]) -> list[tuple["Map", list[int]]]:
        """Its columns for each value that it uses, and which values those read."""
        matrix, stops = self.matrix.tocsc(), np.cumsum(widths)
        parts = [matrix[:, stop - width : stop] for width, stop in zip(widths, stops, strict=True)]
        used = [i for i, part in enumerate(parts) if i and part.nnz]
        # The constant goes along with the first parameter, which saves a pass over the result.
        first = [0, *used[:1]] if parts[0].nnz or not used else used[:1]
        reads = [first, *([i] for i in used[1:])]
        return [(Map(scipy.sparse.hstack([parts[i] for i in read])), read) for read in reads]

    def at(self, values: Values) -> AnyArray:
        """The matrix times the joined `values`, with the batch axes of only those that it uses."""
        widths = tuple(value.shape[-1] for value in values)
        if widths not in self._slices:
            self._slices[widths] = self._sliced(widths)
        first, *rest = (
            part(join(*(values[i] for i in read)) if read[1:] else values[read[0]])
            for part, read in self._slices[widths]
        )
        return sum(rest, first)


# Entries compared in one pass. Shorter sets are padded to this, so it bounds the memory wasted.
_WIDTH = 8


class Multilinear:
    """From terms (out, weight, i, j, ...), the map with result[out] = Σ weight·a[i]·b[j]···.

    Its arguments and its result are `[rows, *batch]`.
    """

    def __init__(self, size: int, arguments: int, terms: Sequence[Any] | np.ndarray) -> None:
        table = np.array(terms, float).reshape(-1, 2 + arguments)
        self.size, self._terms = size, table[np.argsort(table[:, 0], kind="stable")]
        out, weights, *indices = self._terms.T
        self._indices = [index.astype(np.int32) for index in indices]
        self._sums = Map(
            sparse((weights, (out.astype(int), np.arange(len(out)))), (size, len(out)))
        )

    def __call__(self, *arrays: AnyArray) -> AnyArray:
        factors = (array[index] for array, index in zip(arrays, self._indices, strict=True))
        return self._sums.on_rows(functools.reduce(operator.mul, factors))

    def transposed(self, size: int) -> "Multilinear":
        """The result and the first argument, which has `size` rows, change places."""
        out, weights, first, *others = self._terms.T
        return Multilinear(size, len(self._indices), np.stack([first, weights, out, *others], 1))


class Largest:
    """Entry i is in set `owner[i]`, of `count`, or in none if that is −1. It uses only gathers."""

    def __init__(self, owner: np.ndarray, count: int, empty: float = 0) -> None:
        self._empty, self._tables = empty, []
        places = np.argsort(owner, kind="stable")
        places = places[owner[places] >= 0]
        owner = owner[places]
        while (rank := np.arange(len(owner)) - np.searchsorted(owner, owner)).any():
            starts = rank % _WIDTH == 0
            table = np.tile(places[starts], (min(_WIDTH, int(rank.max()) + 1), 1))
            table[rank % _WIDTH, np.cumsum(starts) - 1] = places
            self._tables.append(table)
            owner, places = owner[starts], np.arange(starts.sum())
        self._last = np.full(count, -1)
        self._last[owner] = places

    def __call__(self, x: AnyArray) -> AnyArray:
        for table in self._tables:
            x = x[..., table].max(-2)
        return join(x, np.full(1, self._empty, x.dtype))[..., self._last]
