"""NumPy's decompositions, which here give NaN for a matrix that has none, as XLA's do.

Batch axes come first.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

# A larger triangle is inverted in two halves, since NumPy's inverse does not know of its zeros.
_LARGEST_WHOLE = 48


def _or_nan(routine: Callable[[np.ndarray], Any]) -> Callable[[Any], Any]:
    """`routine`, but with NaN for each matrix on which it would raise an error."""

    def guarded(M: np.ndarray) -> Any:
        try:
            return routine(M)
        except np.linalg.LinAlgError:
            pass
        flat = M.reshape(-1, *M.shape[-2:])
        if len(flat) == 1:
            stand_in = np.broadcast_to(np.eye(*M.shape[-2:], dtype=M.dtype), M.shape)
            return jax.tree.map(lambda x: np.full_like(x, np.nan), routine(stand_in))
        # One failure stops NumPy's whole call, so it is hunted down by halves.
        halves = map(guarded, np.array_split(flat, 2))
        return jax.tree.map(
            lambda a, b: np.concatenate([a, b]).reshape(M.shape[:-2] + a.shape[1:]), *halves
        )

    return guarded


cholesky = _or_nan(np.linalg.cholesky)
qr = _or_nan(np.linalg.qr)
triangle = _or_nan(lambda M: np.linalg.qr(M, mode="r"))
eigh = _or_nan(lambda M: tuple(np.linalg.eigh(M))[::-1])
svd = _or_nan(lambda M: np.linalg.svd(M, full_matrices=False))
_inverse = _or_nan(np.linalg.inv)


def invert_lower(L: np.ndarray) -> np.ndarray:
    if L.shape[-1] <= _LARGEST_WHOLE:
        # An upper triangle offers no other pivot, so this is plain substitution.
        return _inverse(L.mT).mT
    half, inverse = L.shape[-1] // 2, np.zeros(L.shape, L.dtype)
    first = inverse[..., :half, :half] = invert_lower(L[..., :half, :half])
    last = inverse[..., half:, half:] = invert_lower(L[..., half:, half:])
    inverse[..., half:, :half] = -last @ (L[..., half:, :half] @ first)
    return inverse
