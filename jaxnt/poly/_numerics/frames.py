"""Coordinates x = centre + scale·u, in which the points that matter have |u| of about 1.

The solver's errors are relative to the largest moment. So a well that is far away, or small
beside its distance from the origin, is invisible to it in the caller's coordinates.
"""

import functools
from typing import NamedTuple

import numpy as np

from ..._common import AnyArray
from ..._linalg import xp
from ..._sparse import Multilinear
from .._structure import CACHED, Band, System, lowered
from . import linear

# A coefficient that cancels in a shift still counts for this share of its terms. So the scale
# stays where the rounding of the shift is a small part of the polynomial.
_CANCELLED = 1e-8
# The centre moves only if that shrinks a scale by more than this many powers of two.
_WORTH_MOVING = 2
# The constraints do not say where the minimiser is, so their scale counts only beyond 2^±this.
_ORDINARY = 1.5
_SAME_WEIGHT = 1e-9  # weights are sums of fractions, and this is above their rounding
_RIDGE = 1e-12  # picks the centre nearest the origin, where several are as good


class AffineFrame(NamedTuple):
    """The coordinates u of x = centre + scale·u."""

    centre: AnyArray  # [n, batch]
    scale: AnyArray  # powers of two, which round nothing


class View(NamedTuple):
    """A problem as the caller gave it, and in a frame."""

    coefficients: AnyArray
    frame: AffineFrame
    framed: AnyArray  # of the polynomials in u, without the objective's constant
    sizes: AnyArray  # what each polynomial was divided by, to make its largest coefficient 1


def in_frame(system: System, coefficients: AnyArray, frame: AffineFrame) -> View:
    shifted = system.shift(coefficients, system.powers(frame.centre))
    scaled = xp.where(_is_offset(system), 0, shifted * system.powers(frame.scale)[system.own])
    sizes = system.largest(abs(scaled))
    sizes = xp.where(sizes > 0, sizes, 1)
    return View(coefficients, frame, scaled / sizes[system.owner], sizes)


def _is_offset(system: System) -> np.ndarray:
    return np.arange(len(system.terms))[:, None] == 0


class _Tables:
    def __init__(self, system: System) -> None:
        n, terms = system.n, system.terms
        self.degree = np.array([[len(m)] for _, m in terms], float)
        held = [(t, k, p * n + i) for t, (p, m) in enumerate(terms) for i, k, _ in lowered(m)]
        self.exponents = Multilinear(len(terms), 1, held)
        # For each polynomial, variable and power: the terms that hold it, and the one that is it.
        top = max(1, *system.degrees)
        places = [(at * top + k - 1, 1, t) for t, k, at in held]
        self.with_power = Multilinear(system.count * n * top, 1, places)
        pure = [row for row in places if len(set(terms[row[2]][1])) == 1]
        self.alone = Multilinear(system.count * n * top, 1, pure)

        # A coefficient with no term two degrees above it is affine in the centre.
        above: dict[int, list[tuple[int, int, int]]] = {}
        for t, (p, m) in enumerate(terms):
            for i, k, lower in lowered(m):
                if i in system.moved:
                    above.setdefault(system.position[p, lower], []).append((i, k, t))
        rows = {b: up for b, up in above.items() if b and not any(t in above for *_, t in up)}
        pairs = [(a, b) for up in rows.values() for a in up for b in up]
        self.band = band = Band(n, ((a[0], b[0]) for a, b in pairs))
        self.normal = Multilinear(
            band.size, 2, [(band.cell(i, j), k * h, t, s) for (i, k, t), (j, h, s) in pairs]
        )
        self.right = Multilinear(n, 2, [(i, -k, t, b) for b, up in rows.items() for i, k, t in up])
        leading = [t for up in rows.values() for *_, t in up]
        self.leading = np.isin(np.arange(len(terms)), leading)[:, None]


_tables = functools.lru_cache(CACHED)(_Tables)


def _centre(system: System, coefficients: AnyArray) -> AnyArray:
    """It makes the terms below the leading ones least: in one variable, the mean of the roots."""
    tables = _tables(system)
    band = tables.band
    sizes = system.largest(abs(coefficients) * tables.leading)
    c = coefficients / xp.where(sizes > 0, sizes, xp.inf)[system.owner]
    normal = tables.normal(c, c).reshape(*band.columns.shape, -1) * (1 + _RIDGE * band.identity)
    return linear.band_solve(band, normal, tables.right(c, c)[:, None])[0][:, 0]


