"""Where a group's constraints are nonzero, and what follows if each reaches only a few blocks.

A frame mixes no blocks, so the framed constraints reach the same ones.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._linalg import along, materialise, xp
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


def reached_gram(
    A: Float[Array, "dim blocks m tile"], blocks: Int[Array, "reach m #tile"]
) -> Float[Array, "m m tile"]:
    """The inner products of constraints that are zero outside their `blocks`."""
    terms = (
        materialise(along(entry, own[None]))[0, :, None] * along(entry, own[:, None])
        for entry in A
        for own in blocks
    )
    return functools.reduce(xp.add, terms)
