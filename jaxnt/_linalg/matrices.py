"""What the solver does with its constraints, whether they are dense or `Sparse`."""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Array, Float

from . import vectors
from .namespace import xp
from .sparse import Places, Sparse, take_or_zero

# A `Sparse`, or an array `[i, j, #tile]`. Both have `shape`, `abs` and `*`.
AnyMatrix: TypeAlias = Any


def entrywise(function: Callable[..., Array], M: AnyMatrix, *others: Any) -> AnyMatrix:
    """`function(M, *others)`, for a function that is zero wherever M is."""
    return M.map(function, *others) if isinstance(M, Sparse) else function(M, *others)


def entries(M: AnyMatrix, row: np.ndarray, column: np.ndarray) -> Array:
    """`M[row, column]`."""
    if isinstance(M, Sparse):
        return take_or_zero(M.values, M.places.numbers[row, column])
    return vectors.take(M.reshape(-1, M.shape[-1]), row * M.shape[1] + column)


def dense(M: AnyMatrix) -> Float[Array, "i j #tile"]:
    return take_or_zero(M.values, M.places.numbers) if isinstance(M, Sparse) else M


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
    return M.matvec(v, transpose) if isinstance(M, Sparse) else vectors.matvec(M, v, transpose)


def sums(*factors: AnyMatrix, axis: int = 0) -> Array:
    """The sums of a matrix's columns, or along `axis` 1 of its rows. It is a product of factors."""
    if not isinstance(factors[0], Sparse):
        return vectors.sums(*factors, axis=axis)
    return functools.reduce(operator.mul, factors).reduce(axis, lambda values, _: values.sum(0))


def maxima(M: AnyMatrix, axis: int = 0) -> Array:
    """As `sums`, but the largest entries of a matrix that has no negative one."""
    return M.reduce(axis, lambda values, _: values.max(0)) if isinstance(M, Sparse) else M.max(axis)


def norm(u: AnyMatrix) -> Array:
    """Of vectors, or of a matrix's columns."""
    return xp.sqrt(sums(u, u)) if isinstance(u, Sparse) else vectors.norm(u)


def row_norms(M: AnyMatrix) -> Float[Array, "i *batch"]:
    return xp.sqrt(sums(M, M, axis=1))
