"""Data with known answers for the models, made at sizes near 1 and then put in other units."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.random import Generator

from jaxnt import Free, Nonnegative, Status

from ..generators import planted
from .models import Data, Family, Planted

# Decades by which an idle bound lies away. Half stay where solvers cannot take them for infinite.
_WIDE, _NEAR = ((3, 12), (12, 30)), ((1.5, 2),)
# The decades of an offset. Beyond them, the data's own rounding would move the planted optimum.
_OFFSET = 3, 6
# The decades by which a contradiction fails: at least a hundred times what a check allows.
_CONTRADICTION = -4, 0
_UNITS, _VARIABLE_UNITS = 6, 3

Ranges = tuple[tuple[float, float], ...]
Maker = Callable[[Generator, Family, int], Planted]


def _box(rng: Generator, x: np.ndarray, widths: Ranges) -> np.ndarray:
    """Lower and upper bounds around x. A third of the models have one width for them all."""
    low, high = np.array(widths)[rng.integers(len(widths), size=len(x))].T[..., None]
    width = 10 ** rng.uniform(low, high, (2, *x.shape))
    width[:, ::3] = width[:1, ::3, :1]
    return x + np.array([-1, 1])[:, None, None] * width


def _at_unit_size(data: Data, status: Status, optimum: np.ndarray) -> Planted:
    return Planted(data, status, optimum, *(np.ones(v.shape) for v in (data.d, data.c, data.h)))


def _fit(family: Family, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The fit's value, and a subgradient in the residual."""
    if family.fit == "norm":
        norm = np.linalg.norm(residual, axis=1)
        return norm, residual / np.where(norm > 0, norm, 1)[:, None]
    weight = family.fit != "none"
    return weight * np.vecdot(residual, residual), 2 * weight * residual


def _penalty(rng: Generator, family: Family, count: int) -> np.ndarray:
    weight = (family.fit == "lasso") * 10 ** rng.uniform(-2, 0, (count, 1))
    return np.tile(weight, family.variables)


def _matrix(
    rng: Generator, family: Family, count: int, make: planted.Maker, widths: Ranges
) -> Planted:
    """A problem of `planted` in standard form. Its even ones have interior certificates."""
    (equalities, cone), n = family.cones, family.variables
    problem = make(rng, [cone], 2 * count, equalities.size)
    c, a, b, optimum = (v[::2] for v in (problem.c, problem.a, problem.b, problem.optimum))
    G = np.concatenate([a.mT, np.broadcast_to(np.eye(n), (count, n, n))], -1)
    zero, h = np.zeros((count, n)), np.concatenate([-b, np.zeros((count, n))], 1)
    lower, upper = _box(rng, zero, widths)
    data = Data(c, zero[:, 0], G, h, lower, upper, zero[:, None], zero[:, :1], zero)
    return _at_unit_size(data, problem.status, optimum)


def optimal(
    rng: Generator,
    family: Family,
    count: int,
    widths: Ranges = _NEAR,
    offset: bool = False,
    exact: bool = False,
) -> Planted:
    """Both sides are strictly feasible, and the optimal face has any dimension.

    With `offset`, x is far from zero, and for half of the models d cancels what that adds. If
    `exact`, the objective is the fit alone, and the targets are met but for a lasso's pull.
    """
    if family.matrix:
        return _matrix(rng, family, count, planted.regular, widths)
    n, half = family.variables, rng.random((3, count)) < 0.5
    z, s = planted.optimal_pair(rng, family.cones, count, strict=True)
    turn = np.linalg.qr(rng.normal(size=(count, n, n)))[0]
    G, inward = turn @ planted.interior_rows(rng, family.cones, n, z, s), turn[..., 0]
    x = rng.normal(size=(count, n))
    x *= 10 ** (offset * rng.uniform(*_OFFSET, (count, 1)))
    x[half[0], -1] = 0
    L, residual = rng.normal(size=(count, n + 2, n)), rng.normal(size=(count, n + 2))
    penalty = _penalty(rng, family, count)
    pull = penalty * np.where(x == 0, rng.uniform(-1, 1, x.shape), np.sign(x))

    # For half of the models a bound on x[0] binds, on the side away from the interior.
    (lower, upper), push = _box(rng, x, widths), np.zeros_like(x)
    push[:, 0] = half[1] * np.sign(inward[:, 0]) * rng.uniform(0.1, 1, count)
    lower, upper = np.where(push > 0, x, lower), np.where(push < 0, x, upper)
    if exact:
        residual = -np.vecmat(pull, np.linalg.pinv(L)) / 2
    fit, slope = _fit(family, residual)
    c = (not exact) * (np.matvec(G, z) + push - np.vecmat(slope, L) - pull)
    value = np.vecdot(c, x) + fit + np.vecdot(penalty, abs(x))
    d = (not exact) * (rng.normal(size=count) - half[2] * value)
    data = Data(c, d, G, s - np.vecmat(x, G), lower, upper, L, residual - np.matvec(L, x), penalty)
    return _at_unit_size(data, Status.OPTIMAL, value + d)