def _leading(system: System, coefficients: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
    """For each polynomial and variable, its leading power, with that one's size and sign.

    A variable whose highest power is never alone borrows the polynomial's degree and the largest
    coefficient of that degree, and has the sign 0.
    """
    tables = _tables(system)
    shape = system.count, system.n, -1, coefficients.shape[-1]
    present = tables.with_power(abs(xp.sign(coefficients))).reshape(shape) > 0
    exponents = np.arange(1, present.shape[2] + 1)[:, None]
    power = (present * exponents).max(2)
    alone = (tables.alone(coefficients).reshape(shape) * (exponents == power[:, :, None])).sum(2)
    degrees = xp.where(coefficients != 0, tables.degree, 0)
    highest = system.largest(degrees)
    largest = system.largest(abs(coefficients) * (degrees == highest[system.owner]))
    size = xp.where(alone != 0, abs(alone), xp.where(largest > 0, largest, 1)[:, None])
    return xp.where(alone != 0, power, highest[:, None] * (power > 0)), size, xp.sign(alone)


def _reach(system: System, coefficients: AnyArray, doubt: AnyArray) -> tuple[AnyArray, AnyArray]:
    """For each variable, log₂ of the last place where a term and a leading power cross, or −∞.

    In one variable this is the usual bound on roots. `doubt` is what each coefficient may hide.
    The second result is whether any term above its doubt had a say.
    """
    tables = _tables(system)
    sure = abs(coefficients) > doubt
    power, size, sign = _leading(system, xp.where(sure, coefficients, 0))
    appears = power > 0
    lead = xp.log2(size)
    sizes = abs(coefficients) + doubt
    share = (1 / xp.maximum(power, 1)).reshape(-1, power.shape[-1])
    # With each leading power at 2^level, a term is at its own size − offset + weight·level.
    weight = tables.exponents(share)
    offset = tables.exponents(share * lead.reshape(share.shape))
    crosses = (abs(weight - 1) > _SAME_WEIGHT) & (sure | (weight < 1)) & (sizes > 0)
    levels = (xp.log2(sizes) - offset) / (1 - weight)
    level = system.largest(xp.where(crosses & ~_is_offset(system), levels, -xp.inf))
    reach = xp.where(appears, (level[:, None] - lead) / power, -xp.inf)

    # A sphere or a ball confines its variables, whatever the other constraints reach.
    index = np.arange(system.count)[:, None, None]
    falls, rises = (
        (((power % 2 == 0) & (sign == s)) | ~appears).all(1, keepdims=True) for s in (-1, 1)
    )
    confines = (index > 0) & (falls | (rises & (index <= system.equalities)))
    tightest = xp.where(confines & (reach > -xp.inf), reach, xp.inf).min(0)
    said = system.largest(crosses & sure & ~_is_offset(system))[:, None] & appears
    return xp.where(tightest < xp.inf, tightest, reach.max(0)), said.any(0)


def frame_of(
    system: System, coefficients: AnyArray, default: AffineFrame | None = None
) -> AffineFrame:
    """The frame of the polynomials that are not zero. `default` is for what they leave open."""
    centre = _centre(system, coefficients)
    shifted = system.shift(coefficients, system.powers(centre))
    terms = system.shift(abs(coefficients), system.powers(abs(centre)))
    here, _ = _reach(system, coefficients, 0)
    there, said = _reach(system, shifted, _CANCELLED * terms)
    # A cone has no scale of its own. An objective's tip is its minimum, but a constraint's is not.
    of_objective = (coefficients[: system.starts[1]] != 0).any(0)
    there = xp.where(
        said, there, xp.where(of_objective, xp.maximum(there, xp.minimum(here, 0)), here)
    )
    gain = xp.where(xp.isfinite(here) & xp.isfinite(there), here - there, 0)
    moves = (gain.max(0) > _WORTH_MOVING) & (gain.sum(0) > 0)
    reach = xp.where(moves, there, here)
    ordinary = (abs(reach) < _ORDINARY) & (system.count > 1)
    frame = AffineFrame(xp.where(moves, centre, 0), power_of_two(xp.where(ordinary, 0, reach)))
    found = xp.isfinite(reach)
    centre, scale = (0.0, 1.0) if default is None else default
    return AffineFrame(xp.where(found, frame.centre, centre), xp.where(found, frame.scale, scale))


def power_of_two(exponent: AnyArray) -> AnyArray:
    return 2.0 ** xp.round(xp.where(xp.isfinite(exponent), exponent, 0))
