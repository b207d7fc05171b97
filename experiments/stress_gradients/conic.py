"""Planted problems on any cones, whose solutions are unique and strictly complementary."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from jaxnt import PSD, Free, Nonnegative, SecondOrder

from ..generators import blocks, triples
from ..generators.blocks import Cones
from ..generators.planted import mixed, random_rows
from ..generators.triples import Triples
from ..harness import ConfigError
from . import conditions
from .cases import Arrays, Case, ThroughLMI, ThroughSolve, relative_error
from .conditions import Data

# A gradient that moves by more when the data moves by its last bit is not determined in float64.
# The reference carries eleven bits more, and its own error is part of what is measured.
DETERMINED = 1e-4
# One draw of those bits can miss the direction that matters, but by this factor only about once in
# a thousand. A gradient that moves by more than that share is judged by the mean of further draws.
_LUCKY, _REDRAWS = 1e-3, 8
# Rounds of rejection sampling for ranks that make the solution unique.
_DRAWS = 2000
_QP_CONES, _QP_VARIABLES = (PSD(3), SecondOrder(3), Nonnegative(4), Free(1)), 6


class Optimum(NamedTuple):
    x: np.ndarray
    s: np.ndarray
    normal: np.ndarray  # in the span of the face of S, so orthogonal to every move of X


class Units(NamedTuple):
    """The most decades by which C and b, each row, and the variable are rescaled."""

    sides: float = 0
    rows: float = 0
    variable: float = 0


_NO_UNITS = Units()


def _supports(rng: Generator, cones: Cones, count: int, m: int, flat: np.ndarray) -> np.ndarray:
    """Which eigenvalues are those of X, such that generic constraints determine X and y.

    `flat` is the number of directions of y in which the objective has no curvature.
    """
    n, dimension = blocks.rank(cones), len(conditions.basis(cones))
    support, missing = np.zeros((count, n), bool), np.arange(count)
    for _ in range(_DRAWS):
        drawn = rng.random((len(missing), n)) < rng.random((len(missing), 1))
        fits = blocks.face_dimension(cones, drawn, dual=False) <= m
        fits &= blocks.face_dimension(cones, ~drawn, dual=True) <= dimension - flat[missing]
        support[missing[fits]], missing = drawn[fits], missing[~fits]
        if not missing.size:
            return support
    raise ConfigError(f"key 'shapes': {m} independent rows give no unique solution on {cones}")


def _optimum(
    rng: Generator, cones: Cones, support: np.ndarray, least: float, mu: np.ndarray
) -> Optimum:
    """A quarter of the eigenvalues are near 1, a quarter near `least`, and the rest between."""
    depth = np.clip(rng.uniform(-0.5, 1.5, support.shape), 0, 1)
    large = least**depth * rng.uniform(1, 2, support.shape)
    doubled = [np.full(blocks.rank([c]), 1 + isinstance(c, SecondOrder)) for c in cones]
    small = np.concatenate(doubled) * mu[:, None] / large
    x, s = np.where(support, large, small), np.where(support, small, large)
    # Equal seeds give both pairs the same eigenvectors.
    seed, signed = rng.integers(2**63), ~support * rng.normal(size=support.shape)
    X, S = blocks.commuting(np.random.default_rng(seed), cones, x, s)
    for k, cone in enumerate(cones):
        if isinstance(cone, Triples) and mu.any():
            S[k] = mu[:, None, None] * triples.centred_slack(cone, X[k])
    normal = blocks.commuting(np.random.default_rng(seed), cones, x, signed)[1]
    return Optimum(*(blocks.flatten(cones, point) for point in (X, S, normal)))


def _hermitian(cones: Cones, flat: np.ndarray) -> np.ndarray:
    """Hermitian to the last bit, so that the solver and the reference read the same data."""
    return conditions.entries(cones, flat) @ conditions.basis(cones)


def reference_near(
    rng: Generator,
    cones: Cones,
    data: Data,
    x: np.ndarray,
    y: np.ndarray,
    weights: Arrays,
    precision: type = np.float64,
) -> tuple[Data, np.ndarray]:
    """The gradient, and whether data in this `precision` determines it."""
    gradient, solved = conditions.differentiate(cones, data, x, y, *weights)

    def change(rng: Generator, at: np.ndarray) -> np.ndarray:
        """Of these problems' gradients, for one draw of the last bits. Infinite off their face."""
        own, eps = Data(*(v[at] for v in data)), np.finfo(precision).eps
        c, a, b = (v * (1 + eps * rng.uniform(-1, 1, v.shape)) for v in own[:3])
        with np.errstate(all="ignore"):  # Newton's method may diverge, and then finds no solution.
            other, found = conditions.differentiate(
                cones, own._replace(c=c, a=a, b=b), x[at], y[at], *(w[at] for w in weights)
            )
        return np.where(found, relative_error(other[:3], [v[at] for v in gradient[:3]]), np.inf)

    moved = change(rng, np.arange(len(x)))
    (near,) = np.nonzero(solved & (moved > _LUCKY * DETERMINED) & (moved < np.inf))
    if near.size:
        # From a stream of their own, so that later problems do not depend on how many these are.
        draws = change(rng.spawn(1)[0], np.repeat(near, _REDRAWS))
        moved[near] = np.sqrt((draws.reshape(-1, _REDRAWS) ** 2).mean(1))
    return gradient, solved & (moved <= DETERMINED)


