"""The exponential cone: the closure of the (x, y, z) with y > 0 and y·exp(x/y) ≤ z.

Its barrier is −log ψ − log y − log z, where ψ = yℓ − x and ℓ = log(z/y). With b = 1/ψ, minus its
gradient is (−b, b(ℓ − 1) + 1/y, (by + 1)/z).
"""

import numpy as np
from jaxtyping import Array, Bool, Float

from .._linalg import materialise, xp
from .algebra import Coordinates, Packed, PerBlock
from .barrier import Candidate, Chart, halves, vector
from .nonsymmetric import Nonsymmetric, Triples

# The solution of −F′(x) = x.
_CENTRE = (-0.8278383990656786, 0.8051020015847954, 1.290927709856958)
# From its start, Newton's method has the conjugate point to seven digits after this many steps.
_NEWTON_STEPS = 2
# A split point is moved inside by this many roundings, so that it is seen to be inside.
_ROUNDINGS = 4


class Exponential(Triples):
    """A block of shape `(count, 3)`. Each row (x, y, z) has y·exp(x/y) ≤ z and y > 0, or is a limit
    of such rows: y = 0, x ≤ 0 and z ≥ 0.

    Each row (u, v, w) of the dual cone has −u·exp(v/u − 1) ≤ w and u < 0, or is a limit of such.
    """

    def __init__(self, count: int) -> None:
        super().__init__(count)

    def _storage(self) -> tuple[Coordinates, int]:
        return ExponentialRows(3, self._mirrored), self.size


class ExponentialRows(Nonsymmetric):
    """The exponential cone as the solver sees it: its barrier, and what follows from that."""

    @property
    def centre(self) -> Float[np.ndarray, "3 1"]:
        return np.array(_CENTRE)[:, None]

    def magnitudes(self, x: Packed) -> Packed:
        # The cone's automorphisms scale z apart from the other two, and mix only those.
        side = xp.maximum(x[0], x[1])
        return vector(side, side, x[2])

    def from_dual(self, s: Packed) -> Packed:
        return vector(s[0] - s[1], -s[0], s[2])

    def inside(self, x: Packed) -> Bool[Array, "blocks *batch"]:
        x, y, z = x
        return (y > 0) & (y * xp.log(z / y) > x)

    def distance(self, x: Packed) -> PerBlock:
        (x, _, _), (y, z), (y_short, z_short) = x, xp.maximum(x[1:], 0), xp.maximum(-x[1:], 0)
        # The shortest of three ways in: along x, along z, and to the face y = 0.
        curved = xp.fmin(x - y * xp.log(z / y), y * xp.exp(x / y) - z)
        curved = xp.where((y > 0) & (z / y < np.inf), xp.maximum(curved, 0), np.inf)
        return xp.minimum(curved, xp.maximum(x, 0) + y) + y_short + z_short

    def chart(self, x: Packed) -> Chart:
        x, y, z = x
        psi, one = materialise(y * xp.log(z / y) - x), xp.ones_like(x)
        axes = xp.stack([vector(-psi, 0.0, 0.0), vector(-y, 0.0, -z)])
        rates = one * np.array([[1.0, 0, 0], [0, 0, -1]])[..., None, None]
        curvature = xp.where(psi > 0, y / psi, np.nan)
        return Chart(axes, np.ones((3, 1, 1)), rates, curvature, vector(one, -2 / 3))

    def conjugate(self, s: Packed) -> Packed:
        # v = ψ/y solves v + log(1 + v) = gap.
        b = -s[0]
        gap = materialise(s[1] / b + 1 + xp.log(s[2] / b))
        v = gap - xp.log1p(gap / 2)
        for _ in range(_NEWTON_STEPS):
            v = materialise(v - (v + xp.log1p(v) - gap) * (1 + v) / (2 + v))
        y = 1 / (v * b)
        return vector(y * (s[1] / b + 1 - 2 * v), y, (1 + 1 / v) / s[2])

    def candidate(self, z: Packed, mu: PerBlock, t: PerBlock) -> Candidate:
        # With b = μ/ψ, the first two entries of x − s put (y, b) on an ellipse. t is b/y.
        width = 1 + t * (1 + t)
        y = materialise(halves(z[0] * t + z[1], 2 * mu * width)[0] / width)
        b = t * y
        height, dual_height = halves(z[2], mu + b * y)
        ell = materialise(xp.log(height / y))
        # Either entry then gives the ℓ that it needs, and the larger divisor gives more digits.
        needed = xp.where(t < 1, (z[0] - b + mu / b) / y, 1 + (y - mu / y - z[1]) / b)

        slack = _ROUNDINGS * np.finfo(z.dtype).eps * (1 + abs(ell))
        x = vector(y * (ell - slack) - mu / b, y, height)
        s = vector(-b, b * (ell - 1 + slack) + mu / y, dual_height)
        root = xp.sqrt(mu)
        diagonal = vector(0.0, root / y, root / height) ** 2
        tangent = xp.sqrt(b * y) * vector(0.0, 1 / y, -1 / height)
        normal = b / root * vector(-1.0, ell - 1, y / height)
        return Candidate(ell - needed, x, s, diagonal, tangent, normal, root)
