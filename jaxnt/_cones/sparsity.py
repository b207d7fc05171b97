"""Where a group's constraints are nonzero, and what follows if each reaches only a few blocks.

A frame mixes no blocks, so the framed constraints reach the same ones.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._linalg import settle
from .algebra import Coordinates, Support

# With fewer constraints or entries than these, the saving is not worth a program of its own.
_LEAST_CONSTRAINTS, _LEAST_ENTRIES = 32, 16
# The sum over a constraint's own entries is written out, and each costs as much as a few others.
_MOST_TERMS, _COST = 8, 4


class Sparsity(NamedTuple):
    """Where a group's constraints can be nonzero. None is anywhere."""

    entries: Support | None = None  # within each block
    blocks: Int[Array, "reach m #tile"] | None = None


def rounded_up(count: int) -> int:
    """A power of two, so that similar patterns share one compiled program."""
    return 1 << (max(count, 1) - 1).bit_length()


def reach(kind: Coordinates, nonzero: Bool[np.ndarray, "m blocks raw"]) -> int | None:
    """A bound on the blocks that one constraint reaches, if using it would save work."""
    m, blocks, _ = nonzero.shape
    most = rounded_up(int(nonzero.any(-1).sum(-1).max()))
    large = m >= _LEAST_CONSTRAINTS and blocks * kind.dim >= _LEAST_ENTRIES
    return most if large and most * kind.dim <= _MOST_TERMS and _COST * most <= blocks else None


def marked(marks: Bool[Array, "places *batch"], count: int) -> Int[Array, "count *batch"]:
    """`count` different places, among which are all the marked ones."""
    return jnp.moveaxis(lax.top_k(jnp.moveaxis(marks, 0, -1).astype(jnp.float32), count)[1], -1, 0)


def along(x: Array, index: Array | np.ndarray) -> Array:
    return jnp.take_along_axis(x, index, 0, mode="promise_in_bounds", wrap_negative_indices=False)


def reached_gram(
    A: Float[Array, "dim blocks m tile"], blocks: Int[Array, "reach m #tile"]
) -> Float[Array, "m m tile"]:
    """The inner products of constraints that are zero outside their `blocks`."""
    terms = (
        settle(along(entry, own[None]))[0, :, None] * along(entry, own[:, None])
        for entry in A
        for own in blocks
    )
    return functools.reduce(jnp.add, terms)
