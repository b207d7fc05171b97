"""Kernels made of elementwise operations, so that each SIMD lane works on its own problem.

Loops over a matrix's columns stay loops: unrolling them gains little and compiles slowly.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .control import guided, settle
from .vectors import Decomposition, Matrix, adjoint, select, take, total

# Jacobi converges quadratically, in under ten sweeps at these sizes. The cap ends a cycle that
# rounding could sustain.
_MAX_SWEEPS = 16
# Down to this accuracy float32 will do, at twice the speed.
SINGLE_ACCURACY = 1e-4
# A factorisation with more rows than the first number sums over them in bands of the second.
_FEW_ROWS, _ROWS_AT_ONCE = 14, 8


def _square(x: Array) -> Array:
    return (x * x.conj()).real


@functools.partial(jax.jit, inline=True)
def matmul(a: Matrix, b: Matrix) -> Matrix:
    if not guided() and len(b) > 1:
        return total(a[:, :, None], b[None], axis=1)
    outer = (lax.index_in_dim(a, k, axis=1) * lax.index_in_dim(b, k, axis=0) for k in range(len(b)))
    return functools.reduce(lax.add, outer)


def staged_matmul(a: Matrix, b: Matrix, terms: int) -> Matrix:
    """`matmul`, with the sum so far stored after every `terms` terms."""
    result = matmul(a[:, :terms], b[:terms])
    for k in range(terms, len(b), terms):
        result = settle(result) + matmul(a[:, k : k + terms], b[k : k + terms])
    return result


def gram(columns: Matrix, terms: int, parts: int) -> Matrix:
    """The columns' inner products, summed over `terms` rows at a time.

    With the columns in several `parts`, the blocks below the diagonal come by symmetry.
    """
    count, m, *batch = columns.shape
    cuts = [slice(m * i // parts, m * (i + 1) // parts) for i in range(parts)]
    sizes = [cut.stop - cut.start for cut in cuts]

    def add(band: Array, blocks: dict[tuple[int, int], Matrix]) -> dict[tuple[int, int], Matrix]:
        index = band * terms + jnp.arange(terms)
        inside = jnp.expand_dims(index < count, tuple(range(1, columns.ndim)))
        rows = settle(jnp.where(inside, take(columns, jnp.minimum(index, count - 1)), 0))
        return {
            (i, j): block + matmul(adjoint(rows[:, cuts[i]]), rows[:, cuts[j]])
            for (i, j), block in blocks.items()
        }

    upper = itertools.combinations_with_replacement(range(parts), 2)
    blocks = {(i, j): jnp.zeros((sizes[i], sizes[j], *batch), columns.dtype) for i, j in upper}
    blocks = lax.fori_loop(0, -(-count // terms), add, blocks)
    blocks = {(j, i): adjoint(block) for (i, j), block in blocks.items()} | blocks
    strips = ([blocks[i, j] for j in range(parts)] for i in range(parts))
    return jnp.concatenate([jnp.concatenate(strip, 1) for strip in strips])


def _eliminate(M: Matrix, invert: bool) -> Matrix:
    """Lᴴ or L⁻¹, row by row, where L is M's Cholesky factor. NaN if it has none.

    Row j of L⁻¹ ends where row j of Lᴴ begins, so one array holds both while they are built.
    If M is only the first rows of a matrix, its further columns end as those of Lᴴ.
    """
    column = jnp.arange(M.shape[1]).reshape((-1,) + (1,) * (M.ndim - 2))
    pick = functools.partial(lax.dynamic_index_in_dim, allow_negative_indices=False)
    put = functools.partial(lax.dynamic_update_index_in_dim, allow_negative_indices=False)
    height = -(-len(M) // _ROWS_AT_ONCE) * _ROWS_AT_ONCE if len(M) > _FEW_ROWS else len(M)

    def step(j: Array, U: Matrix) -> Matrix:
        # Rows of U from j on are still zero, so the sum needs no mask, and may stop there.
        def subtract(rows: Matrix, row: Array) -> Array:
            return row - total(pick(rows, j, 1).conj(), rows)

        def subtract_band(band: Array, row: Array) -> Array:
            start = band * _ROWS_AT_ONCE
            rows = lax.dynamic_slice_in_dim(U, start, _ROWS_AT_ONCE, allow_negative_indices=False)
            return subtract(rows, row)

        row = jnp.where(column >= j, pick(M, j, 0, False), 0)
        if len(M) > _FEW_ROWS:
            bands = lax.div(j + _ROWS_AT_ONCE - 1, _ROWS_AT_ONCE)
            row = lax.fori_loop(0, bands, subtract_band, row)
        else:
            row = settle(subtract(U, row))
        scale = settle(1 / jnp.sqrt(pick(row, j, 0).real))
        if not invert:
            return put(U, jnp.where(column >= j, row * scale, 0), j, 0)
        U, row = settle((U, row))
        U = put(U, jnp.zeros_like(U[:, 0]), j, 1)
        return put(U, jnp.where(column == j, 1, row) * scale, j, 0)

    return lax.fori_loop(0, len(M), step, jnp.zeros((height, *M.shape[1:]), M.dtype))[: len(M)]


def cholesky(M: Matrix) -> Matrix:
    return adjoint(_eliminate(M, invert=False))


def inverse_cholesky(M: Matrix) -> Matrix:
    return _eliminate(M, invert=True)


def identity_like(M: Matrix) -> Matrix:
    identity = jnp.eye(len(M), dtype=M.dtype)
    return jnp.broadcast_to(jnp.expand_dims(identity, tuple(range(2, M.ndim))), M.shape)


@functools.partial(jax.jit, inline=True)
def _rotate(halves: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
    """Make each left column orthogonal to its right partner, then change partners."""
    left, right = halves
    difference = total(_square(right) - _square(left))
    overlap = 2 * total(left.conj(), right)
    # `tiny` turns 0/0, from columns that are already orthogonal, into no rotation.
    radius = jnp.sqrt(difference**2 + _square(overlap)) + jnp.finfo(difference.dtype).tiny
    tangent = settle(overlap / (difference + jnp.copysign(radius, difference)))
    cosine = settle(1 / jnp.sqrt(1 + _square(tangent)))
    left, right = cosine * (left - tangent.conj() * right), cosine * (right + tangent * left)
    if left.shape[1] == 1:
        return left, right
    # A round-robin tournament: the first column stays and the others move on by one seat.
    return settle(
        (
            jnp.concatenate([left[:, :1], right[:, :1], left[:, 1:-1]], 1),
            jnp.concatenate([right[:, 1:], left[:, -1:]], 1),
        )
    )


class _Sweeps(NamedTuple):
    sweeps: Array
    B: Matrix
    squares: Array  # of its columns' lengths
    open_: Array


def left_singular(B: Matrix, accuracy: float) -> Decomposition:
    """One-sided Jacobi: rotate B's columns until every cosine between them is below `accuracy`."""
    if accuracy >= SINGLE_ACCURACY and jnp.finfo(B.dtype).bits > 32:
        size = settle(jnp.sqrt(_square(B).sum((0, 1))))
        single = jnp.complex64 if jnp.iscomplexobj(B) else jnp.float32
        U, values = left_singular(settle((B * settle(1 / size)).astype(single)), accuracy)
        return U.astype(B.dtype), settle(values * size)
    n = len(B)
    half = (n + 1) // 2
    # An odd size gets a zero column, which never rotates, in the seat that never moves.
    B = jnp.pad(B, [(0, 0), (n % 2, 0)] + [(0, 0)] * (B.ndim - 2))

    def sweep(state: _Sweeps) -> _Sweeps:
        count, B, squares, open_ = state
        # Two rounds a pass end in the memory where they began, which saves XLA a copy.
        halves = lax.fori_loop(
            0, half, lambda _, halves: _rotate(_rotate(halves)), (B[:, :half], B[:, half:])
        )
        B = settle(select(open_, jnp.concatenate(halves, 1), B))
        squares = settle(total(_square(B)))
        overlaps = _square(matmul(adjoint(B), B))
        excess = overlaps - accuracy**2 * squares[:, None] * squares[None]
        excess = settle(jnp.where(identity_like(excess) == 0, excess, 0))
        return _Sweeps(count + 1, B, squares, excess.max((0, 1)) > 0)

    start = _Sweeps(jnp.int32(0), B, jnp.zeros_like(B[0].real), jnp.ones(B.shape[2:], bool))
    _, B, squares, _ = lax.while_loop(
        lambda s: (s.sweeps < _MAX_SWEEPS) & s.open_.any(), sweep, start
    )
    values = settle(jnp.sqrt(squares[n % 2 :]))
    return settle(B[:, n % 2 :] * settle(1 / values)), values


def eigh(M: Matrix, start: Matrix) -> Decomposition:
    """Decompose the Hermitian H, given M = H `start` for an orthogonal guess at its vectors."""
    # Shifted to be positive definite, a matrix has its eigenvectors for singular vectors.
    size = jnp.sqrt(_square(M).sum((0, 1)))
    size = jnp.where(size == 0, 1, size)
    accuracy = 2 * len(M) * float(jnp.finfo(size.dtype).eps)
    Q, values = left_singular(settle(M / size + 2 * start), accuracy)
    return Q, settle((values - 2) * size)
