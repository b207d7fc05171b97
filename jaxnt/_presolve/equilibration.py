"""Units for the variable in which the data's nonzero entries are all of one size.

This is Sinkhorn's iteration on the squares of [A b; C 0]. Each row and column is asked for a sum
equal to its count of nonzeros. That can always be met, and the result does not depend on the
units that the caller chose.

But a number may be tiny on purpose, and scaling it up then distorts the rest:

- A constant may be, as the margin of a strict inequality is. So the iteration goes on without C and
  b. That restores the units which A determines, and leaves those which it does not.
- A coefficient may be, as a time step is. So the caller's own units stay if they are more even.
"""

from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Array, Float

from .._cones import Space, ratio
from .._linalg import (
    AnyMatrix,
    Mask,
    Multipliers,
    Scalar,
    Vector,
    cond,
    dot,
    entrywise,
    for_each,
    loop,
    materialise,
    matvec,
    select,
    sums,
    xp,
)
from .._settings import FAR

# A square this far below its row's sum is rounding noise, which must not be scaled up.
_NOISE = 1e-27
# But a block may only be in far smaller units than the others. So a square is compared with no more
# than its own block's sum, or than this, below which a whole block is what rounding left of zeros.
_ORDINARY = 10.0
# The iteration ends when no squared scale would change by more than this factor.
_SETTLED = 1.5
_MAX_PASSES, _USUAL_PASSES = 50, 2
# Units within this factor of each other cost the same iterations, to within one or two.
SIMILAR = 100


Squared = TypeVar("Squared", bound=AnyMatrix)


class _Balancing(NamedTuple):
    passes: Array
    scales: Vector
    b_scale: Array
    with_sides: Mask  # whether C and b still count
    running: Mask


def _squares(x: Squared, most: Array | None = None) -> Squared:
    """The squares that are no noise beside their sum, or beside `most`."""
    whole = sums(x, x)

    def square(x: Array, whole: Array, most: Array | float = np.inf) -> Array:
        return xp.where(x * x > _NOISE * xp.minimum(whole, most), x * x, 0)

    return materialise(entrywise(square, x, whole, *([] if most is None else [most])))


def equilibrate(
    space: Space,
    A: Float[Array, "dim m tile"],
    C: Vector | None = None,
    b: Multipliers | None = None,
) -> Vector:
    """A scale for each packed entry, which together form an automorphism of the cone."""
    most = None
    if C is None and space.blocks > 1:
        blocks = space.blockwise(lambda _, x: x.sum(0), sums(A, A, axis=1))
        most = xp.maximum(blocks, _ORDINARY)[:, None]
    A = _squares(A, most)
    row_counts, counts = (sums(entrywise(xp.sign, A), axis=axis) for axis in range(2))
    sides = None if C is None or b is None else (_squares(C), _squares(b))

    def rebalance(state: _Balancing) -> _Balancing:
        passes, scales, b_scale, with_sides, running = state
        row_masses = matvec(A, scales, transpose=True)
        if sides is None:
            masses, targets = matvec(A, materialise(ratio(row_counts, row_masses))), counts
        else:
            C, b = (xp.where(with_sides, side, 0) for side in sides)
            rows = materialise(ratio(row_counts + xp.sign(b), row_masses + b_scale * b))
            C_scale = materialise(ratio(xp.sign(C).sum(0), dot(C, scales)))
            masses, targets = matvec(A, rows) + C_scale * C, counts + xp.sign(C)
            b_scale = ratio(xp.sign(b).sum(0), dot(b, rows))
        factors = materialise(space.balance(materialise(masses * scales), materialise(targets)))
        moving = running & ((factors > _SETTLED) | (factors < 1 / _SETTLED)).any(0)
        # Up to `FAR` the units stay as C and b have moved them, which also serves clipped bounds.
        running = moving | with_sides & (scales.max(0) > FAR**2 * scales.min(0))
        with_sides = with_sides & moving & (passes + 1 < _MAX_PASSES)
        scales = select(moving, scales * factors, scales)
        return _Balancing(passes + 1, scales, b_scale, with_sides, running)

    scales, b_scale, most = xp.ones_like(counts), xp.ones_like(counts[0]), _MAX_PASSES
    if sides is not None:
        scales, b, most = xp.ones_like(sides[0]), sides[1], 2 * _MAX_PASSES
        b_scale = ratio(xp.sign(b).sum(0), dot(b, ratio(row_counts, sums(A))))
    everyone = xp.ones(b_scale.shape, bool)
    start = _Balancing(xp.int32(0), scales, b_scale, everyone & (sides is not None), everyone)
    end = loop(lambda s: (s.passes < most) & s.running.any(), rebalance, start, _USUAL_PASSES)
    return materialise(xp.sqrt(end.scales))


def _spread(squares: Array) -> Scalar:
    """The logarithm of the mean of the nonzero entries over their geometric mean."""
    count = xp.maximum((squares > 0).sum(0), 1)
    logarithms = materialise(xp.log(xp.where(squares > 0, squares, 1)))
    return xp.where(squares.any(0), xp.log(squares.sum(0) / count) - logarithms.sum(0) / count, 0)


def is_more_even(
    space: Space, A: AnyMatrix, C: Vector, b: Multipliers, given: Vector, found: Vector
) -> Mask:
    """Whether the `given` scales differ much from those `found`, and are the better.

    With rows of unit length, the sizes compared are those of C's entries, of b's, and of A's whole
    columns, in which tiny coefficients do not count.
    """

    def unevenness(scales: Vector) -> Scalar:
        squares, scales = materialise((A * A, scales**2))
        masses = matvec(squares, scales, transpose=True)
        rows = materialise(xp.where(masses > 0, 1 / masses, 0))
        masses = materialise(matvec(squares, rows) * scales)
        columns = xp.where(masses > 0, 1 / space.balance(masses, xp.ones_like(masses)), 0)
        return _spread(columns) + _spread(_squares(C) * scales) + _spread(_squares(b) * rows)

    def compared() -> Mask:
        own, other = for_each(unevenness, xp.stack(xp.broadcast_arrays(given, found)))
        return differ & (own < other)

    change = materialise(found / given)
    differ = change.max(0) > SIMILAR * change.min(0)
    return cond(differ.any(), compared, lambda: differ)
