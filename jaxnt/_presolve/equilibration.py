"""Units for the variable in which the data's nonzero entries are all of one size.

This is Sinkhorn's iteration on the squares of [A b; C 0]. Each row and column is asked for a sum
equal to its count of nonzeros. That can always be met, and the result does not depend on the
units that the caller chose.
"""

from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Array, Float

from .._cones import Space, ratio
from .._linalg import (
    AnyMatrix,
    Mask,
    Multipliers,
    Vector,
    dot,
    entrywise,
    loop,
    materialise,
    matvec,
    select,
    sums,
    xp,
)

# A square this far below its row's sum is rounding noise, which must not be scaled up.
_NOISE = 1e-27
# But a block may only be in far smaller units than the others. So a square is compared with no more
# than its own block's sum, or than this, below which a whole block is what rounding left of zeros.
_ORDINARY = 10.0
# The iteration ends when no squared scale would change by more than this factor.
_SETTLED = 1.5
_MAX_PASSES, _USUAL_PASSES = 50, 2


Squared = TypeVar("Squared", bound=AnyMatrix)


class _Balancing(NamedTuple):
    passes: Array
    scales: Vector
    b_scale: Array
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
    row_counts, targets = (sums(entrywise(xp.sign, A), axis=axis) for axis in range(2))
    row_targets = row_counts
    sides = None
    if C is not None and b is not None:
        C, b = _squares(C), _squares(b)
        C_counts, b_counts = xp.sign(C), xp.sign(b)
        row_targets, targets = row_targets + b_counts, targets + C_counts
        sides = C, C_counts.sum(0), b, b_counts.sum(0)

    def rebalance(state: _Balancing) -> _Balancing:
        passes, scales, b_scale, running = state
        row_masses = matvec(A, scales, transpose=True)
        if sides is None:
            masses = matvec(A, materialise(ratio(row_targets, row_masses)))
        else:
            C, C_target, b, b_target = sides
            rows = materialise(ratio(row_targets, row_masses + b_scale * b))
            masses = matvec(A, rows) + materialise(ratio(C_target, dot(C, scales))) * C
            b_scale = ratio(b_target, dot(b, rows))
        factors = materialise(space.balance(materialise(masses * scales), targets))
        running = running & ((factors > _SETTLED) | (factors < 1 / _SETTLED)).any(0)
        return _Balancing(passes + 1, select(running, scales * factors, scales), b_scale, running)

    b_scale = xp.ones_like(targets[0])
    if sides is not None:
        _, _, b, b_target = sides
        b_scale = ratio(b_target, dot(b, ratio(row_counts, sums(A))))
    start = _Balancing(xp.int32(0), xp.ones_like(targets), b_scale, xp.ones(b_scale.shape, bool))
    end = loop(
        lambda s: (s.passes < _MAX_PASSES) & s.running.any(), rebalance, start, _USUAL_PASSES
    )
    return materialise(xp.sqrt(end.scales))
