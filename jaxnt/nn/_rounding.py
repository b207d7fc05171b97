"""From a relaxation's matrix back to a vector."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._api import convert, matrix_order
from .._common import usual_promotion
from .._linalg import product
from .._runtime import eigh

# An entry below this share of the largest may be a solver's noise, so it cannot set the sign.
_LEAST_PIVOT = 1e-4


def _apply(matrix: Array, vector: Array) -> Array:
    # Not a matrix product, which a GPU would round to TF32.
    return (matrix * vector[..., None, :]).sum(-1)


@jax.custom_jvp
def _inverse(M: Array) -> Array:
    """The inverse of a Hermitian M, without the eigenvalues that are zero to rounding."""
    values, V = eigh(M)
    noise = 10 * M.shape[-1] * jnp.finfo(M.dtype).eps * abs(values).max(-1, keepdims=True)
    scales = 1 / jnp.where(abs(values) <= noise, jnp.inf, values)
    return product(V * scales[..., None, :].astype(V.dtype), V.mT.conj())


@_inverse.defjvp
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = _inverse(*primals)
    return inverse, -product(inverse, product(tangents[0], inverse))


@jax.custom_jvp
def _leading_pair(X: Array) -> tuple[Array, Array]:
    values, vectors = eigh(X)
    return values[..., -1], vectors[..., -1]


@_leading_pair.defjvp
@usual_promotion()
def _leading_pair_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    """`eigh`'s own rule divides by the gaps between all eigenvalues. Only the first's matter."""
    (X,), (dX,) = primals, tangents
    value, u = _leading_pair(X)
    pushed = _apply(dX, u)
    dvalue = (u.conj() * pushed).sum(-1).real
    # λI − X is singular along u, where the right side has no part. Adding λuuᴴ fills that in.
    filled = jnp.eye(X.shape[-1], dtype=X.dtype) + u[..., :, None] * u[..., None, :].conj()
    inverse = _inverse(value[..., None, None] * filled - X)
    return (value, u), (dvalue, _apply(inverse, pushed - dvalue[..., None] * u))


@jax.jit
@usual_promotion()
def _rank_one(X: Array) -> tuple[Array, Array]:
    X = (X + X.mT.conj()) / 2
    value, u = _leading_pair(X)
    size = abs(u)
    significant = size >= _LEAST_PIVOT * size.max(-1, keepdims=True)
    last = jnp.where(significant, jnp.arange(u.shape[-1]), 0).max(-1, keepdims=True)
    pivot = jnp.take_along_axis(u, last, -1)

    # The inner `where`s keep the gradient finite. A NaN fails both tests, and so stays a NaN.
    trace = jnp.trace(X, axis1=-2, axis2=-1).real
    length = jnp.where(value <= 0, 0, jnp.sqrt(jnp.where(value <= 0, 1, value)))
    tightness = jnp.where(trace <= 0, 0, value / jnp.where(trace <= 0, 1, trace))
    return length[..., None] * u * (pivot.conj() / abs(pivot)), tightness


def rank_one(X: Any) -> tuple[Inexact[Array, "*batch n"], Float[Array, "*batch"]]:
    """The z for which zzᴴ is nearest to X ⪰ 0, and the tightness ratio λ₁/Tr(X).

    The ratio is 1 just when X = zzᴴ, so that a relaxation is tight. The last entry of z that is
    not negligible is real and positive. For X = 0, both results are zero.

    Derivatives are exact wherever the largest eigenvalue is simple, however the others repeat.
    Where it is not, z is not unique, and they are only finite.

    Args:
        X: `[..., n, n]`, real or complex. Only its Hermitian part counts.
    """
    X = convert({"X": X}, False)[0]["X"]
    matrix_order("X", X)
    if jax.dtypes.canonicalize_dtype(X.dtype) == X.dtype:
        return _rank_one(X)
    # As in `solve`, NumPy's float64 stays float64 while x64 is off.
    with jax.enable_x64(True), jax.ensure_compile_time_eval():
        return jax.tree.map(np.asarray, _rank_one(X))
