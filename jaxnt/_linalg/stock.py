"""Kernels that call a library: LAPACK on a CPU, through JAX or NumPy, and cuSOLVER on a GPU."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jaxtyping import Array

from . import lapack
from .dispatch import is_numpy, materialise, xp
from .vectors import Decomposition, Matrix, adjoint, product

# These versions' LAPACK calls cut a batch into tasks for XLA's thread pool, and wait for them on a
# thread of that pool. With a call on each thread, all wait for ever. One matrix is never cut.
BATCHES_DEADLOCK = jax.__version_info__ < (0, 11, 1)


def _batch_first(M: Matrix) -> Array:
    first = M.transpose(*range(2, M.ndim), 0, 1)
    # BLAS takes only matrices that lie in one piece.
    return first.copy() if is_numpy() and math.prod(M.shape[2:]) > 1 else first


def _batch_last(M: Array) -> Matrix:
    return M.transpose(M.ndim - 2, M.ndim - 1, *range(M.ndim - 2))


def _in_xla(routine: Callable[..., Any], *matrices: Matrix) -> Any:
    batch, first = matrices[0].shape[2:], list(map(_batch_first, matrices))
    if not BATCHES_DEADLOCK or math.prod(batch) == 1:
        return routine(*first)

    def in_turn(*matrices: Array) -> Any:
        flat = [M.reshape(-1, *M.shape[-2:]) for M in matrices]
        results = lax.map(lambda each: routine(*each), flat)
        return jax.tree.map(lambda x: x.reshape(batch + x.shape[1:]), results)

    return lax.platform_dependent(*first, cpu=in_turn, default=routine)


def _each(routine: Callable[[Array], Any], in_numpy: Callable[[Any], Any], M: Matrix) -> Any:
    """A LAPACK or cuSOLVER routine's results for each matrix, with the batch axes first."""
    return in_numpy(_batch_first(M)) if is_numpy() else _in_xla(routine, M)


def matmul(a: Matrix, b: Matrix) -> Matrix:
    if is_numpy():
        return _batch_last(_batch_first(a) @ _batch_first(b))
    return xp.einsum("ik...,kj...->ij...", a, b, precision=lax.Precision.HIGHEST)


def gram(columns: Matrix) -> Matrix:
    rows = _batch_first(adjoint(columns))
    return _batch_last(product(rows, rows.mT.conj()))


def congruence(G: Matrix, M: Matrix) -> Matrix:
    """Gᴴ M G. The matrices that share a G go through two wide products, with no copy between."""
    n, shape = len(G), np.broadcast_shapes(G.shape, M.shape)
    own = [axis for axis in range(2, G.ndim) if G.shape[axis] > 1]
    order = (*own, 0, *(axis for axis in range(2, G.ndim) if axis not in own), 1)
    G = G.transpose(order)
    M = xp.broadcast_to(M, shape).transpose(order)
    lead = M.shape[: len(own)]
    G = G.reshape(*lead, n, n)
    wide = materialise(M.reshape(*lead, n, -1))
    half = product(materialise(G.mT.conj()), wide).reshape(*lead, -1, n)
    return product(half, G).reshape(M.shape).transpose(np.argsort(order))


def cholesky(M: Matrix) -> Matrix:
    factor = functools.partial(lax.linalg.cholesky, symmetrize_input=False)
    return _batch_last(_each(factor, lapack.cholesky, M))


def invert_lower(L: Matrix) -> Matrix:
    def invert(first: Array) -> Array:
        identity = xp.broadcast_to(xp.eye(len(L), dtype=L.dtype), first.shape)
        return lax.linalg.triangular_solve(first, identity, left_side=True, lower=True)

    return _batch_last(_each(invert, lapack.invert_lower, L))


def substitute(L: Matrix, sides: Matrix) -> Matrix:
    """(L Lᵀ)⁻¹ `sides`. NumPy has no such routine."""

    def both(L: Array, sides: Array) -> Array:
        solve = functools.partial(lax.linalg.triangular_solve, L, left_side=True, lower=True)
        return solve(solve(sides), transpose_a=True)

    return _batch_last(_in_xla(both, L, sides))


def inverse_cholesky(M: Matrix) -> Matrix:
    return invert_lower(cholesky(M))


def gram_factor(columns: Matrix) -> Matrix:
    """A lower triangular L with L Lᵀ = columnsᵀ columns, by QR: the product is never formed."""
    if is_numpy():
        return adjoint(_batch_last(lapack.triangle(_batch_first(columns))))
    # JAX's own mode "r" also asks for Q.
    n = columns.shape[1]
    lower = adjoint(reflections(columns)[0][:n])
    return xp.where(np.tri(n, dtype=bool).reshape(n, n, *(1,) * (lower.ndim - 2)), lower, 0)


def orthogonalise(columns: Matrix) -> tuple[Matrix, Matrix]:
    """An orthonormal Q and the `gram_factor` L, with columns = Q Lᵀ."""
    Q, R = _each(xp.linalg.qr, lapack.qr, columns)
    return _batch_last(Q), adjoint(_batch_last(R))


def reflections(columns: Matrix) -> tuple[Matrix, Array]:
    """A QR factorisation as LAPACK packs it: R with the reflections' vectors below, and their τ."""
    packed, weights = _in_xla(functools.partial(xp.linalg.qr, mode="raw"), columns)
    return _batch_last(packed.mT), xp.moveaxis(weights, -1, 0)


def eigh(M: Matrix) -> Decomposition:
    # One NaN can stall or fail a whole batched call, so it is kept out and put back afterwards.
    finite = xp.isfinite(M).all((0, 1))
    decompose = functools.partial(lax.linalg.eigh, symmetrize_input=False)
    Q, values = _each(decompose, lapack.eigh, xp.where(finite, M, 0))
    return _batch_last(Q), xp.where(finite, xp.moveaxis(values, -1, 0), np.nan)


def svd(M: Matrix) -> tuple[Matrix, Array, Matrix]:
    """U, σ and V with M = U diag(σ) Vᴴ. M has no fewer rows than columns, and V is square."""
    finite = xp.isfinite(M).all((0, 1))
    decompose = functools.partial(xp.linalg.svd, full_matrices=False)
    U, values, Vh = _each(decompose, lapack.svd, xp.where(finite, M, 0))
    values = xp.where(finite, xp.moveaxis(values, -1, 0), np.nan)
    return _batch_last(U), values, adjoint(_batch_last(Vh))


def left_singular(B: Matrix) -> Decomposition:
    # Squaring is harmless here: near the central path B is well conditioned.
    U, squares = eigh(matmul(B, adjoint(B)))
    return U, xp.sqrt(squares)
