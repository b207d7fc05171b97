"""Matrices whose zeros are known before tracing, and operations that take dense ones as well."""

import dataclasses
import functools
import itertools
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias, cast

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._common import cached_property
from . import stock
from .dispatch import guided, materialise, xp
from .vectors import dense_matvec, dense_sums, dot, stacked_like, take, total, vector_norm

# Each run is a kernel of its own, which must save this many terms, and a tenth of all of them.
_LEAST_GAIN, _LEAST_SHARE, _MOST_RUNS = 64, 0.1, 4
# A longer sum is not written out.
_WIDEST_WRITTEN = 16
# Nor is a sum of more products in `paired_rows`. With more than the second in one kernel, it is no
# longer vectorised.
_MOST_PAIRED, _PAIRED_AT_ONCE = 256, 16


def runs(widths: Int[np.ndarray, " count"], uses: int = 1) -> list[slice]:
    """A few slices that cover `widths`, such that padding each to its widest adds little.

    `uses` is how often each term is read.
    """

    def best_cut(run: slice) -> tuple[int, int]:
        own = widths[run]
        before = np.arange(1, len(own) + 1) * np.maximum.accumulate(own)
        after = np.arange(len(own), 0, -1) * np.maximum.accumulate(own[::-1])[::-1]
        gains = np.r_[0, before[-1] - before[:-1] - after[1:]]
        return int(gains.max()), run.start + int(gains.argmax())

    found = [slice(0, len(widths))]
    while len(found) < _MOST_RUNS:
        (gain, cut), index = max((best_cut(run), i) for i, run in enumerate(found))
        if gain < max(_LEAST_GAIN / uses, _LEAST_SHARE * widths.sum()):
            break
        run = found[index]
        found[index : index + 1] = slice(run.start, cut), slice(cut, run.stop)
    return found


def tabulate(
    owner: Int[np.ndarray, " terms"], owners: Int[np.ndarray, " count"]
) -> tuple[Int[np.ndarray, "width count"], Bool[np.ndarray, "width count"]]:
    """The terms of each of `owners` as a column, and which places of that table are in use."""
    order = np.argsort(owner, kind="stable")
    start, stop = (np.searchsorted(owner[order], owners, side) for side in ("left", "right"))
    places = start + np.arange(max((stop - start).max(), 1))[:, None]
    return np.r_[order, 0][np.maximum(np.minimum(places, stop - 1), 0)], places < stop


class _Sums(NamedTuple):
    """Sums of different lengths, as a few tables of their terms, padded with −1."""

    tables: list[Int[np.ndarray, "width sums"]]
    source: np.ndarray | None  # where each sum lies among the tables' columns

    @classmethod
    def build(cls, owner: np.ndarray, count: int) -> "_Sums":
        widths = np.maximum(np.bincount(owner, minlength=count), 1)
        order = np.argsort(widths, kind="stable")
        as_given, by_width = runs(widths), runs(widths[order])
        cost, sorted_cost = (
            sum(w[run].max() * len(w[run]) for run in found)
            for w, found in ((widths, as_given), (widths[order], by_width))
        )
        as_is = cost <= sorted_cost + count
        owners, cuts = (np.arange(count), as_given) if as_is else (order, by_width)
        tabulated = (tabulate(owner, owners[run]) for run in cuts)
        tables = [np.where(used, terms, -1) for terms, used in tabulated]
        return cls(tables, None if as_is else np.argsort(order).astype(np.int32))

    def joined(self, parts: list[Array]) -> Array:
        """From a result for each table, that of each sum."""
        joined = materialise(xp.concatenate(materialise(parts)) if len(parts) > 1 else parts[0])
        return joined if self.source is None else materialise(take(joined, self.source))


