"""The frame of an interior pair, for a cone that has no Nesterov-Todd scaling.

This follows J. Dahl and E. Andersen, "A primal-dual interior-point algorithm for nonsymmetric
exponential-cone optimization" (2022). With μ = ⟨x, s⟩/3, s̃ = −F′(x) and −F′(x̃) = s, the matrix
(G Gᵀ)⁻¹ is the BFGS update of μF″(x) that takes x to s and x̃ to s̃. We never form it: G's first
column is along x, and the other two, which are orthogonal to s, come from a 2 × 2 problem.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .._linalg import materialise, total, xp
from .algebra import Packed, PerBlock
from .barrier import Barrier, Basis, combine, project, vector

# Nearer the central path than this, the second secant condition is met anyway, and its terms are
# mostly rounding error.
_CENTRAL = 1e-3
# A rotation that spreads the first column over all three, which makes V a multiple of (1, 1, 1).
_SPREAD = (np.array([[1, 1, 1], [1, -1, 0], [1, 1, -2]]) / np.sqrt([[3], [2], [6]]))[
    ..., None, None
]

Plane = Float[Array, "2 blocks tile"]


class Scaling(NamedTuple):
    """G and G⁻ᵀ, with the chart's r_j, n and Kw for each column of G and of F″(x)⁻¹ G⁻ᵀ."""

    size: PerBlock  # √μ, which each entry of V is
    G: Basis
    inverse: Basis
    weights: Float[Array, "terms #blocks 1"]
    rates: Float[Array, "terms+2 3 blocks tile"]
    dual_rates: Float[Array, "terms+2 3 blocks tile"]

    def gradient(self) -> Packed:
        """Gᵀ s̃."""
        return project(self.rates[:-2], self.weights)

    def corrector(self, dx: Packed, ds: Packed) -> Packed:
        """−F‴(x)[Δx, F″(x)⁻¹Δs]/2 in the frame, for a step that is given in the frame."""
        a, b = materialise((combine(self.rates, dx), combine(self.dual_rates, ds)))
        curved = vector(a[-1] * b[-2] + a[-2] * b[-1], a[-2] * b[-2]) / 2
        return project(
            self.rates, materialise(xp.concatenate([self.weights * a[:-2] * b[:-2], curved]))
        )


def _inner(a: Array, b: Array) -> Array:
    return total(*xp.broadcast_arrays(a, b))


def _cross(a: Packed, b: Packed) -> Packed:
    return vector(*(a[i] * b[j] - a[j] * b[i] for i, j in ((1, 2), (2, 0), (0, 1))))


def _turn(v: Plane) -> Plane:
    return vector(-v[1], v[0])


def _columns(second: Plane, third: Plane) -> Float[Array, "2 3 blocks tile"]:
    return second[:, None] * _SPREAD[1] + third[:, None] * _SPREAD[2]


def scale(barrier: Barrier, x: Packed, s: Packed) -> Scaling:
    """NaN unless x and s are interior."""
    axes, weights, rates, curvature, skew = barrier.chart(x)
    axes, rates, curvature, skew = materialise((axes, rates, curvature, skew))
    weights = xp.asarray(weights)
    mu = materialise(_inner(x, s) / 3)
    coaxes = materialise(xp.stack([_cross(axes[1], x), _cross(x, axes[0])]))
    coaxes = materialise(coaxes / _inner(coaxes[0], axes[0]))

    # Less `mean` times x, the axes are orthogonal to x, and F″ is diag(3, metric).
    mean = materialise(combine(rates, weights) / 3)
    rates = rates - mean[:, None]
    metric = total(*xp.broadcast_arrays(rates[:, None], rates[None], weights), axis=2)
    metric = materialise(metric + np.diag([0.0, 1])[..., None, None] * curvature)
    determinant = metric[0, 0] * metric[1, 1] - metric[0, 1] ** 2

    # s/μ − s̃ and x − μx̃ in that plane. The update must take the second to the first.
    offset = materialise(combine(axes, s) / mu - 3 * mean)
    shadow = materialise(-mu * combine(coaxes, materialise(barrier.conjugate(s))))
    overlap = _inner(offset, shadow)
    central = abs(overlap) < _CENTRAL
    image = materialise(xp.where(central, metric[0], offset))
    source = materialise(xp.where(central, np.array([1.0, 0])[:, None, None], shadow))
    root = materialise(xp.sqrt(_inner(image, source)))
    stretch = materialise(xp.sqrt(_inner(source, combine(metric, source)) / determinant))
    plane = materialise(_columns(source / root, _turn(image) * (stretch / root**2)))
    dual_plane = materialise(_columns(image / root, _turn(source) / stretch))

    # Each entry of `_SPREAD[0]` is 1/√3, and so is the first column's length along x.
    along = materialise((1 - project(plane, offset)) / 3)
    size = materialise(xp.sqrt(mu))
    G = x[:, None] * (along - project(plane, mean)) + _inner(axes[:, :, None], plane[:, None])
    inverse = (s / (3 * mu))[:, None] + _inner(coaxes[:, :, None], dual_plane[:, None])

    def measure(along: Array | float, plane: Array) -> Array:
        linear = along + _inner(rates[:, :, None], plane[:, None])
        curved = curvature * (2 * along + project(plane, skew - 2 * mean))
        return xp.concatenate([linear, plane[1:], curved[None]])

    covectors = dual_plane + offset[:, None] / 3
    turned = _turn(combine(metric[:, :, None], _turn(covectors)))
    raised = materialise(-turned / determinant)
    found = G / size, inverse * size, measure(along, plane) / size, measure(1 / 3, raised) * size
    G, inverse, rates, dual_rates = materialise(found)
    return Scaling(size, G, inverse, weights, rates, dual_rates)
