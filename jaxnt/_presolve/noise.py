"""What counts as rounding noise: the 1e-16 that computed data has where it should have zeros.

This is only ever a hint about how to solve. Every answer is checked on the data as it was given.

- An *entry* of A is noise if it is as small as rounding beside both its row and its column.
- A *row* is tiny if its coefficients and its constant are that small beside the largest row.
  Dropping it and enforcing it both pass the check, so this is the one case that gets a warning.

`_api/tiny_rows.py` applies the rule for rows to the arguments of `solve`, and
`cvxpy/_reductions/noise.py` to each constraint of a model.
"""

from typing import Any

import numpy as np
from jaxtyping import Array

from .._common import EPS, ROUNDINGS, SINGLE_EPS, AnyArray, warn
from .._cones import Space, ratio
from .._linalg import AnyMatrix, entrywise, matvec, norm, repeat, sums, xp

# In float64 there is room for a wider margin, between noise and any size likely to be meant.
_DOUBLE_ROUNDINGS = 200
# An ordinary row is no noise, however large another is. This is halfway to float32's rounding.
_LARGEST = SINGLE_EPS**0.5
# Noise has the size of a rounding. A row this far below float64's is in units of its own.
SMALLEST_SHARE = 1e-5 * EPS
# Noise that adds this share of C or b is being enforced, since at ordinary sizes it adds far less.
_ENFORCED = 1e-3
# Each step halves the error in the logarithm of a matrix entry's units. After this many, units that
# are 1e12 apart are known to a factor of six, which is less than `ROUNDINGS`.
_BALANCINGS = 4


def noise_share(single: AnyArray) -> np.ndarray:
    """The most that noise is of the data that it was computed from, in float32 or else float64."""
    return np.where(single, ROUNDINGS * SINGLE_EPS, _DOUBLE_ROUNDINGS * EPS)


def is_tiny(size: AnyArray, largest: AnyArray, share: AnyArray) -> AnyArray:
    return (size <= share * largest) & (size <= _LARGEST)


def warn_of_tiny(subject: str, count: int) -> None:
    more = f" (and {count - 1} more)" if count > 1 else ""
    warn(
        f"{subject}{more} has numbers so small that they are probably rounding errors. jaxnt "
        "cannot tell them from tiny units, and the answer may depend on which they are. If they "
        "are rounding, set them to zero. If they are meant, scale them to sizes near 1."
    )


def noise_entries(space: Space, A: AnyMatrix, eps: Any) -> AnyMatrix:
    """A's entries that are noise, and zeros for the others.

    A variable in tiny units is tiny in every row, so the row alone cannot tell. In float64 such
    entries vanish in the solver's own rounding, so only float32's matter.
    """
    squares = A * A
    wholes = sums(squares)
    rows = ratio(xp.ones_like(wholes), wholes)
    masses = matvec(squares, rows)
    one = xp.ones_like(masses)
    scales = repeat(_BALANCINGS, lambda scales: scales * space.balance(masses * scales, one), one)
    columns = xp.where(masses > 0, xp.minimum(1 / scales, 1), 0)

    def if_noise(x: Array, rows: Array, columns: Array) -> Array:
        return xp.where(x * x * rows < (ROUNDINGS * eps) ** 2 * columns, x, 0)

    return entrywise(if_noise, A, rows, columns[:, None])


def owes_to_noise(data: Any, X: Array, y: Array, is_ray: Array, eps: Any) -> Array:
    """Whether an answer to the packed `data` may owe something to its `noise_entries`."""
    space, C, A, b = data
    entries = noise_entries(space, A, eps)
    in_C = norm(matvec(entries, y)) > _ENFORCED * norm(C)
    in_b = norm(matvec(entries, X, transpose=True)) > _ENFORCED * norm(b)
    return xp.where(is_ray, (sums(abs(entries)) > 0).any(0), in_C | in_b)
