"""The second-order cone.

A point (t, u) has the eigenvalues (t ± ‖u‖)/√2. Packing turns its first two entries by 45°,
after which they behave as the diagonal of a 2×2 matrix and the others as its off-diagonal.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from .._linalg import Kernels, dot, materialise, norm, xp
from .algebra import Coordinates, Eigenvalues, FrameMap, Packed, PerBlock, Raw, ratio
from .cone import Cone
from .nonnegative import HalfLine
from .symmetric import Symmetric

_ROOT_HALF = math.sqrt(0.5)


class SecondOrder(Cone):
    """A vector x of `size` numbers with x[0] ≥ ‖x[1:]‖."""

    def _storage(self) -> tuple[Coordinates, int]:
        return (HalfLine(1) if self.size == 1 else Lorentz(self.size)), 1


class _ConeFrame(NamedTuple):
    """The map `stretch` · boost · reflection."""

    stretch: PerBlock
    boost: Raw  # the image of (1, 0)
    mirror: Array  # the normal of a reflection of u, with length √2


def _turn(x: Array) -> Array:
    return materialise(
        xp.concatenate([(x[:1] + x[1:2]) * _ROOT_HALF, (x[:1] - x[1:2]) * _ROOT_HALF, x[2:]])
    )


def _point(t: Array, u: Array) -> Raw:
    return materialise(xp.concatenate([t[None], u]))


def _boost(frame: _ConeFrame, x: Raw) -> Raw:
    w = frame.boost
    overlap = dot(w[1:], x[1:])
    u = x[1:] + (x[0] + overlap / (1 + w[0])) * w[1:]
    return _point(frame.stretch * (w[0] * x[0] + overlap), frame.stretch * u)


def _reflect(frame: _ConeFrame, x: Raw) -> Raw:
    u = x[1:] - dot(frame.mirror, x[1:]) * frame.mirror
    return _point(xp.broadcast_to(x[0], u.shape[1:]), u)


def _diagonalise(stretch: PerBlock, boost: Raw, v: Raw) -> tuple[_ConeFrame, Eigenvalues]:
    """Complete a frame with the Householder reflection that puts v's u on its first axis."""
    length = xp.copysign(norm(v[1:]), v[1])
    mirror = xp.concatenate([v[1:2] + length, v[2:]])
    mirror = mirror * xp.sqrt(ratio(xp.asarray(2.0), dot(mirror, mirror)))
    return _ConeFrame(stretch, boost, materialise(mirror)), xp.stack(
        [v[0] - length, v[0] + length]
    ) * _ROOT_HALF


def _hyperbolic_norm(x: Raw) -> PerBlock:
    length = norm(x[1:])
    return xp.sqrt(x[0] - length) * xp.sqrt(x[0] + length)


class Lorentz(Symmetric):
    """The Jordan algebra of the second-order cone."""

    length = 1.0

    @property
    def rank(self) -> int:
        return 2

    @property
    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        entry = np.arange(self.size)
        return (entry == 1).astype(int), (entry > 0).astype(int)

    def pack(self, raw: Raw) -> Packed:
        return _turn(raw)

    def unpack(self, x: Packed) -> Raw:
        return _turn(x)

    def product(self, kernels: Kernels, a: Packed, b: Packed) -> Packed:
        diagonal = a[:2] * b[:2] + dot(a[2:], b[2:]) / 2
        rest = ((a[0] + a[1]) * b[2:] + (b[0] + b[1]) * a[2:]) / 2
        return xp.concatenate([diagonal, rest])

    def nt_frame(
        self, kernels: Kernels, x: Packed, s: Packed, accuracy: float, near: FrameMap | None
    ) -> tuple[_ConeFrame, Eigenvalues]:
        x, s = _turn(x), _turn(s)
        x_size, s_size = _hyperbolic_norm(x), _hyperbolic_norm(s)
        x, s = x / x_size, s / s_size
        gamma = xp.sqrt((1 + dot(x, s)) / 2)
        boost = _point(x[0] + s[0], x[1:] - s[1:]) / (2 * gamma)
        # The scaled point in a form without cancellation, which boosting s would have.
        u = ((gamma + s[0]) * x[1:] + (gamma + x[0]) * s[1:]) / (x[0] + s[0] + 2 * gamma)
        v = _point(gamma, u) * xp.sqrt(x_size * s_size)
        return _diagonalise(xp.sqrt(x_size / s_size), boost, v)

    def decompose(
        self, kernels: Kernels, z: Packed, near: FrameMap | None
    ) -> tuple[_ConeFrame, Eigenvalues]:
        one = xp.ones_like(z[0])
        return _diagonalise(one, _point(one, xp.zeros_like(z[1:])), _turn(z))

    def to_frame(self, kernels: Kernels, frame: _ConeFrame, s: Packed) -> Packed:
        return _turn(_reflect(frame, _boost(frame, _turn(s))))

    def from_frame(self, kernels: Kernels, frame: _ConeFrame, x: Packed) -> Packed:
        return _turn(_boost(frame, _reflect(frame, _turn(x))))

    def scale_frame(self, frame: _ConeFrame, scales: Packed) -> _ConeFrame:
        return frame._replace(stretch=frame.stretch * scales[0])

    def radius(self, kernels: Kernels, x: Packed, effort: int) -> PerBlock:
        x = _turn(x)
        return (abs(x[0]) + norm(x[1:])) * _ROOT_HALF

    def violation(self, kernels: Kernels, x: Packed, ignored: Array) -> PerBlock:
        # In the caller's terms, ‖u‖ − t, which is √2 times the eigenvalue.
        x = _turn(x)
        return xp.maximum(norm(x[1:]) - x[0], 0)
