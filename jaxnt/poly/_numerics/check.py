"""Judging a point against a bound, on the caller's polynomials."""

from typing import NamedTuple

import numpy as np

from ..._common import EPS, AnyArray
from ..._linalg import xp
from .._structure import System
from .frames import AffineFrame, View
from .problem import PolyProblem

# Of a polynomial's value, as a share of its terms.
ROUNDING = 4 * EPS
# The gap may be this many `tol` of the objective's variation around the point.
_OF_VARIATION = 10
# A steep direction must not excuse a gap in a gentle one. So the gap is also at most this many
# `tol` of max(1, |value|).
_OF_VALUE = 100
# If rounding can tilt a polynomial by this share of its variation, the minimum is lost.
_BLURRED = 1e-4
# Far out, "around the point" is this share of its distance.
_NEAR = 0.1
# A polynomial of degree d has its features about 1/d apart, so beyond this degree it is less.
_USUAL_DEGREE = 4
# Round lengths would land on the other minimisers of a problem with round numbers.
_PROBES = (0.93, -0.71)


class PointCheck(NamedTuple):
    """The objective and the constraints at a point, and how closely they are known."""

    value: AnyArray
    rise: AnyArray  # from the frame's centre, which is free of the value's rounding
    rounding: AnyArray
    feasible: AnyArray
    allowed: AnyArray  # the gap that counts as none
    sharp: AnyArray  # whether rounding leaves the polynomials their shape

    @property
    def ceiling(self) -> AnyArray:
        """If the point is feasible, a bound above this is false."""
        return self.value + self.rounding + self.allowed


def radius(x: AnyArray, frame: AffineFrame) -> AnyArray:
    """How far "around x" reaches: a unit, less in a small frame, and more far from the origin."""
    distance = xp.minimum(abs(x), abs(x - frame.centre))
    return xp.minimum(frame.scale, xp.maximum(1, _NEAR * distance))


def violation(system: System, values: AnyArray) -> AnyArray:
    return xp.where(system.is_equality, abs(values[1:]), -values[1:])


def _variation(system: System, view: View, u: AnyArray, reach: AnyArray) -> AnyArray:
    """How far each polynomial moves around u, in the frame, where rounding does not blur it."""
    here = system.powers(u)
    values = system.values(view.framed, here)
    slant = reach / np.sqrt(np.arange(1, system.n + 1))[:, None]
    changes = []
    for length in _PROBES:
        # Along each axis, and one slant for the terms that vanish on the axes.
        along = system.along_axes(view.framed, here, system.powers(u + length * reach))
        aslant = system.values(view.framed, system.powers(u + length * slant)) - values
        changes += [system.largest_partial(abs(along)), abs(aslant)]
    return xp.stack(changes).max(0)


def check_point(problem: PolyProblem, view: View, u: AnyArray) -> PointCheck:
    """A claim must hold on the caller's polynomials to their rounding, and in the frame too."""
    system = problem.system
    centre, scale = view.frame
    x = centre + scale * u
    powers = system.powers(x)
    reach = radius(x, view.frame) * _USUAL_DEGREE / max(system.degrees[0], _USUAL_DEGREE)
    values = system.values(view.coefficients, powers)
    rounding = ROUNDING * system.values(abs(view.coefficients), abs(powers))
    variation = view.sizes * _variation(system, view, u, reach / scale)
    framed = view.sizes * system.values(view.framed, system.powers(u))
    slack = view.sizes * ROUNDING * system.values(abs(view.framed), abs(system.powers(u)))

    worst = xp.maximum(
        violation(system, values) - rounding[1:], violation(system, framed) - slack[1:]
    )
    feasible = (worst <= problem.accuracy * variation[1:]).all(0) & xp.isfinite(values[0])
    allowed = problem.tol * xp.minimum(
        _OF_VARIATION * variation[0], _OF_VALUE * xp.maximum(1, abs(values[0]))
    )
    growth = system.powers(abs(x) + reach) - abs(powers)
    blur = ROUNDING * system.values(abs(view.coefficients), growth)
    sharp = (blur <= _BLURRED * variation).all(0)
    return PointCheck(values[0], framed[0], rounding[0], feasible, allowed, sharp)
