"""The factorisations that a kernel uses in place of a library's.

Each step of these updates a whole matrix, so all threads have work and the code is one short loop.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Array

from .._linalg import Kernels, Matrix, adjoint, fori_loop, is_numpy, pick, xp


def _eliminated(M: Matrix) -> tuple[Matrix, Array]:
    """For M = L D Lᴴ with a unit diagonal in L: D Lᴴ with L⁻¹ below its diagonal, and √D."""
    place = np.arange(len(M)).reshape(-1, *(1,) * (M.ndim - 2))

    def step(j: Array, W: Matrix) -> Matrix:
        row = pick(W, j)
        multipliers = xp.where(place > j, row.conj() * (1 / pick(row, j).real), 0)
        # Column j turns into that of L⁻¹, which the identity's column becomes.
        kept = xp.where((place == j) & (place > j)[:, None], 0, W)
        return kept - multipliers[:, None] * xp.where(place == j, 1, row)

    W = fori_loop(0, len(M) - 1, step, M)
    pivots = xp.moveaxis(xp.diagonal(W), -1, 0).real
    return W, xp.sqrt(xp.where((pivots > 0).all(0), pivots, np.nan))


def _triangle(M: Matrix, offset: int) -> np.ndarray:
    return np.tri(len(M), k=offset, dtype=bool).reshape(M.shape[:2] + (1,) * (M.ndim - 2))


@dataclass(frozen=True)
class InKernel(Kernels):
    """Products are plain sums, and eigenvectors come from Jacobi's method at every size."""

    @property
    def brief(self) -> Self:
        return self

    def iterates(self, M: Matrix) -> bool:
        return not is_numpy()

    def cholesky(self, M: Matrix) -> Matrix:
        if is_numpy():
            return super().cholesky(M)
        W, roots = _eliminated(M)
        return xp.where(_triangle(M, 0), adjoint(W) * (1 / roots), 0)

    def inverse_cholesky(self, M: Matrix) -> Matrix:
        if is_numpy():
            return super().inverse_cholesky(M)
        W, roots = _eliminated(M)
        unit = xp.where(_triangle(M, -1), W, _triangle(M, 0))
        return unit * (1 / roots)[:, None]

    def inverse_gram_factor(self, columns: Matrix) -> Matrix:
        """By modified Gram-Schmidt, whose R is as accurate as that of reflections."""
        rows, m, tile = columns.shape
        place = np.arange(m)[:, None]

        def step(j: Array, both: Matrix) -> Matrix:
            column = pick(both, j, 1)
            overlaps = (both[:rows] * column[:rows, None]).sum(0)
            square = pick(overlaps, j)
            shares = xp.where(place > j, overlaps / square, 0)
            return (both - column[:, None] * shares) * xp.where(place == j, 1 / xp.sqrt(square), 1)

        identity = np.broadcast_to(np.eye(m)[..., None], (m, m, tile))
        return adjoint(fori_loop(0, m, step, xp.concatenate([columns, identity]))[rows:])


IN_KERNEL = InKernel(0, 0, 0, 0, 0)
