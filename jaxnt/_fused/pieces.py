"""For problems that are too large for one kernel: a kernel for each of their factorisations.

A library's call waits for the host, and so keeps the solver's loop from running on the device.
"""

import contextlib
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
from .memory import MOST_SHARED_BYTES
from .threads import threads_for
from .values import DoesNotFit

# Jacobi's method keeps about this many copies of a matrix.
_COPIES = 3


@functools.lru_cache(64)
def _piece(method: Callable[..., Any], types: tuple[Any, ...], *options: Any) -> Fused | None:
    M, *_ = types
    threads = threads_for(_COPIES * M.size)
    if _COPIES * M.size * M.dtype.itemsize > MOST_SHARED_BYTES:
        return None
    with contextlib.suppress(DoesNotFit), using(Forms(guided=False)):
        return fuse(lambda *matrices: method(*matrices, *options), [], types, threads)


def _each(method: Callable[..., Any], matrices: list[Matrix], *options: Any) -> Any:
    """The results of a method of `IN_KERNEL`, with a block for each matrix, or None."""
    matrices = jnp.broadcast_arrays(*matrices)
    rows, columns, *batch = matrices[0].shape
    types = tuple(jax.ShapeDtypeStruct((rows, columns), M.dtype) for M in matrices)
    if (piece := _piece(method, types, *options)) is None:
        return None
    flat = [jnp.moveaxis(M.reshape(rows, columns, -1), -1, 0) for M in matrices]
    results = launch(piece, [], flat)
    return tuple(jnp.moveaxis(x, 0, -1).reshape(*x.shape[1:], *batch) for x in results)


@dataclass(frozen=True)
class InPieces(Kernels):
    """A matrix that is too large for shared memory is still left to the library."""

    @property
    def brief(self) -> Self:
        return self

    def cholesky(self, M: Matrix) -> Matrix:
        found = _each(IN_KERNEL.cholesky, [M])
        return found[0] if found else super().cholesky(M)

    def inverse_cholesky(self, M: Matrix) -> Matrix:
        found = _each(IN_KERNEL.inverse_cholesky, [M])
        return found[0] if found else super().inverse_cholesky(M)

    def eigh(self, M: Matrix, guess: Matrix | None = None) -> Decomposition:
        matrices = [M] if guess is None else [M, guess]
        return _each(IN_KERNEL.eigh, matrices) or super().eigh(M, guess)

    def left_singular(self, B: Matrix, accuracy: float) -> Decomposition:
        return _each(IN_KERNEL.left_singular, [B], accuracy) or super().left_singular(B, accuracy)
