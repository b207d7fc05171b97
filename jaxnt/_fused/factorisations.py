"""The factorisations that a kernel uses in place of a library's.

Each step of these updates a whole matrix, so all threads have work and the code is one short loop.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from jax import lax
from jaxtyping import Array

from .._linalg import (
    MAX_SWEEPS,
    Decomposition,
    Kernels,
    Matrix,
    adjoint,
    fori_loop,
    is_numpy,
    pick,
    take,
    while_loop,
    xp,
)


def _eliminated(M: Matrix, invert: bool) -> tuple[Matrix, Array]:
    """For M = L D Lᴴ with a unit diagonal in L: D Lᴴ, with L⁻¹ below it if asked, and √D."""
    rows, columns, *_ = np.indices(M.shape, np.int32)

    def step(j: Array, W: Matrix) -> Matrix:
        # Broadcasting first keeps the vectors from being stored, so this is one step.
        row = pick(W, j)
        down, across = (xp.broadcast_to(x, W.shape) for x in (row[:, None], row))
        multipliers = xp.where(rows > j, down.conj() * (1 / pick(row, j).real), 0)
        if invert:
            # Column j is no longer needed, and makes room for that of the identity.
            W = xp.where((columns == j) & (j < rows), 0, W)
            across = xp.where(j == columns, 1, across)
        return W - multipliers * across

    W = fori_loop(0, len(M) - 1, step, M)
    pivots = xp.moveaxis(xp.diagonal(W), -1, 0).real
    return W, xp.sqrt(xp.where((pivots > 0).all(0), pivots, np.nan))


def _squared(x: Array) -> Array:
    return x.real**2 + x.imag**2 if xp.iscomplexobj(x) else x**2


def _rotated(_: Array, halves: Array) -> Array:
    """Have all columns but the first move on by a seat, and make each pair orthogonal."""
    half = halves.shape[1]
    seats = np.r_[0, half, 1 : half - 1, half + 1 : 2 * half, half - 1] if half > 1 else [0, 1]
    left, right = take(halves.reshape(-1, *halves.shape[2:]), np.reshape(seats, (2, half)))
    overlap = (left.conj() * right).sum(1, keepdims=True)
    difference = (_squared(right) - _squared(left)).sum(1, keepdims=True) / 2
    # `tiny` turns 0/0, from columns that are already orthogonal, into no rotation.
    radius = xp.sqrt(difference**2 + _squared(overlap)) + xp.finfo(difference.dtype).tiny
    tangent = overlap * (1 / (difference + xp.where(difference < 0, -radius, radius)))
    cosine = lax.rsqrt(1 + _squared(tangent))
    sine = tangent * cosine
    return xp.stack([cosine * left - sine.conj() * right, sine * left + cosine * right])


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

    def sweeps(self, B: Matrix, accuracy: float) -> Decomposition:
        n, half = len(B), (len(B) + 1) // 2
        apart = ~np.eye(n, dtype=bool).reshape(n, n, *(1,) * (B.ndim - 2))

        def matrix(halves: Array) -> Matrix:
            return halves.reshape(-1, *halves.shape[2:])[n % 2 :].swapaxes(0, 1)

        def sweep(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            count, halves, _ = state
            halves = fori_loop(0, 2 * half - 1, _rotated, halves)
            squares = _squared(matrix(halves)).sum(0)
            excess = _squared(self.gram(matrix(halves))) - accuracy**2 * squares[:, None] * squares
            return count + 1, halves, ((excess > 0) & apart).any()

        # An odd size gets a zero column, which never rotates, in the seat that never moves.
        columns = xp.pad(B.swapaxes(0, 1), [(n % 2, 0)] + [(0, 0)] * (B.ndim - 1))
        start = xp.int32(0), columns.reshape(2, half, *columns.shape[1:]), xp.array(True)
        _, halves, _ = while_loop(lambda state: (state[0] < MAX_SWEEPS) & state[2], sweep, start)
        values = xp.sqrt(_squared(matrix(halves)).sum(0))
        return matrix(halves) * (1 / values), values

    def cholesky(self, M: Matrix) -> Matrix:
        if is_numpy():
            return super().cholesky(M)
        W, roots = _eliminated(M, invert=False)
        return xp.where(_triangle(M, 0), adjoint(W) * (1 / roots), 0)

    def inverse_cholesky(self, M: Matrix) -> Matrix:
        if is_numpy():
            return super().inverse_cholesky(M)
        W, roots = _eliminated(M, invert=True)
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
