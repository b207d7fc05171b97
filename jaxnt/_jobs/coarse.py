"""Rounding noise in constraints of lower precision than the arithmetic.

In float64, noise is as small as the solver's own rounding, and vanishes in it. In float32 it is
plain to see, and can make a problem infeasible. It is also as large as entries that may be meant.
So a careful pass first tries without it, and keeps that answer only if it is optimal on the data
as they were given.
"""

from jaxtyping import Array

from .._cones import ratio
from .._linalg import AnyMatrix, entrywise, matvec, norm, sums, xp
from .._systems import Data, Mask
from .attempt import is_ray
from .verdict import Answer

# An entry within this many roundings of its row and of its column is noise. A variable in tiny
# units is tiny in every row, so the row alone cannot tell.
_NOISE_ROUNDINGS = 16
# Noise that adds this share of C or b is being enforced, since at ordinary sizes it adds far less.
_ENFORCED = 1e-3


def noise(data: Data, eps: float) -> AnyMatrix:
    """A's entries that are noise, and zeros for the others."""
    squares = data.A * data.A
    wholes = sums(squares)
    rows = ratio(xp.ones_like(wholes), wholes)
    masses = matvec(squares, rows)
    columns = xp.minimum(1 / data.space.balance(masses, xp.ones_like(masses)), 1)
    columns = xp.where(masses > 0, columns, 0)

    def if_noise(x: Array, rows: Array, columns: Array) -> Array:
        return xp.where(x * x * rows < (_NOISE_ROUNDINGS * eps) ** 2 * columns, x, 0)

    return entrywise(if_noise, data.A, rows, columns[:, None])


def has_any(entries: AnyMatrix) -> Mask:
    return (sums(abs(entries)) > 0).any(0)


def matters(data: Data, answer: Answer, eps: float) -> Mask:
    """Whether an answer may owe something to noise."""
    entries = noise(data, eps)
    in_C = norm(matvec(entries, answer.y)) > _ENFORCED * norm(data.C)
    in_b = norm(matvec(entries, answer.X, transpose=True)) > _ENFORCED * norm(data.b)
    return xp.where(is_ray(answer.status), has_any(entries), in_C | in_b)