@dataclass(frozen=True, eq=False)
class Places:
    """Where a matrix can be nonzero."""

    shape: tuple[int, int]
    row: Int[np.ndarray, " count"]
    column: Int[np.ndarray, " count"]

    @classmethod
    def of(cls, pattern: Any) -> "Places":
        """Of the nonzeros of an array, NumPy's or SciPy's, row by row. There is at least one."""
        rows, columns = pattern.shape
        keys = np.sort(np.ravel_multi_index(pattern.nonzero(), pattern.shape))
        row, column = np.divmod(keys if len(keys) else np.zeros(1, int), columns)
        return cls((rows, columns), row, column)

    @classmethod
    def of_targets(cls, targets: np.ndarray, count: int) -> "Places":
        """Of the map that adds each entry of an array to its one of `count` targets, or to none."""
        (sources,) = np.nonzero(targets.ravel() >= 0)
        return cls((count, targets.size), targets.ravel()[sources], sources)

    @cached_property
    def column_sums(self) -> _Sums:
        return _Sums.build(self.column, self.shape[1])

    @cached_property
    def row_sums(self) -> _Sums:
        return _Sums.build(self.row, self.shape[0])

    def numbers(self, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        """The number of each of these places, or −1 if it is none."""
        width = np.int64(self.shape[1])
        keys, wanted = (i * width + j for i, j in ((self.row, self.column), (row, column)))
        return lookup(keys, wanted)


def lookup(keys: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Where each of `wanted` lies among `keys`, which are not negative, or −1."""
    order = np.r_[np.argsort(keys, kind="stable"), -1]
    places = order[np.searchsorted(keys[order[:-1]], wanted)]
    return np.where(np.r_[keys, -1][places] == wanted, places, -1)


def by_frequency(keys: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """`keys`, the rarest among `terms` first. Sums in that order need no rearranging."""
    counts = np.bincount(lookup(keys, terms), minlength=len(keys))
    return keys[np.argsort(counts, kind="stable")]


def take_or_zero(x: Array, index: np.ndarray) -> Array:
    """`x[index]`, with zeros where the index is negative."""
    present = (index >= 0).reshape(index.shape + (1,) * (x.ndim - 1))
    if not present.any():
        return xp.zeros(index.shape + x.shape[1:], x.dtype)
    found = take(x, np.maximum(index, 0).astype(np.int32))
    return found if present.all() else xp.where(present, found, 0)


def scatter_add(places: Places, x: Array) -> Array:
    """The product of `x` with the matrix that has ones at these places. It uses only gathers."""
    if not len(places.row):
        return xp.zeros((places.shape[0], *x.shape[1:]), x.dtype)

    def added(terms: np.ndarray) -> Array:
        index = np.where(terms >= 0, places.column[terms], -1)
        if len(index) > _WIDEST_WRITTEN:
            return materialise(take_or_zero(x, index)).sum(0)
        return functools.reduce(xp.add, (take_or_zero(x, line) for line in index))

    return places.row_sums.joined(list(map(added, places.row_sums.tables)))


def paired_rows(
    left: Float[Array, "n inner l tile"],
    right: Float[Array, "n inner l tile"],
    i: Int[np.ndarray, "width k"],
    j: Int[np.ndarray, "width k"],
    weights: Float[Array, "width k #tile"],
) -> Float[Array, "k l tile"]:
    """For each k and l, the weighted sum of the entries (i, j) of left · rightᵀ."""
    width, inner = len(i), left.shape[1]
    if not guided() or width * inner > _MOST_PAIRED:
        # The whole product is formed if it is smaller than the rows that those entries need.
        if len(left) ** 2 < i.size * inner:
            found = take(stock.matmul(left, right.swapaxes(0, 1)), (i, j))
        else:
            found = (take(left, i) * take(right, j)).sum(2)
        return materialise((found * weights[:, :, None]).sum(0))
    result, terms = None, list(itertools.product(range(width), range(inner)))
    for start in range(0, len(terms), _PAIRED_AT_ONCE):
        for t, own in itertools.groupby(terms[start : start + _PAIRED_AT_ONCE], lambda x: x[0]):
            products = (take(left[:, c], i[t]) * take(right[:, c], j[t]) for _, c in own)
            part = functools.reduce(xp.add, products) * weights[t][:, None]
            result = part if result is None else result + part
        result = materialise(result)
    return cast(Array, result)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sparse:
    """A matrix with a fixed pattern, and with values for each problem of a tile or for all."""

    values: Float[Array, "count #tile"]
    places: Places = dataclasses.field(metadata={"static": True})
    # For each axis, the values as its sums read them, if those have been gathered already.
    gathered: tuple[list[Array] | None, list[Array] | None] = (None, None)

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.places.shape, self.values.shape[-1])

    def __len__(self) -> int:
        return self.places.shape[0]

    def map(self, function: Callable[..., Array], *others: Any) -> "Sparse":
        """`function` of each entry and of `others`, which broadcast against the whole matrix."""

        def at_places(x: Any) -> Any:
            if isinstance(x, Sparse):
                return x.values
            if np.ndim(x) < 2:
                return x
            x = x[None] if x.ndim == 2 else x
            if x.shape[1] == 1:
                return take(x[:, 0], self.places.row) if len(x) > 1 else x[0]
            return take(x[0], self.places.column)

        return Sparse(function(self.values, *map(at_places, others)), self.places)

    def __abs__(self) -> "Sparse":
        return self.map(xp.abs)

    def __mul__(self, other: Any) -> "Sparse":
        return self.map(xp.multiply, other)

    def _sums(self, axis: int) -> _Sums:
        return self.places.row_sums if axis else self.places.column_sums

    def _tables(self, axis: int) -> list[Array]:
        tables = self._sums(axis).tables
        return self.gathered[axis] or [take_or_zero(self.values, terms) for terms in tables]

    def for_products(self, *axes: int) -> "Sparse":
        """The same matrix, ready for many products that sum along these axes."""
        first, second = (materialise(self._tables(k)) if k in axes else None for k in range(2))
        return dataclasses.replace(self, gathered=(first, second))

    def reduce(self, axis: int, function: Callable[[Array], Array]) -> Array:
        """`function` of each table of values, which is padded with zeros."""
        return self._sums(axis).joined(list(map(function, self._tables(axis))))

    def matvec(self, v: Float[Array, "n *sides tile"], transpose: bool) -> Array:
        axis, other = (0, self.places.row) if transpose else (1, self.places.column)

        def weighed(values: Array, terms: np.ndarray) -> Array:
            # A padded term repeats an index of its own sum, so no other entry's NaN can reach it.
            index = other[np.where(terms < 0, terms[0], terms)].astype(np.int32)
            values = stacked_like(values, v)
            if len(index) > _WIDEST_WRITTEN:
                return dot(values, take(v, index))
            return total(values, take(v, index), most_terms=_WIDEST_WRITTEN)

        sums = self._sums(axis)
        return sums.joined(list(map(weighed, self._tables(axis), sums.tables)))


# A `Sparse`, or an array `[i, j, #tile]`. Both have `shape`, `abs` and `*`.
AnyMatrix: TypeAlias = Any


def entrywise(function: Callable[..., Array], M: AnyMatrix, *others: Any) -> AnyMatrix:
    """`function(M, *others)`, for a function that is zero wherever M is."""
    return M.map(function, *others) if isinstance(M, Sparse) else function(M, *others)


def zeroed(M: AnyMatrix, mask: Array) -> AnyMatrix:
    return entrywise(lambda x, mask: xp.where(mask, 0, x), M, mask)


def entries(M: AnyMatrix, row: np.ndarray, column: np.ndarray) -> Array:
    """`M[row, column]`, with zeros where `column` is negative."""
    if isinstance(M, Sparse):
        return take_or_zero(M.values, np.where(column < 0, -1, M.places.numbers(row, column)))
    flat = np.where(column < 0, -1, row * M.shape[1] + column)
    return take_or_zero(M.reshape(-1, M.shape[-1]), flat)


def dense(M: AnyMatrix) -> Float[Array, "i j #tile"]:
    return entries(M, *np.indices(M.shape[:2], sparse=True)) if isinstance(M, Sparse) else M


def stored(M: AnyMatrix, places: Places | None) -> AnyMatrix:
    """M with only these places, or dense if there are none."""
    if places is None:
        return dense(M)
    same = isinstance(M, Sparse) and M.places is places
    return M if same else Sparse(entries(M, places.row, places.column), places)


def matvec(
    M: AnyMatrix, v: Float[Array, "j *sides tile"], transpose: bool = False
) -> Float[Array, "i *sides tile"]:
    """`M v` or `Mᵀ v` for each problem, on one right-hand side or a stack of them."""
    return M.matvec(v, transpose) if isinstance(M, Sparse) else dense_matvec(M, v, transpose)


def sums(*factors: AnyMatrix, axis: int = 0) -> Array:
    """The sums of a matrix's columns, or along `axis` 1 of its rows. It is a product of factors."""
    if not isinstance(factors[0], Sparse):
        return dense_sums(*factors, axis=axis)
    return functools.reduce(operator.mul, factors).reduce(axis, lambda values: values.sum(0))


def maxima(M: AnyMatrix, axis: int = 0) -> Array:
    """As `sums`, but the largest entries of a matrix that has no negative one."""
    return M.reduce(axis, lambda values: values.max(0)) if isinstance(M, Sparse) else M.max(axis)


def norm(u: AnyMatrix) -> Array:
    """Of vectors, or of a matrix's columns."""
    return xp.sqrt(sums(u, u)) if isinstance(u, Sparse) else vector_norm(u)


def row_norms(M: AnyMatrix) -> Float[Array, "i *batch"]:
    return xp.sqrt(sums(M, M, axis=1))
