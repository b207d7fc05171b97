"""QR and singular value decompositions of real matrices, for a GPU.

jaxlib has cuSOLVER take one matrix after another for the Q of a tall matrix, and for an SVD with
more than 32 rows. Here both are made of operations that take the whole tile at once.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._common import EPS
from . import stock
from .vectors import Matrix, adjoint, diagonal_matrix, dot, take, vector_norm

# The largest order for which cuSOLVER has a batched SVD.
_LARGEST_BATCHED = 32
# LAPACK's one-sided Jacobi method stops at this many. It converges quadratically, in about ten.
_MOST_SWEEPS = 30


def orthogonalise(columns: Matrix) -> tuple[Matrix, Matrix]:
    """As `stock.orthogonalise`. Q is a product of reflections, which is I − V T Vᵀ.

    With their weights τ, T = (I + τ U)⁻¹ τ, where U is the strict upper triangle of VᵀV.
    """
    rows, n, _ = columns.shape
    packed, weights = stock.reflections(columns)
    below = np.tri(rows, n, -1, bool)[..., None]
    identity = jnp.eye(rows, n)[..., None]
    V = jnp.where(below, packed, identity)
    lower = jnp.where(below[:n], stock.gram(V) * weights, identity[:n])
    T = adjoint(stock.invert_lower(lower)) * weights
    Q = identity - stock.matmul(V, stock.matmul(T, adjoint(V[:n])))
    return Q, adjoint(jnp.where(below[:n], 0, packed[:n]))


class _Rotations(NamedTuple):
    sweeps: Array
    stacked: Float[Array, "2*n n tile"]  # R V above V
    running: Array


def _jacobi_svd(R: Matrix) -> tuple[Matrix, Array, Matrix]:
    """Rotate pairs of columns until all are orthogonal. A round rotates n/2 disjoint pairs."""
    n, _, tile = R.shape
    half = (n + 1) // 2
    # The first column keeps its seat and the others move on, so n − 1 rounds have every pair.
    seats = np.r_[0, half, 1 : half - 1, half + 1 : 2 * half, half - 1]
    negligible = (EPS * vector_norm(vector_norm(R))) ** 2

    def rotate(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        stacked, rotated = state
        left, right = stacked[:, :half], stacked[:, half:]
        a, b, overlap = (
            dot(u[:n], v[:n]) for u, v in ((left, left), (right, right), (left, right))
        )
        needed = (overlap**2 > n * EPS**2 * a * b) & (jnp.minimum(a, b) > negligible)
        angle = jnp.where(needed, jnp.arctan(2 * overlap / (b - a)) / 2, 0)
        cosine, sine = jnp.cos(angle), jnp.sin(angle)
        turned = jnp.concatenate([cosine * left - sine * right, sine * left + cosine * right], 1)
        return take(turned, (slice(None), seats)), rotated | needed.any(0)

    def sweep(state: _Rotations) -> _Rotations:
        start = state.stacked, jnp.zeros_like(state.running)
        return _Rotations(state.sweeps + 1, *lax.fori_loop(0, 2 * half - 1, rotate, start))

    # An odd order gets a column of zeros, which never rotates.
    stacked = jnp.concatenate([R, diagonal_matrix(jnp.ones((n, tile)))])
    start = _Rotations(
        jnp.int32(0), jnp.pad(stacked, [(0, 0), (0, n % 2), (0, 0)]), jnp.ones(tile, bool)
    )
    end = lax.while_loop(lambda s: (s.sweeps < _MOST_SWEEPS) & s.running.any(), sweep, start)
    scaled, V = end.stacked[:n, :n], end.stacked[n:, :n]
    values = vector_norm(scaled)
    return jnp.where(values > 0, scaled / values, 0), values, V


def svd(M: Matrix) -> tuple[Matrix, Array, Matrix]:
    """As `stock.svd`, but in no order, and U's column is of no use where σ is only rounding."""
    if len(M) <= _LARGEST_BATCHED:
        return stock.svd(M)
    Q, L = orthogonalise(M)
    U, values, V = (stock.svd if len(L) <= _LARGEST_BATCHED else _jacobi_svd)(adjoint(L))
    return stock.matmul(Q, U), values, V
