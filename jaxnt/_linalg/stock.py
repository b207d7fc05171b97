"""Kernels that call JAX's own linear algebra: LAPACK on a CPU, cuSOLVER and cuBLAS on a GPU."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .arrays import Decomposition, Matrix, adjoint, product, settle


def _batch_first(M: Matrix) -> Array:
    return jnp.moveaxis(M, (0, 1), (-2, -1))


def _batch_last(M: Array) -> Matrix:
    return jnp.moveaxis(M, (-2, -1), (0, 1))


def matmul(a: Matrix, b: Matrix) -> Matrix:
    return jnp.einsum("ik...,kj...->ij...", a, b, precision=lax.Precision.HIGHEST)


def gram(columns: Matrix) -> Matrix:
    rows = _batch_first(adjoint(columns))
    return _batch_last(product(rows, rows.mT.conj()))


def congruence(G: Matrix, M: Matrix) -> Matrix:
    """Gᴴ M G. The matrices that share a G go through two wide products, with no copy between."""
    n, shape = len(G), jnp.broadcast_shapes(G.shape, M.shape)
    own = [axis for axis in range(2, G.ndim) if G.shape[axis] > 1]
    order = (*own, 0, *(axis for axis in range(2, G.ndim) if axis not in own), 1)
    G, M = G.transpose(order), jnp.broadcast_to(M, shape).transpose(order)
    lead = M.shape[: len(own)]
    G, wide = G.reshape(*lead, n, n), settle(M.reshape(*lead, n, -1))
    half = product(settle(G.mT.conj()), wide).reshape(*lead, -1, n)
    return product(half, G).reshape(M.shape).transpose(np.argsort(order))


def cholesky(M: Matrix) -> Matrix:
    return _batch_last(lax.linalg.cholesky(_batch_first(M), symmetrize_input=False))


def invert_lower(L: Matrix) -> Matrix:
    first = _batch_first(L)
    identity = jnp.broadcast_to(jnp.eye(len(L), dtype=L.dtype), first.shape)
    return _batch_last(lax.linalg.triangular_solve(first, identity, left_side=True, lower=True))


def inverse_cholesky(M: Matrix) -> Matrix:
    return invert_lower(cholesky(M))


def gram_factor(columns: Matrix) -> Matrix:
    """A lower triangular L with L Lᵀ = columnsᵀ columns, by QR: the product is never formed."""
    return adjoint(_batch_last(jnp.linalg.qr(_batch_first(columns), mode="r")))


def eigh(M: Matrix) -> Decomposition:
    # One NaN can stall or fail a whole batched call, so it is kept out and put back afterwards.
    finite = jnp.isfinite(M).all((0, 1))
    Q, values = lax.linalg.eigh(_batch_first(jnp.where(finite, M, 0)), symmetrize_input=False)
    return _batch_last(Q), jnp.where(finite, jnp.moveaxis(values, -1, 0), jnp.nan)


def left_singular(B: Matrix) -> Decomposition:
    # Squaring is harmless here: near the central path B is well conditioned.
    U, squares = eigh(matmul(B, adjoint(B)))
    return U, jnp.sqrt(squares)