def _with(models: Planted, **changes: np.ndarray) -> Planted:
    return models._replace(data=models.data._replace(**changes))


def infinite_bounds(rng: Generator, family: Family, count: int) -> Planted:
    """Any of the idle bounds are infinite, but equally many, so that the models share a shape."""
    models = optimal(rng, family, count, _WIDE)
    n, (lower, upper) = family.variables, (models.data.lower, models.data.upper)
    chosen = rng.permuted(np.tile(np.arange(2 * n - 2) < n, (count, 1)), axis=1)
    lower[:, 1:][chosen[:, : n - 1]], upper[:, 1:][chosen[:, n - 1 :]] = -np.inf, np.inf
    return models


def far_bound(rng: Generator, family: Family, count: int) -> Planted:
    """One variable goes all the way to a bound up to 1e12 away, and is in no other row."""
    models = optimal(rng, family._replace(variables=family.variables - 1), count, _WIDE)
    c, d, G, h, lower, upper, L, t, penalty = models.data
    gain, bound = 10 ** rng.uniform(-1, 1, (count, 1)), 10 ** rng.uniform(*_WIDE[0], (count, 1))
    c, lower, upper = np.c_[c, -gain], np.c_[lower, 0 * bound], np.c_[upper, bound]
    G, L = np.pad(G, [(0, 0), (0, 1), (0, 0)]), np.pad(L, [(0, 0), (0, 1), (0, 1)])
    t, penalty = (np.pad(v, [(0, 0), (0, 1)]) for v in (t, penalty))
    data = Data(c, d, G, h, lower, upper, L, t, penalty)
    return _at_unit_size(data, Status.OPTIMAL, models.optimum - (gain * bound)[:, 0])


def infeasible(rng: Generator, family: Family, count: int) -> Planted:
    """In a wide box, with a certificate that involves every other row."""
    if family.matrix:
        return _matrix(rng, family, count, planted.infeasible, _WIDE)
    models, z = optimal(rng, family, count, _WIDE), planted.interior(rng, family.cones, count)[0]
    G, h = (planted.orthogonal(v, z) for v in (models.data.G, models.data.h[:, None]))
    gap = 10 ** rng.uniform(-2, 0, (count, 1)) * z / np.linalg.norm(z, axis=1, keepdims=True)
    return _with(models, G=G, h=h[:, 0] - gap)._replace(status=Status.PRIMAL_INFEASIBLE)


def _unbounded(rng: Generator, family: Family, count: int) -> tuple[Planted, np.ndarray]:
    """Models, and a positive ray of each that leads into the interior of its cones."""
    models, n = optimal(rng, family, count, _WIDE), family.variables
    ray, (c, _, G, *_) = rng.uniform(0.2, 1, (count, n)), models.data
    along = ray / np.vecdot(ray, ray)[:, None]
    h, inward = (planted.interior(rng, family.cones, count)[1] for _ in range(2))
    G = planted.orthogonal(G.mT, ray).mT + along[..., None] * inward[:, None]
    c = planted.orthogonal(c[:, None], ray)[:, 0] - 10 ** rng.uniform(-2, 0, (count, 1)) * along
    # With so few rows, L and the equality still have a common null vector after rounding.
    L = planted.orthogonal(models.data.L, ray) * (np.arange(n + 2) < n - 2)[:, None]
    lower, upper = _box(rng, 0 * ray, _WIDE)[0], np.full(ray.shape, np.inf)
    return _with(models, c=c, G=G, h=h, L=L, lower=lower, upper=upper), ray


