"""Small symmetric systems, `[n, n, batch]`, in array operations alone.

LAPACK would take the problems one at a time, and under `jit` can deadlock on a batch.
"""

from typing import Any

import numpy as np

from ..._common import AnyArray
from ..._linalg import backend, computing_on, fori_loop

# A pivot this far below its diagonal entry is what rounding left of zero.
_SINGULAR = 1e-14


def product(A: AnyArray, B: AnyArray) -> AnyArray:
    """JAX's own product would fall to float32 if it were batched later, with x64 off again."""
    if backend(A, B) is np:
        return np.einsum("ijb,jkb->ikb", A, B)
    return (A[:, :, None] * B).sum(1)


def solve(H: AnyArray, right: AnyArray) -> tuple[AnyArray, AnyArray]:
    """H⁻¹·right, for `[n, columns, batch]`, and the least pivot or 0, by Gauss and Jordan.

    A negative pivot changes its sign, so that a Newton step descends. A zero pivot's unknown is 0.
    """
    xp, n = backend(H, right), len(H)
    floors = _SINGULAR * abs(xp.asarray(H)[np.arange(n), np.arange(n)])

    def step(k: Any, state: tuple[AnyArray, AnyArray]) -> tuple[AnyArray, AnyArray]:
        M, least = state
        pivot = M[k, k]
        usable = abs(pivot) > floors[k]
        row = xp.where(usable, M[k] / xp.where(usable, abs(pivot), 1), 0)
        own = (xp.arange(n) == k)[:, None, None]
        return xp.where(own, row, M - M[:, k, None] * row), xp.minimum(least, pivot)

    M = xp.concatenate([H, right], 1)
    with computing_on(M):
        M, least = fori_loop(0, n, step, (M, xp.zeros_like(M[0, 0])))
    return M[:, n:], least


def square_root(covariance: AnyArray, floor: AnyArray) -> AnyArray:
    """Cholesky's factor, with a zero column for each pivot below its `floor`, `[n, batch]`."""
    xp, n = backend(covariance), len(covariance)

    def step(k: Any, state: tuple[AnyArray, AnyArray]) -> tuple[AnyArray, AnyArray]:
        rest, factor = state
        column = rest[k] / xp.sqrt(xp.where(rest[k, k] > floor[k], rest[k, k], xp.inf))
        own = (xp.arange(n) == k)[:, None]
        return rest - column[:, None] * column, xp.where(own, column[:, None], factor)

    return fori_loop(0, n, step, (covariance, xp.zeros_like(covariance)))[1]
