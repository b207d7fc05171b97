"""The power cone: the (x, y, z) with x, y ≥ 0 and g = x^α·y^(1−α) ≥ |z|.

Its barrier is −log(g + z) − log(g − z) − (1 − α) log x − α log y. With w = 2z²/(g² − z²), minus its
gradient is ((1 + α + αw)/x, (2 − α + (1 − α)w)/y, −w/z).
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from .._common import AnyArray, is_traced
from .._linalg import materialise, widen, xp
from .algebra import Coordinates, Packed, PerBlock, ratio
from .barrier import Candidate, Chart, halves, vector
from .nonsymmetric import Nonsymmetric, Triples

# From its start, Newton's method has the conjugate point to five digits after this many steps.
_NEWTON_STEPS = 2
# A smaller (z/g)² of the dual point changes its conjugate by less than rounding.
_LEAST_TILT = 1e-30
# A split point is moved inside by this many roundings, so that it is seen to be inside.
_ROUNDINGS = 4


class Power(Triples):
    """A block of shape `(len(alphas), 3)`. Each row (x, y, z) has x^α·y^(1−α) ≥ ±z and x, y ≥ 0,
    for its own α in (0, 1).

    Each row (u, v, w) of the dual cone has (u/α)^α·(v/(1 − α))^(1−α) ≥ ±w and u, v ≥ 0.
    """

    alphas: tuple[float, ...] = eqx.field(static=True)

    def __init__(self, alphas: Sequence[float] | AnyArray) -> None:
        expected = "Power: alphas must be a non-empty list of numbers, one for each row"
        if is_traced(alphas):
            raise TypeError(f"{expected}, known while tracing, got a traced value")
        try:
            array = np.asarray(alphas)
        except ValueError as error:
            raise ValueError(f"{expected}, got {alphas!r}") from error
        if array.dtype.kind not in "fiu" or array.ndim == 0:
            raise TypeError(f"{expected}, got {alphas!r}")
        if array.ndim > 1 or not array.size:
            raise ValueError(f"{expected}, got shape {array.shape}")
        if len(outside := array[~((array > 0) & (array < 1))]):
            raise ValueError(
                f"Power: each alpha must lie strictly between 0 and 1, got {outside[0]}"
            )
        super().__init__(len(array))
        self.alphas = tuple(array.astype(float).tolist())

    def _storage(self) -> tuple[Coordinates, int]:
        return PowerRows(3, self._mirrored, self.alphas), self.size

    def __repr__(self) -> str:
        return f"Power({list(self.alphas)})"


def _mean(x: Array, y: Array, alpha: AnyArray) -> Array:
    """x^α·y^(1−α), for positive x and y."""
    return y * (x / y) ** alpha


@dataclass(frozen=True)
class PowerRows(Nonsymmetric):
    """The power cone as the solver sees it: its barrier, and what follows from that."""

    alphas: tuple[float, ...]

    @property
    def family(self) -> "PowerRows":
        return dataclasses.replace(self, alphas=())

    def stacked(self, kinds: Sequence[Any]) -> "PowerRows":
        return dataclasses.replace(self, alphas=tuple(a for kind in kinds for a in kind.alphas))

    def _exponents(self, like: PerBlock) -> tuple[AnyArray, AnyArray]:
        alpha = widen(np.array(self.alphas), like)
        return alpha.astype(like.dtype), (1 - alpha).astype(like.dtype)

    @property
    def centre(self) -> Float[np.ndarray, "3 blocks"]:
        alpha = np.array(self.alphas)
        return np.sqrt([1 + alpha, 2 - alpha, 0 * alpha])

    def magnitudes(self, x: Packed) -> Packed:
        mean = xp.prod(x[:2] ** np.stack(self._exponents(x[0])), 0)
        return vector(x[0], x[1], xp.maximum(x[2], mean))

    def balance(self, mass: Packed, target: Packed) -> Packed:
        # x and y have a factor each, and z has their mean, so each answers for a share of z.
        alpha, beta = self._exponents(mass[0])
        shares = np.stack([alpha, beta])
        x, y = materialise(ratio(target[:2] + shares * target[2], mass[:2] + shares * mass[2]))
        return vector(x, y, _mean(x, y, alpha))

    def from_dual(self, s: Packed) -> Packed:
        alpha, beta = self._exponents(s[0])
        return s / np.stack([alpha, beta, np.ones_like(alpha)])

    def inside(self, x: Packed) -> Bool[Array, "blocks *batch"]:
        return _mean(x[0], x[1], self._exponents(x[0])[0]) > abs(x[2])

    def distance(self, x: Packed) -> PerBlock:
        exponents = np.stack(self._exponents(x[0]))
        sides, z = xp.maximum(x[:2], 0), abs(x[2])
        g = xp.prod(sides**exponents, 0)
        # The shortest of three ways in: along x, along y, and along z.
        needed = z * (z / sides[::-1]) ** (exponents[::-1] / exponents)
        curved = xp.minimum((needed - sides).min(0), z - g)
        return xp.where(z <= g, 0, xp.maximum(curved, 0)) + xp.maximum(-x[:2], 0).sum(0)

    def chart(self, x: Packed) -> Chart:
        (x, y, z), (alpha, beta) = x, self._exponents(x[0])
        g = materialise(_mean(x, y, alpha))
        plus, minus = (g + z) / g, (g - z) / g
        axes = xp.stack([vector(0.0, 0.0, g * plus * minus), vector(beta * x, -alpha * y, 0.0)])
        zero = xp.zeros_like(x)
        rates = xp.stack([vector(minus, -plus, 0.0, 0.0), vector(zero, 0.0, beta, -alpha)])
        weights = np.stack(np.broadcast_arrays(1.0, 1.0, beta, alpha))
        curvature = xp.where(g > abs(z), 2 * alpha * beta / (plus * minus), np.nan)
        return Chart(axes, weights, rates, curvature, vector(-2 * z / g, 2 * (beta - alpha) / 3))

    def conjugate(self, s: Packed) -> Packed:
        alpha, beta = self._exponents(s[0])
        g = materialise(_mean(s[0] / alpha, s[1] / beta, alpha))
        tilt = xp.maximum((s[2] / g) ** 2, _LEAST_TILT)
        gap = (g - s[2]) * (g + s[2]) / g**2 / tilt
        # v = 1/w solves (1 + av)^2α (1 + bv)^2β / (1 + 2v) − 1 = gap. The left side is between 2v
        # and 4.5v, so its logarithm is nearly linear in that of v.
        a, b, v = (1 + alpha) / alpha, (1 + beta) / beta, gap / 4
        for _ in range(_NEWTON_STEPS):
            logarithm = 2 * (alpha * xp.log1p(a * v) + beta * xp.log1p(b * v)) - xp.log1p(2 * v)
            left = materialise(xp.expm1(logarithm))
            slope = (1 + alpha) / (1 + a * v) + (1 + beta) / (1 + b * v) - 1 / (1 + 2 * v)
            v = materialise(v * (gap / left) ** (left / (2 * v * slope * (1 + left))))
        x, y = (1 + alpha + alpha / v) / s[0], (1 + beta + beta / v) / s[1]
        # This z keeps the distance from the boundary as accurate as v is.
        return vector(x, y, -xp.sign(s[2]) * _mean(x, y, alpha) / xp.sqrt(1 + 2 * v))

    def candidate(self, z: Packed, mu: PerBlock, t: PerBlock) -> Candidate:
        # t is the ratio in which x and −s share z's last entry. Their product is μw.
        alpha, beta = self._exponents(t)
        height, dual_height = z[2] * t / (1 + t), -z[2] / (1 + t)
        w = -height * dual_height
        x, u = halves(z[0], mu * (1 + alpha) + alpha * w)
        y, v = halves(z[1], mu * (1 + beta) + beta * w)
        # What g² must be, for that w.
        square = height**2 + 2 * mu * t
        mismatch = xp.log(square / y**2) - 2 * alpha * xp.log(x / y)

        inside = 1 - _ROUNDINGS * np.finfo(z.dtype).eps
        g = inside * _mean(x, y, alpha)
        dual_g = inside * _mean(u / alpha, v / beta, alpha)
        point = vector(x, y, xp.clip(height, -g, g))
        dual = vector(u, v, xp.clip(dual_height, -dual_g, dual_g))
        whole, tilt = w + 2 * mu, 1 + height**2 / square
        depth = xp.sqrt(2 * mu / tilt)
        diagonal = vector(mu / x * beta / x, mu / y * alpha / y, depth**2 / square)
        tangent = xp.sqrt(alpha * beta * whole) * vector(1 / x, -1 / y, 0.0)
        normal = whole / depth * vector(alpha / x, beta / y, -2 * height / (square * tilt))
        return Candidate(mismatch, point, dual, diagonal, tangent, normal, depth)
