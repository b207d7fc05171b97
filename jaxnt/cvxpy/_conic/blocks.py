"""Coordinates for the cones, in which inner products are dot products.

A real matrix has its upper triangle, with √2 off the diagonal, as CVXPY gives it. A Hermitian
matrix has those of its real part, and then the imaginary part's strict upper triangle, with √2.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from ..._common import AnyArray
from ..._cones import PSD, Cone, Hermitian
from ..._sparse import CSR, identity, join, selection, sparse

_ROOT_HALF = math.sqrt(0.5)


def _triangle(n: int, sign: int) -> CSR:
    """From coordinates to a flat symmetric matrix, or to a skew one if `sign` is −1."""
    row, column = np.triu_indices(n, int(sign < 0))
    weights = np.where(row == column, 0.5, _ROOT_HALF)
    entry = np.arange(len(row))
    places = np.r_[row * n + column, column * n + row]
    return sparse((np.r_[weights, sign * weights], (places, np.tile(entry, 2))), (n * n, len(row)))


def _expansion(cone: Cone) -> CSR:
    if isinstance(cone, Hermitian):
        return sp.hstack([_triangle(cone.size, 1), _triangle(cone.size, -1)])
    return _triangle(cone.size, 1) if isinstance(cone, PSD) else identity(dimension(cone))


def dimension(cone: Cone) -> int:
    return cone.size * (cone.size + 1) // 2 if isinstance(cone, PSD) else math.prod(cone.shape)


def piece(cone: Cone) -> int:
    """The dimension of each of the cones that a block holds."""
    return dimension(cone) if isinstance(cone, PSD | Hermitian) else cone.shape[-1]


def expansion(cones: Sequence[Cone]) -> CSR:
    """The isometry from coordinates to flat blocks. A Hermitian H is flat as Re H + Im H."""
    return sparse(sp.block_diag([_expansion(cone) for cone in cones]))


def folding(cones: Sequence[Cone]) -> CSR:
    """The map on flat blocks that adds each real matrix's lower triangle to its upper one."""

    def fold(cone: Cone) -> CSR:
        places = np.arange(math.prod(cone.shape)).reshape(cone.shape)
        places = np.minimum(places, places.T) if isinstance(cone, PSD) else places
        return selection(places.ravel(), places.size).T

    return sparse(sp.block_diag([fold(cone) for cone in cones]))


def embedding(n: int) -> CSR:
    """From the coordinates of a Hermitian H to those of [[Re H, −Im H], [Im H, Re H]]."""
    quarters = np.arange(4 * n * n).reshape(2, n, 2, n).swapaxes(1, 2).ravel()
    real, imaginary = _triangle(n, 1), _triangle(n, -1)
    stacked = sp.block_array([[real, None], [None, -imaginary], [None, imaginary], [real, None]])
    return sparse(_triangle(2 * n, 1)[quarters].T @ stacked)


def split(cones: Sequence[Cone], flat: AnyArray) -> list[AnyArray]:
    """The blocks that `solve` takes."""
    blocks, start = [], 0
    for cone in cones:
        block = flat[..., start : (start := start + math.prod(cone.shape))]
        block = block.reshape(*flat.shape[:-1], *cone.shape)
        # `solve` reads only the Hermitian part, which for this is H.
        blocks.append((1 + 1j) * block if isinstance(cone, Hermitian) else block)
    return blocks


def merge(cones: Sequence[Cone], blocks: Sequence[AnyArray]) -> AnyArray:
    """The inverse of `split`, for blocks that `solve` returns."""
    parts = []
    for cone, block in zip(cones, blocks, strict=True):
        block = block.real + block.imag if isinstance(cone, Hermitian) else block
        parts.append(block.reshape(*block.shape[: -len(cone.shape)], math.prod(cone.shape)))
    return join(*parts)
