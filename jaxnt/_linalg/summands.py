"""A positive definite matrix as a sum, and Cholesky's method on it, whole or a block at a time.

On lanes, each block of the upper triangle is formed just before it is factored, while it lies in
the fastest cache. The loops are the same for any size, so the program's length is too.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._common import AnyArray
from . import lanes
from .dispatch import materialise, xp
from .kernels import Factorisation, Kernels
from .sparse import take_or_zero
from .vectors import Matrix, adjoint, diagonal_matrix, take

# A product keeps one row of a block in registers, and 8 would need all of AVX2's.
_WIDEST = 7

# From I ≤ J and a sum so far, to that sum with more added to it, for the block (I, J).
Adder = Callable[[Array, Array, Matrix], Matrix]

pick = functools.partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
_slice = functools.partial(lax.dynamic_slice_in_dim, allow_negative_indices=False)


def _put(stack: Array, block: Array, index: Array) -> Array:
    return lax.dynamic_update_index_in_dim(
        *materialise((stack, block)), index, 0, allow_negative_indices=False
    )


class Grid(NamedTuple):
    """Equal bands that cover `length` rows. The last begins with rows that it only repeats."""

    length: int

    @property
    def bands(self) -> int:
        return math.ceil(self.length / _WIDEST)

    @property
    def width(self) -> int:
        return math.ceil(self.length / self.bands)

    @property
    def rows(self) -> Int[np.ndarray, "bands width"]:
        """With −1 for the repeated ones."""
        rows = np.arange(self.bands * self.width).reshape(self.bands, -1)
        last = rows[-1] - (rows.size - self.length)
        return np.r_[rows[:-1], [np.where(last >= rows[-1, 0], last, -1)]]

    def band(self, x: Array, band: Array, axis: int = 0) -> Array:
        # A slice that would pass the end is moved back.
        return _slice(x, band * self.width, self.width, axis)

    def block(self, M: Array, row: Array, column: Array) -> Array:
        return self.band(self.band(M, row), column, 1)


def _place(row: AnyArray, column: AnyArray) -> AnyArray:
    """Where a block of an upper triangle lies, if that is stored column by column."""
    return (column * (column + 1) >> 1) + row


def _count(low: Array | int, high: Array | int, step: Callable, state: Array) -> Array:
    return lax.fori_loop(jnp.int32(low), jnp.int32(high), step, state)


def gram_adder(grid: Grid, columns: Matrix, sign: int) -> Adder:
    terms = min(_WIDEST, len(columns))
    stages, rest = divmod(len(columns), terms)

    def add(row: Array, column: Array, block: Matrix) -> Matrix:
        def add_rows(rows: Matrix, block: Matrix) -> Matrix:
            products = lanes.matmul(adjoint(grid.band(rows, row, 1)), grid.band(rows, column, 1))
            return block + products if sign > 0 else block - products

        block = add_rows(columns[-rest:], block) if rest else block
        return _count(0, stages, lambda k, x: add_rows(_slice(columns, k * terms, terms), x), block)

    return add


class Blocked(NamedTuple):
    """Lᵀ for a Cholesky factor L, but with the inverses of L's blocks on the diagonal."""

    blocks: Float[Array, "places width width tile"]

    @classmethod
    def factor(cls, grid: Grid, tile: int, adders: Sequence[Adder]) -> "Blocked":
        """Of the sum that the `adders` make. It has NaN unless that is positive definite."""
        shape, own = (grid.width, grid.width, tile), jnp.asarray(grid.rows >= 0)
        identity = np.eye(grid.width)[..., None]

        def form(column: Array, row: Array, U: Array) -> Array:
            def subtract(k: Array, block: Matrix) -> Matrix:
                left, right = (pick(U, _place(k, j)) for j in (row, column))
                return block - lanes.matmul(adjoint(left), right)

            block = jnp.zeros(shape)
            for add in adders:
                block = add(row, column, block)
            counts = pick(own, row)[:, None] & pick(own, column)
            block = jnp.where(counts[..., None], block, (row == column) * identity)
            block = _count(0, row, subtract, block)
            block = lax.cond(
                row == column,
                lambda: lanes.inverse_cholesky(block),
                lambda: lanes.matmul(pick(U, _place(row, row)), block),
            )
            return _put(U, block, _place(row, column))

        def form_column(column: Array, U: Array) -> Array:
            return _count(0, column + 1, functools.partial(form, column), U)

        empty = jnp.zeros((grid.bands * (grid.bands + 1) // 2, *shape))
        return cls(_count(0, grid.bands, form_column, empty))

    def solve(self, r: Array) -> Array:
        """Forward and back substitution, a band at a time."""
        U, grid = self.blocks, Grid(len(r))

        def forward(column: Array, x: Array) -> Array:
            def subtract(row: Array, part: Matrix) -> Matrix:
                return part - lanes.matmul(adjoint(pick(U, _place(row, column))), pick(x, row))

            part = _count(0, column, subtract, pick(x, column))
            return _put(x, lanes.matmul(pick(U, _place(column, column)), part), column)

        def backward(done: Array, x: Array) -> Array:
            def subtract(column: Array, part: Matrix) -> Matrix:
                return part - lanes.matmul(pick(U, _place(row, column)), pick(x, column))

            row = grid.bands - 1 - done
            part = _count(row + 1, grid.bands, subtract, pick(x, row))
            return _put(x, lanes.matmul(adjoint(pick(U, _place(row, row))), part), row)

        x = take_or_zero(r.reshape(len(r), -1, r.shape[-1]), grid.rows)
        x = _count(0, grid.bands, backward, _count(0, grid.bands, forward, x))
        return take(x.reshape(-1, *r.shape[1:]), np.flatnonzero(grid.rows >= 0))

    def pivots(self, m: int) -> Array:
        band, row = np.nonzero(Grid(m).rows >= 0)
        return 1 / take(self.blocks, (_place(band, band), row, row)) ** 2


class Summand(Protocol):
    """A term of the sum, which can form itself whole or add itself to one block."""

    def whole(self, kernels: Kernels) -> Float[Array, "m m #tile"]: ...

    def adder(self, grid: Grid) -> Adder: ...


class Known(NamedTuple):
    """A matrix times a number. A shared one is never copied for each problem."""

    matrix: Float[Array, "m m #tile"]
    weight: Float[Array, " tile"] | float = 1.0

    def whole(self, kernels: Kernels) -> Matrix:
        return self.matrix * self.weight

    def adder(self, grid: Grid) -> Adder:
        matrix, weight = materialise(self)
        return lambda row, column, block: block + weight * grid.block(matrix, row, column)


class Gram(NamedTuple):
    """The inner products of some columns, or their negatives."""

    columns: Float[Array, "dim m tile"]
    sign: int = 1

    def whole(self, kernels: Kernels) -> Matrix:
        return self.sign * kernels.gram(materialise(self.columns))

    def adder(self, grid: Grid) -> Adder:
        return gram_adder(grid, materialise(self.columns), self.sign)


class Scattered(NamedTuple):
    """A matrix with few nonzeros."""

    values: Float[Array, "count tile"]
    numbers: Int[np.ndarray, "m m"]  # the value that each entry has, or −1 for zero

    def whole(self, kernels: Kernels) -> Matrix:
        return take_or_zero(self.values, self.numbers)

    def adder(self, grid: Grid) -> Adder:
        numbers = xp.asarray(self.numbers + 1, np.int32)
        values = materialise(xp.pad(self.values, ((1, 0), (0, 0))))
        return lambda row, column, block: block + take(values, grid.block(numbers, row, column))


def _diagonal_adder(grid: Grid, diagonal: Float[Array, "m tile"]) -> Adder:
    diagonal = materialise(diagonal)
    on_diagonal = np.eye(grid.width, dtype=bool)
    return lambda row, column, block: (
        block + xp.where(on_diagonal[..., None] & (row == column), grid.band(diagonal, row), 0)
    )


def summed(
    kernels: Kernels, summands: Sequence[Summand], diagonal: Float[Array, "m tile"]
) -> Float[Array, "m m tile"]:
    wholes = [summand.whole(kernels) for summand in summands]
    return materialise(functools.reduce(xp.add, [*wholes, diagonal_matrix(diagonal)]))


def factored(
    kernels: Kernels, summands: Sequence[Summand], diagonal: Float[Array, "m tile"]
) -> Factorisation:
    """For solves with the sum of the `summands` and a diagonal."""
    m, tile = diagonal.shape
    if not kernels.in_blocks(m, tile):
        return kernels.factor(summed(kernels, summands, diagonal))
    grid = Grid(m)
    adders = [_diagonal_adder(grid, diagonal), *(summand.adder(grid) for summand in summands)]
    return Blocked.factor(grid, tile, adders)
