"""One-sided Jacobi on lanes: a matrix's columns are rotated in pairs until they are orthogonal."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .dispatch import materialise
from .vectors import Decomposition, Matrix, Parts, largest, select

# Jacobi converges quadratically, in under ten sweeps at these sizes. The cap ends a cycle that
# rounding could sustain.
MAX_SWEEPS = 16
# Down to this accuracy float32 will do, at twice the speed.
SINGLE_ACCURACY = 1e-4

# Rotates until every cosine between two columns is below the accuracy, and gives their directions
# and lengths.
Sweeps = Callable[[Matrix, float], Decomposition]


class _Columns(NamedTuple):
    """With the column's axis first, so that changing partners moves whole runs of memory."""

    entries: Parts  # [columns, rows, *batch]
    squares: Float[Array, "columns *batch"]  # of their lengths

    @classmethod
    def of(cls, entries: Parts) -> "_Columns":
        return cls(entries, materialise(_over_rows(Parts.inner, entries, entries)))

    def between(self, start: int, stop: int | None = None) -> "_Columns":
        return jax.tree.map(lambda x: x[start:stop], self)


def _joined(*runs: _Columns) -> _Columns:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *runs)


def _over_rows(product: Callable[[Parts, Parts], Any], a: Parts, b: Parts, axis: int = 1) -> Any:
    def row(x: Parts, index: int) -> Parts:
        return x.map(lambda x: lax.index_in_dim(x, index, axis, keepdims=False))

    terms = (product(row(a, k), row(b, k)) for k in range(a.real.shape[axis]))
    return functools.reduce(functools.partial(jax.tree.map, lax.add), terms)


def _overlaps(a: Parts, b: Parts, axis: int = 1) -> Parts:
    return _over_rows(Parts.times, a.conjugate(), b, axis)


@functools.partial(jax.jit, inline=True)
def _rotate(halves: tuple[_Columns, _Columns]) -> tuple[_Columns, _Columns]:
    """Make each left column orthogonal to its right partner, then change partners."""
    (left, left_squares), (right, right_squares) = halves
    overlap = materialise(_overlaps(left, right))
    difference = (right_squares - left_squares) / 2
    # `tiny` turns 0/0, from columns that are already orthogonal, into no rotation.
    radius = jnp.sqrt(difference**2 + overlap.inner(overlap)) + jnp.finfo(difference.dtype).tiny
    tangent = materialise(
        overlap.map(lambda x: x / (difference + jnp.copysign(radius, difference)))
    )
    cosine = materialise(1 / jnp.sqrt(1 + tangent.inner(tangent)))
    moved = tangent.inner(overlap)
    tangent = tangent.map(lambda x: x[:, None])
    turned = left.minus(tangent.conjugate().times(right)), right.plus(tangent.times(left))
    left, right = (
        _Columns(entries.map(lambda x: cosine[:, None] * x), squares)
        for entries, squares in zip(
            turned, (left_squares - moved, right_squares + moved), strict=True
        )
    )
    if len(cosine) == 1:
        return left, right
    # A round-robin tournament: the first column stays and the others move on by one seat.
    first = _joined(left.between(0, 1), right.between(0, 1), left.between(1, -1))
    return materialise((first, _joined(right.between(1), left.between(-1))))


class _Sweeps(NamedTuple):
    sweeps: Array
    columns: _Columns
    running: Array


def left_singular(B: Matrix, accuracy: float, sweeps: Sweeps) -> Decomposition:
    if accuracy < SINGLE_ACCURACY or jnp.finfo(B.dtype).bits == 32:
        return sweeps(B, accuracy)
    size = materialise(_frobenius(B))
    single = jnp.complex64 if jnp.iscomplexobj(B) else jnp.float32
    U, values = sweeps(materialise((B * materialise(1 / size)).astype(single)), accuracy)
    return U.astype(B.dtype), materialise(values * size)


def on_lanes(B: Matrix, accuracy: float) -> Decomposition:
    n, half = len(B), (len(B) + 1) // 2
    apart = jnp.expand_dims(~jnp.eye(2 * half, dtype=bool), tuple(range(2, B.ndim)))

    def sweep(state: _Sweeps) -> _Sweeps:
        count, old, running = state
        # Two rounds a pass end in the memory where they began, which saves XLA a copy.
        halves = old.between(0, half), old.between(half)
        halves = lax.fori_loop(0, half, lambda _, halves: _rotate(_rotate(halves)), halves)
        # The rounds only update the lengths, so they are measured again.
        new = _Columns.of(materialise(select(running, _joined(*halves).entries, old.entries)))
        down = new.entries.map(lambda x: x[:, None])
        across = new.entries.map(lambda x: x[None])
        overlaps = _overlaps(down, across, axis=2)
        excess = overlaps.inner(overlaps) - accuracy**2 * new.squares[:, None] * new.squares
        worst = largest(jnp.where(apart, excess, 0).reshape(-1, *B.shape[2:]))
        return _Sweeps(count + 1, new, worst > 0)

    # An odd size gets a zero column, which never rotates, in the seat that never moves.
    entries = jnp.pad(B.swapaxes(0, 1), [(n % 2, 0)] + [(0, 0)] * (B.ndim - 1))
    start = _Sweeps(
        jnp.int32(0), _Columns.of(materialise(Parts.of(entries))), jnp.ones(B.shape[2:], bool)
    )
    end = lax.while_loop(lambda s: (s.sweeps < MAX_SWEEPS) & s.running.any(), sweep, start)
    entries, squares = end.columns.between(n % 2)
    values = materialise(jnp.sqrt(squares))
    return materialise(entries.joined().swapaxes(0, 1) * materialise(1 / values)), values


def _frobenius(M: Matrix) -> Array:
    return jnp.sqrt((M * M.conj()).real.sum((0, 1)))


def eigh(M: Matrix, start: Matrix, sweeps: Sweeps) -> Decomposition:
    """Decompose the Hermitian H, given M = H `start` for an orthogonal guess at its vectors."""
    # Shifted to be positive definite, a matrix has its eigenvectors for singular vectors.
    size = _frobenius(M)
    size = jnp.where(size == 0, 1, size)
    accuracy = 2 * len(M) * float(jnp.finfo(size.dtype).eps)
    Q, values = sweeps(materialise(M / size + 2 * start), accuracy)
    return Q, materialise((values - 2) * size)
