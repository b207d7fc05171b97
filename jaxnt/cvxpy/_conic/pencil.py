"""Matrices that depend linearly on a layer's parameters."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from jax import lax

from ..._common import AnyArray, cached_property
from ..._linalg import all_numpy, take, xp
from ..._sparse import (
    CSR,
    Map,
    Values,
    diagonal,
    flushed_product,
    join,
    occupied,
    selection,
    sparse,
)

# Rows are padded to the longest, unless that makes this many times more terms.
_MOST_PADDING = 4


@dataclass(frozen=True, eq=False)
class Pencil:
    """A matrix that is linear in the joined values p, whose entry 0 is the constant 1.

    Row k of `terms`, times p[parameter[k]], is added to its row `row[k]`.
    """

    terms: CSR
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

    @cached_property
    def constant(self) -> CSR:
        """The matrix when all parameters are zero."""
        return self.at(np.arange(self.parameters) == 0)

    def at(self, values: np.ndarray) -> CSR:
        """The matrix for one vector of joined values."""
        kept = np.flatnonzero(values[self.parameter])
        terms = diagonal(values[self.parameter[kept]]) @ self.terms[kept]
        return sparse(selection(self.row[kept], self.rows).T @ terms)

    @cached_property
    def varying(self) -> np.ndarray:
        """Which rows depend on a parameter."""
        row, _, parameter = self._entries()[1]
        return np.isin(np.arange(self.rows), row[parameter > 0])

    @property
    def used(self) -> np.ndarray:
        """The places of the joined values that it reads."""
        return self.parameter[occupied(self.terms)]

    @property
    def pattern(self) -> CSR:
        """Positive in the entries that can be nonzero."""
        return sparse(selection(self.row, self.rows).T @ abs(self.terms))

    @cached_property
    def magnitude(self) -> "Pencil":
        """Given the sizes of the values, the sizes of the terms of each entry."""
        return Pencil(abs(self.terms), self.row, self.parameter, self.rows, self.parameters)

    @property
    def by_parameter(self) -> CSR:
        """The same rows, with a column for each product of a variable and a value that occurs."""
        data, (row, column, parameter) = self._entries()
        products, place = np.unique(parameter * self.columns + column, return_inverse=True)
        return sparse((data, (row, place)), (self.rows, len(products)))

    def rows_from(self, first: int) -> "Pencil":
        kept = np.flatnonzero(self.row >= first)
        row, rows = self.row[kept] - first, self.rows - first
        return Pencil(self.terms[kept], row, self.parameter[kept], rows, self.parameters)

    def above(self, other: "Pencil") -> "Pencil":
        """The rows of both."""
        terms, row = sp.vstack([self.terms, other.terms]), np.r_[self.row, self.rows + other.row]
        parameter = np.r_[self.parameter, other.parameter]
        return Pencil(sparse(terms), row, parameter, self.rows + other.rows, self.parameters)

    def entries(self) -> tuple[Map, np.ndarray]:
        """The map from the values to the entries that can be nonzero, and the row of each."""
        data, (row, column, parameter) = self._entries()
        places, entry = np.unique(row * self.columns + column, return_inverse=True)
        matrix = sparse((data, (entry, parameter)), (len(places), self.parameters))
        return Map(matrix), places // max(self.columns, 1)

    def extended(self, terms: CSR, row: np.ndarray) -> "Pencil":
        """With these terms too, each of which reads a new value that is joined after the others."""
        parameter = np.r_[self.parameter, self.parameters + np.arange(len(row))]
        terms, count = sparse(sp.vstack([self.terms, terms])), self.parameters + len(row)
        return Pencil(terms, np.r_[self.row, row], parameter, self.rows, count)

    def with_factors(self, rows: np.ndarray) -> tuple["Pencil", Callable[..., Values]]:
        """The matrix in which each problem multiplies these rows by factors of its own.

        Their entries become new values. The function adds those, given a factor for every row.
        """
        if not rows.any():
            return self, lambda values, factors: values
        scaled, rest = self.after(diagonal(rows)), self.after(diagonal(~rows))
        (entries, row), column = scaled.entries(), scaled.pattern.sorted_indices().indices
        extended = rest.extended(selection(column, self.columns), row)
        return extended, lambda values, factors: [*values, entries.at(values) * factors[..., row]]

    def cancelling(self, widths: Sequence[int]) -> np.ndarray:
        """The rows with an entry that adds up two of the values, whose lengths are `widths`."""
        row, column, parameter = self._entries()[1]
        value = np.repeat(np.arange(len(widths)), widths)[parameter]
        entry = np.unique((row * self.columns + column) * len(widths) + value) // len(widths)
        return np.isin(np.arange(self.rows), entry[1:][np.diff(entry) == 0] // self.columns)

    def moved(self, slots: Callable[..., np.ndarray], width: int) -> "Pencil":
        """The matrix that has entry (i, j) of this one at the flat place slots(i, j)."""
        data, (row, column, parameter) = self._entries()
        shape = self.rows, width, self.parameters
        return Pencil.build(data, (*np.divmod(slots(row, column), width), parameter), shape)

    @cached_property
    def T(self) -> "Pencil":
        data, (row, column, parameter) = self._entries()
        shape = self.columns, self.rows, self.parameters
        return Pencil.build(data, (column, row, parameter), shape)

    def times(self, right: CSR) -> "Pencil":
        terms = flushed_product(self.terms, right)
        return Pencil(terms, self.row, self.parameter, self.rows, self.parameters)

    def after(self, left: CSR) -> "Pencil":
        """`left` times this matrix."""
        return self.T.times(left.T).T

    def plus(self, constant: CSR) -> "Pencil":
        (data, index), new = self._entries(), constant.tocoo()
        index = [*map(np.concatenate, zip(index, (new.row, new.col, 0 * new.row), strict=True))]
        shape = self.rows, self.columns, self.parameters
        return Pencil.build(np.concatenate([data, new.data]), index, shape)

    @cached_property
    def _flat(self) -> Map:
        data, (row, column, parameter) = self._entries()
        shape = self.rows * self.columns, self.parameters
        return Map(sparse((data, (row * self.columns + column, parameter)), shape))

    @cached_property
    def _constant(self) -> Map:
        return Map(self.constant)

    @cached_property
    def _by_term(self) -> tuple[Map, Map, Map]:
        """The maps to each term's weight and to its value, and that which sums the terms."""
        weights = selection(self.parameter, self.parameters)
        rows = selection(self.row, self.rows)
        return Map(weights), Map(self.terms), Map(rows.T)

    def dense(self, values: Values) -> AnyArray:
        flat = self._flat.at(values)
        return flat.reshape(*flat.shape[:-1], self.rows, self.columns)

    def apply(self, values: Values, x: AnyArray) -> AnyArray:
        if not self.parameter.any():
            return self._constant(x)
        weigh, terms, total = self._by_term
        weights = weigh.at(values)
        count = math.prod(np.broadcast_shapes(weights.shape[:-1], x.shape[:-1]))
        if math.prod(weights.shape[:-1]) * self.rows * self.columns < count * len(self.row):
            # The matrices themselves take less memory than each problem's terms would.
            exact: Any = {} if all_numpy(weights, x) else {"precision": lax.Precision.HIGHEST}
            return xp.einsum("...ij,...j->...i", self.dense(values), x, **exact)
        return total(weights * terms(x))

    def measure(self, values: Values, x: AnyArray) -> AnyArray:
        """`apply` for what is not differentiated. In JAX it then needs no array of all terms."""
        if all_numpy(*values, x):
            return self.apply(values, x)
        data, (row, column, parameter) = self._entries()
        shape = np.bincount(row, minlength=1).max(), self.rows
        few = math.prod(shape) <= _MOST_PADDING * len(self.row)
        if not parameter.any() or not few:
            return self.apply(values, x)
        holder = np.repeat(np.arange(len(values)), [value.shape[-1] for value in values])
        read = np.unique(holder[parameter])
        weights = join(*(values[int(k)] for k in read))
        parameter = np.searchsorted(np.flatnonzero(np.isin(holder, read)), parameter)
        if math.prod(weights.shape[:-1]) < math.prod(x.shape[:-1]):
            # Problems that share the matrix must not each get a copy of its values.
            return self.apply(values, x)
        # Each row's k-th term goes to the k-th line of the tables.
        order, line = np.argsort(row, kind="stable"), np.empty_like(row)
        line[order] = np.arange(len(row)) - np.searchsorted(row[order], row[order])
        tables = [np.zeros(shape, dtype) for dtype in (x.dtype, np.int32, np.int32)]
        for table, entries in zip(tables, (data, parameter, column), strict=True):
            table[line, row] = entries

        def term(coefficients: AnyArray, i: AnyArray, j: AnyArray) -> AnyArray:
            return coefficients * take(weights, (..., i)) * take(x, (..., j))

        first = term(*(table[0] for table in tables))
        rest = [table[1:] for table in tables]
        return lax.scan(lambda total, line: (total + term(*line), None), first, rest)[0]
