"""The matrix of a quadratic objective, as the factor that the solver takes."""

import jax
import jax.numpy as jnp
import numpy as np

from .._batch import blas, eigh
from .._common import AnyArray, backend, usual_promotion
from .._noise import EPS

# With a unit diagonal, eigenvalues within this many roundings of zero for each row are zero.
_ROUNDINGS = 2
# A matrix that was computed as a product can have eigenvalues this many times further below zero,
# in roundings of its own precision. They count as zero, and the answer is checked on P itself.
_FORGIVEN = 100


def _factor(P: AnyArray, eps: float) -> tuple[AnyArray, AnyArray]:
    """L, and whether P is positive semidefinite."""
    xp = backend(P)
    finite = xp.isfinite(P).all((-2, -1), keepdims=True)
    P = xp.where(finite, P, 0)
    diagonal = xp.diagonal(P, 0, -2, -1)[..., None]
    # With a unit diagonal, variables of small scale are not mistaken for rounding.
    largest = abs(P).max((-2, -1), keepdims=True)
    scales = xp.sqrt(xp.where(diagonal > 0, diagonal, xp.where(largest > 0, largest, 1)))
    values, vectors = (np.linalg.eigh if xp is np else eigh)(P / scales / scales.mT)
    reach = _ROUNDINGS * P.shape[-1] * xp.maximum(values[..., -1:], 1)
    convex = (values >= -_FORGIVEN * eps * reach).all(-1)
    L = scales * vectors * xp.sqrt(xp.where(values > EPS * reach, values, 0))[..., None, :]
    L = xp.where(diagonal > 0, L, 0)
    # A NaN has the solver report INVALID_INPUT.
    return xp.where(finite & convex[..., None, None], L, np.nan), convex


_factor_compiled = jax.jit(usual_promotion()(_factor), static_argnums=1)


def factor(P: AnyArray, eps: float) -> AnyArray:
    """An L with P = LLᵀ, for a symmetric P whose data has the rounding unit `eps`.

    No derivative passes through it.
    """
    if backend(P) is jnp:
        return _factor_compiled(jax.lax.stop_gradient(P), eps)[0]
    with blas.within_allowance():
        L, convex = _factor(P, eps)
    if not convex.all():
        first = np.argwhere(~convex)[0].tolist() if P.ndim > 2 else []
        raise ValueError(
            f"P{first or ''} must be positive semidefinite, "
            f"but has the eigenvalue {np.linalg.eigvalsh(P[tuple(first)])[0]:.3g}"
        )
    return L