def _power_of_two(rng: Generator, decades: float, *shape: int) -> np.ndarray:
    """Units that change no digit of the data, so that its reference stays exact."""
    return blocks.nearest_power_of_two(10 ** rng.uniform(-decades, decades, shape))


Rows = Callable[[Generator, np.ndarray, Optimum], np.ndarray]


def _generic_rows(rng: Generator, a: np.ndarray, optimum: Optimum) -> np.ndarray:
    return a


def nearly_dependent_rows(
    rng: Generator, a: np.ndarray, optimum: Optimum, decades: float = 6
) -> np.ndarray:
    """Two singular values of A lie between 1e-2 and this many `decades` below 1."""
    a[:, :2] *= 10 ** rng.uniform(-decades, -2, (len(a), 2, 1))
    return mixed(rng, a)


def nearly_degenerate_rows(
    rng: Generator, a: np.ndarray, optimum: Optimum, decades: float = 6
) -> np.ndarray:
    """A is well conditioned, but has such a singular value on the moves of X."""
    a[:, 0] = optimum.normal + a[:, 0] * 10 ** rng.uniform(-decades, -2, (len(a), 1))
    return mixed(rng, a)


def planted(
    rng: Generator,
    count: int,
    cones: Cones,
    m: int,
    least: float = 0.1,
    rows: Rows = _generic_rows,
    redundant: int = 0,
    units: Units = _NO_UNITS,
    smoothed: bool = False,
    combines: bool = True,
    precision: type = np.float64,
) -> Case:
    """Problems for `solve`, with gradients in C, A, b and, if `smoothed`, a μ of 1e-8 to 1.

    Of the m rows, `redundant` repeat the others, or with `combines` may mix them. `least` is the
    least eigenvalue.
    """
    m -= redundant
    mu = smoothed * 10 ** rng.uniform(-8, 0, count)
    optimum = _optimum(rng, cones, _supports(rng, cones, count, m, np.full(count, m)), least, mu)
    a = _hermitian(cones, rows(rng, random_rows(rng, cones, count, m), optimum))
    y = rng.normal(size=(count, m))
    c, b = _hermitian(cones, optimum.s + np.vecmat(y, a)), np.matvec(a, optimum.x)
    # Where rows are dependent, or nearly, y is not what a user would read.
    reads_y = rows is _generic_rows and not redundant
    W, w = random_rows(rng, cones, count, 1)[:, 0], reads_y * rng.normal(size=(count, m))
    data = Data(c, a, b, mu, np.zeros((count, m, m)))
    reference, determined = reference_near(rng, cones, data, optimum.x, y, (W, w), precision)

    extra = rng.normal(size=(count, redundant, m))
    extra[:, slice(1, None, 2) if combines else slice(None)] = np.eye(m)[0]
    M = np.concatenate([np.broadcast_to(np.eye(m), (count, m, m)), extra], 1)
    M = M[:, rng.permutation(m + redundant)] if redundant else M
    row = _power_of_two(rng, units.rows, count, m + redundant)
    c_unit, b_unit = _power_of_two(rng, units.sides, 2, count, 1)
    column = blocks.random_units(rng, cones, count, units.variable, exact=True)
    column, R, mu_unit = blocks.flatten(cones, column), row[..., None] * M, (c_unit * b_unit)[:, 0]

    def compared(gradients: Arrays) -> Arrays:
        dc, da, db, *dmu = gradients
        parts = [dc * column * c_unit, R.mT @ da * column[:, None], np.vecmat(db, R) * b_unit]
        return parts + [part * mu_unit for part in dmu]

    given = [c * column * c_unit, R @ a * column[:, None], np.matvec(R, b) * b_unit, mu * mu_unit]
    weights, parts = (W * column / b_unit, np.matvec(R, w) / c_unit), 3 + smoothed
    return Case(
        ThroughSolve(cones), given[:parts], weights, reference[:parts], determined, compared
    )


def quadratic(rng: Generator, count: int) -> Case:
    """`solve_lmi` with a P of any rank and a condition up to 1e4, in units from 1e-4 to 1e4."""
    cones, m, mu = _QP_CONES, _QP_VARIABLES, np.zeros(count)
    rank = rng.integers(1, m + 1, count)
    optimum = _optimum(rng, cones, _supports(rng, cones, count, m, m - rank), 1e-3, mu)
    roots = (np.arange(m) < rank[:, None]) * 10 ** rng.uniform(-2, 0, (count, m))
    factor = mixed(rng, roots[..., None] * np.eye(m))
    # On this grid P is exact in float32 too, where rounding would make it indefinite.
    factor = np.round(factor * 2**11) / 2**11
    P, a = factor @ factor.mT, random_rows(rng, cones, count, m)
    P, (y, w) = (P + P.mT) / 2, rng.normal(size=(2, count, m))
    c, b = _hermitian(cones, optimum.s + np.vecmat(y, a)), np.matvec(a, optimum.x) + np.matvec(P, y)
    found, determined = reference_near(rng, cones, Data(c, a, b, mu, P), optimum.x, y, (0 * c, -w))

    x_unit, z_unit = _power_of_two(rng, 4, 2, count, 1)
    units = [x_unit, 1, z_unit, (z_unit / x_unit)[..., None]]

    def in_units(parts: Arrays) -> Arrays:
        return [part * unit for part, unit in zip(parts, units, strict=True)]

    reference = [found.c, found.a, found.b, found.P]
    return Case(
        ThroughLMI(cones), in_units([c, a, b, P]), [w / x_unit], reference, determined, in_units
    )
