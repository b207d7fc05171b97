"""A positive definite matrix as a sum, whose parts can be formed whole or a block at a time."""

import functools
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Array, Float, Int

from .blocked import Adder, Blocked, Grid, gram_adder
from .dispatch import materialise, xp
from .kernels import Factorisation, Kernels
from .sparse import take_or_zero
from .vectors import Matrix, diagonal_matrix, take


class Summand(Protocol):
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
    diagonal, on_diagonal = materialise(diagonal), np.eye(grid.width, dtype=bool)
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
