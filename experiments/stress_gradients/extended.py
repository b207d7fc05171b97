"""Linear algebra in extended precision, which NumPy's own routines lack."""

import numpy as np

Long = np.longdouble


def solve(matrix: np.ndarray, side: np.ndarray) -> np.ndarray:
    """Gaussian elimination with row pivoting, for a batch of systems."""
    if np.finfo(Long).eps >= np.finfo(np.float64).eps:
        raise RuntimeError("The references need a long double wider than float64, as on x86-64.")
    both = np.concatenate([matrix, side[..., None]], -1, dtype=Long)
    both /= abs(matrix).max(-1, keepdims=True)
    each, n = np.arange(len(both)), side.shape[-1]
    for k in range(n):
        best = k + abs(both[:, k:, k]).argmax(-1)
        pivot = both[each, best]
        both[each, best] = both[:, k]
        both[:, k] = pivot / pivot[:, k, None]
        both[:, k + 1 :, k + 1 :] -= both[:, k + 1 :, k, None] * both[:, k, None, k + 1 :]
    answer = both[..., n]
    for k in reversed(range(n)):
        answer[:, :k] -= both[:, :k, k] * answer[:, k, None]
    return answer
