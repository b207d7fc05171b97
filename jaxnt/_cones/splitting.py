"""z = x − s on the central path of a cone that has no eigenvalues, and the Jacobian of x.

Each cone brings this down to one equation in one unknown. The end of the path, where x is z's
projection on the cone, is taken at a μ far below rounding. So the faces, the edges and the inside
of the cone need no cases of their own.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .._linalg import constant, fori_loop, materialise, root, total, xp
from .algebra import Packed, PerBlock
from .barrier import Barrier, Basis, combine, project, vector

# The least μ/‖z‖², by precision. A corner is rounded off over its square root. Only second
# derivatives are formed in float32, where the range of the numbers sets the limit.
_LEAST_MU = {64: 1e-40, 32: 1e-12}
# The root lies between μ and 1/μ, but for factors that are no larger than logarithms.
_MARGIN = 1e4
# Bisection brings log t from a range of 200 to 1e-5. Each chord then gains at least three digits.
_BISECTIONS, _CHORDS = 24, 4


class Split(NamedTuple):
    x: Packed
    s: Packed
    jacobian: Float[Array, "3 3 blocks *batch"]
    clearance: PerBlock


class _Bracket(NamedTuple):
    t: Array  # where to look next
    low: Array
    high: Array
    below: Array  # the function at `low`
    above: Array


def _root(function: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Where a function rises through zero, for positive `low` and `high`."""

    def narrow(trip: Array, state: _Bracket) -> _Bracket:
        value = materialise(function(state.t))
        rising = value > 0
        low = xp.where(rising, state.low, state.t)
        below = xp.where(rising, state.below, value)
        high = xp.where(rising, state.t, state.high)
        above = xp.where(rising, value, state.above)
        chord = low + (high - low) * (below / (below - above))
        t = xp.where(trip < _BISECTIONS, xp.sqrt(low * high), chord)
        return _Bracket(t, low, high, below, above)

    one = xp.ones_like(low)
    start = _Bracket(xp.sqrt(low * high), low, high, -one, one)
    return fori_loop(0, _BISECTIONS + _CHORDS, narrow, start).t


def _shrink(v: Packed) -> tuple[Basis, Packed]:
    """The triangular U with U Uᵀ = (I + v vᵀ)⁻¹, and Uᵀv. No entry of either has to cancel."""
    first = 1 + v[0] ** 2
    sums = materialise(
        xp.sqrt(vector(1.0, first, first + v[1] ** 2, first + v[1] ** 2 + v[2] ** 2))
    )
    image = materialise(v / sums[:-1] / sums[1:])
    shape = (3, 3) + (1,) * (v.ndim - 1)
    above = xp.where(np.tri(3, k=-1, dtype=bool).T.reshape(shape), -v[:, None] * image, 0)
    return materialise(
        xp.where(np.eye(3, dtype=bool).reshape(shape), sums[:-1] / sums[1:], above)
    ), image


def split(barrier: Barrier, z: Packed, mu: Array | None) -> Split:
    """It can be differentiated in z and μ, to any order."""
    size = abs(z).max(0)
    size = constant(size if mu is None else xp.maximum(size, xp.sqrt(mu)))
    unit = xp.where(size > 0, size, 1)
    least = _LEAST_MU[np.finfo(z.dtype).bits]
    mu = xp.full_like(unit, least) if mu is None else xp.maximum(mu / unit / unit, least)
    z, mu = materialise((z / unit, mu))

    t = root(
        lambda t: barrier.candidate(z, mu, t).mismatch,
        constant(mu) / _MARGIN,
        lambda mismatch, low: _root(mismatch, low, 1 / low),
    )
    _, x, s, diagonal, tangent, normal, depth = materialise(barrier.candidate(z, mu, t))

    # The Jacobian is (I + μF″)⁻¹. Its factor L takes in the terms one at a time, since their sizes
    # can be eighty decades apart.
    scales = materialise(1 / xp.sqrt(1 + diagonal))
    L = scales[:, None] * _shrink(scales * tangent)[0]
    U, image = _shrink(materialise(project(L, normal)))
    L = materialise(total(*xp.broadcast_arrays(L[:, :, None], U[None]), axis=1))
    jacobian = total(*xp.broadcast_arrays(L[:, None], L[None]), axis=2)
    # dx/dμ is the Jacobian times s/μ = F″x. On a half-line it is 1/|z|, so it shows weak activity.
    drift = materialise(combine(L, materialise(project(L, diagonal * x) + image * depth)) / mu)
    return Split(size * x, size * s, jacobian, size / xp.sqrt(total(drift, drift)))