def unbounded(rng: Generator, family: Family, count: int) -> Planted:
    """Feasible, with infinite bounds ahead of the ray and wide ones behind it."""
    if not family.matrix:
        return _unbounded(rng, family, count)[0]._replace(status=Status.DUAL_INFEASIBLE)
    models = _matrix(rng, family, count, planted.unbounded, _WIDE)
    diagonal = np.eye(family.cones[-1].size, dtype=bool).ravel()
    lower = np.where(diagonal, models.data.lower, -np.inf)
    return _with(models, lower=lower, upper=np.full(lower.shape, np.inf))


def _contradicted(rng: Generator, family: Family, models: Planted, row: np.ndarray) -> Planted:
    """The first two inequalities become rowᵀx ≥ level + gap and rowᵀx ≤ level."""
    first = next(at.start for cone, at in family.spans() if isinstance(cone, Nonnegative))
    level, gap = rng.normal(size=len(row)), 10 ** rng.uniform(*_CONTRADICTION, len(row))
    models.data.G[..., first], models.data.G[..., first + 1] = row, -row
    models.data.h[:, first], models.data.h[:, first + 1] = -level - gap, level
    return models._replace(status=Status.PRIMAL_INFEASIBLE)


def contradiction(rng: Generator, family: Family, count: int) -> Planted:
    """Two rows contradict each other, inside a wide box."""
    row = rng.normal(size=(count, family.variables))
    return _contradicted(rng, family, optimal(rng, family, count, _WIDE), row)


def contradiction_and_ray(rng: Generator, family: Family, count: int) -> Planted:
    """The dual is infeasible too, but a model with no point is not unbounded."""
    models, ray = _unbounded(rng, family, count)
    row = planted.orthogonal(rng.normal(size=(count, 1, family.variables)), ray)[:, 0]
    return _contradicted(rng, family, models, row)


def in_units(rng: Generator, family: Family, models: Planted, mixed: bool) -> Planted:
    """x and the objective in units from 1e-6 to 1e6. A quarter of the models stay as they are.

    If `mixed`, each row or cone gets such a unit too, and each variable one of its own.
    """
    c, d, G, h, lower, upper, L, t, penalty = models.data
    length, value = 10 ** (rng.uniform(-_UNITS, _UNITS, (2, len(c))) * (np.arange(len(c)) % 4 > 0))
    column = 10 ** (mixed * rng.uniform(-_VARIABLE_UNITS, _VARIABLE_UNITS, c.shape))
    row = 10 ** (mixed * rng.uniform(-_UNITS, _UNITS, h.shape))
    for cone, at in family.spans():
        if not isinstance(cone, Free | Nonnegative):
            row[:, at] = row[:, at.start, None]
    if family.matrix:
        column[:], row[:, -family.variables :] = 1, 1
    x_unit, row_unit = length[:, None] * column, length[:, None] * row
    slope, fit = value[:, None] / x_unit, value[:, None] ** (1 if family.fit == "norm" else 0.5)
    data = Data(
        c=c * slope,
        d=d * value,
        G=G * row[:, None] / column[..., None],
        h=h * row_unit,
        lower=lower * x_unit,
        upper=upper * x_unit,
        L=L * (fit / x_unit)[:, None],
        t=t * fit,
        penalty=penalty * slope,
    )
    return Planted(data, models.status, models.optimum * value, value, x_unit, row_unit)


KINDS: dict[str, Maker] = {
    "units": optimal,
    "mixed units": optimal,
    "wide bounds": partial(optimal, widths=_WIDE),
    "infinite bounds": infinite_bounds,
    "a far bound binds": far_bound,
    "large offsets": partial(optimal, offset=True),
    "exact fit": partial(optimal, widths=_WIDE, offset=True, exact=True),
    "infeasible": infeasible,
    "contradiction": contradiction,
    "unbounded": unbounded,
    "contradiction and ray": contradiction_and_ray,
}


def applies(kind: str, family: Family) -> bool:
    if kind == "exact fit":
        return family.fit != "none"
    if family.matrix:
        return kind not in (
            "a far bound binds",
            "large offsets",
            "contradiction",
            "contradiction and ray",
        )
    # A lasso's penalty would stop the planted rays.
    return family.fit != "lasso" or kind not in ("unbounded", "contradiction and ray")


def make(rng: Generator, family: Family, kind: str, count: int) -> Planted:
    return in_units(rng, family, KINDS[kind](rng, family, count), mixed=kind == "mixed units")
