"""Kernels made of elementwise operations, so that each SIMD lane works on its own problem.

Loops over a matrix's columns stay loops: unrolling them gains little and compiles slowly.
"""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .dispatch import guided, materialise
from .vectors import Matrix, adjoint, take, total

# A factorisation with more rows than the first number sums over them in bands of the second.
_FEW_ROWS, _ROWS_AT_ONCE = 14, 8


@functools.partial(jax.jit, inline=True)
def matmul(a: Matrix, b: Matrix) -> Matrix:
    if not guided() and len(b) > 1:
        return total(a[:, :, None], b[None], axis=1)
    outer = (lax.index_in_dim(a, k, axis=1) * lax.index_in_dim(b, k, axis=0) for k in range(len(b)))
    return functools.reduce(lax.add, outer)


def staged_matmul(a: Matrix, b: Matrix, terms: int) -> Matrix:
    """`matmul`, with the sum so far stored after every `terms` terms."""
    result = matmul(a[:, :terms], b[:terms])
    for k in range(terms, len(b), terms):
        result = materialise(result) + matmul(a[:, k : k + terms], b[k : k + terms])
    return result


def gram(columns: Matrix, terms: int) -> Matrix:
    """The columns' inner products, summed over `terms` rows at a time."""
    count, m, *batch = columns.shape

    def add(band: Array, products: Matrix) -> Matrix:
        index = band * terms + jnp.arange(terms)
        inside = jnp.expand_dims(index < count, tuple(range(1, columns.ndim)))
        rows = materialise(jnp.where(inside, take(columns, jnp.minimum(index, count - 1)), 0))
        return products + matmul(adjoint(rows), rows)

    return lax.fori_loop(0, -(-count // terms), add, jnp.zeros((m, m, *batch), columns.dtype))


def _eliminate(M: Matrix, invert: bool) -> Matrix:
    """Lᴴ or L⁻¹, row by row, where L is M's Cholesky factor. NaN if it has none.

    Row j of L⁻¹ ends where row j of Lᴴ begins, so one array holds both while they are built.
    """
    column = jnp.arange(M.shape[1]).reshape((-1,) + (1,) * (M.ndim - 2))
    pick = functools.partial(lax.dynamic_index_in_dim, allow_negative_indices=False)
    put = functools.partial(lax.dynamic_update_index_in_dim, allow_negative_indices=False)
    height = -(-len(M) // _ROWS_AT_ONCE) * _ROWS_AT_ONCE if len(M) > _FEW_ROWS else len(M)

    def step(j: Array, U: Matrix) -> Matrix:
        # Rows of U from j on are still zero, so the sum needs no mask, and may stop there.
        def subtract(rows: Matrix, row: Array) -> Array:
            return row - total(pick(rows, j, 1).conj(), rows)

        def subtract_band(band: Array, row: Array) -> Array:
            start = band * _ROWS_AT_ONCE
            rows = lax.dynamic_slice_in_dim(U, start, _ROWS_AT_ONCE, allow_negative_indices=False)
            return subtract(rows, row)

        row = jnp.where(column >= j, pick(M, j, 0, False), 0)
        if len(M) > _FEW_ROWS:
            bands = lax.div(j + _ROWS_AT_ONCE - 1, _ROWS_AT_ONCE)
            row = lax.fori_loop(0, bands, subtract_band, row)
        else:
            row = materialise(subtract(U, row))
        scale = materialise(1 / jnp.sqrt(pick(row, j, 0).real))
        if not invert:
            return put(U, jnp.where(column >= j, row * scale, 0), j, 0)
        U, row = materialise((U, row))
        U = put(U, jnp.zeros_like(U[:, 0]), j, 1)
        return put(U, jnp.where(column == j, 1, row) * scale, j, 0)

    return lax.fori_loop(0, len(M), step, jnp.zeros((height, *M.shape[1:]), M.dtype))[: len(M)]


def cholesky(M: Matrix) -> Matrix:
    return adjoint(_eliminate(M, invert=False))


def inverse_cholesky(M: Matrix) -> Matrix:
    return _eliminate(M, invert=True)


def identity_like(M: Matrix) -> Matrix:
    identity = jnp.eye(len(M), dtype=M.dtype)
    return jnp.broadcast_to(jnp.expand_dims(identity, tuple(range(2, M.ndim))), M.shape)
