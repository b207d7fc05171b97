"""For problems that are too large for one kernel: a kernel for each of their factorisations.

A library's call waits for the host, and so keeps the solver's loop from running on the device.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp

from .._linalg import Decomposition, Forms, Kernels, Matrix, using
from .factorisations import IN_KERNEL
from .kernel import Fused, fuse
from .launch import launch
from .threads import threads_for

# Jacobi's method keeps about three copies of a matrix. Up to this size they fit shared memory.
_MOST_BYTES = 2**15


@functools.lru_cache(64)
def _piece(method: Callable[..., Any], types: tuple[Any, ...], *options: Any) -> Fused:
    with using(Forms(guided=False)):
        return fuse(lambda *x: method(*x, *options), [], types, threads_for(4 * types[0].size))


def _each(method: Callable[..., Any], matrices: list[Matrix], *options: Any) -> Any:
    """The flat results of a method of `IN_KERNEL`, with a block for each matrix."""
    matrices = jnp.broadcast_arrays(*matrices)
    rows, columns, *batch = matrices[0].shape
    types = tuple(jax.ShapeDtypeStruct((rows, columns), M.dtype) for M in matrices)
    flat = [jnp.moveaxis(M.reshape(rows, columns, -1), -1, 0) for M in matrices]
    results = launch(_piece(method, types, *options), [], flat)
    return tuple(jnp.moveaxis(x, 0, -1).reshape(*x.shape[1:], *batch) for x in results)


def _fits(M: Matrix) -> bool:
    return len(M) ** 2 * M.dtype.itemsize <= _MOST_BYTES


@dataclass(frozen=True)
class InPieces(Kernels):
    @property
    def brief(self) -> Self:
        return self

    def cholesky(self, M: Matrix) -> Matrix:
        return _each(IN_KERNEL.cholesky, [M])[0] if _fits(M) else super().cholesky(M)

    def inverse_cholesky(self, M: Matrix) -> Matrix:
        return _each(IN_KERNEL.inverse_cholesky, [M])[0] if _fits(M) else super().inverse_cholesky(M)

    def eigh(self, M: Matrix, guess: Matrix | None = None) -> Decomposition:
        if not _fits(M):
            return super().eigh(M)
        return _each(IN_KERNEL.eigh, [M] if guess is None else [M, guess])

    def left_singular(self, B: Matrix, accuracy: float) -> Decomposition:
        if not _fits(B):
            return super().left_singular(B, accuracy)
        return _each(IN_KERNEL.left_singular, [B], accuracy)
