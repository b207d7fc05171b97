"""Generated problems whose answers are known, on any cones. Each problem has its own A."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from jaxnt import Status

from . import blocks
from .blocks import Blocks, Cones


class Planted(NamedTuple):
    """Flat data, the status that is right, and the optimum to within `unit` times a tolerance."""

    c: np.ndarray
    a: np.ndarray
    b: np.ndarray
    status: Status
    optimum: np.ndarray
    unit: np.ndarray

    def data(self, cones: Cones) -> tuple[Blocks, Blocks, np.ndarray]:
        return blocks.unflatten(cones, self.c), blocks.unflatten(cones, self.a), self.b


def _pair(rng: Generator, cones: Cones, x: np.ndarray, s: np.ndarray) -> list[np.ndarray]:
    """Flat commuting points whose eigenvalues are positive where the masks x and s are true."""
    values = (mask * 10 ** rng.uniform(-1, 1, mask.shape) for mask in (x, s))
    return [blocks.flatten(cones, point) for point in blocks.commuting(rng, cones, *values)]


def interior(rng: Generator, cones: Cones, batch: int) -> list[np.ndarray]:
    everywhere = np.ones((batch, blocks.rank(cones)), bool)
    return [_pair(rng, cones, everywhere, everywhere)[side] for side in range(2)]


def optimal_pair(rng: Generator, cones: Cones, batch: int, strict: bool) -> list[np.ndarray]:
    """Complementary points of every rank. Unless `strict`, their ranks do not add up."""
    n = blocks.rank(cones)
    order = rng.permuted(np.tile(np.arange(n), (batch, 1)), axis=1)
    x_rank = rng.integers(0, n + strict, (batch, 1))
    s_start = x_rank if strict else rng.integers(x_rank + 1, n + 1)
    return _pair(rng, cones, order < x_rank, order >= s_start)


def random_rows(rng: Generator, cones: Cones, batch: int, m: int) -> np.ndarray:
    return blocks.flatten(cones, blocks.gaussian(rng, cones, batch, m))


def orthogonal(a: np.ndarray, x: np.ndarray) -> np.ndarray:
    return a - np.matvec(a, x)[..., None] * (x / np.vecdot(x, x)[:, None])[:, None]


def mixed(rng: Generator, a: np.ndarray) -> np.ndarray:
    """The same row space, with no row special."""
    return np.linalg.qr(rng.normal(size=(len(a), a.shape[1], a.shape[1])))[0] @ a


def _solved_by(rng: Generator, a: np.ndarray, x: np.ndarray, s: np.ndarray) -> Planted:
    c = s + np.vecmat(rng.normal(size=a.shape[:2]), a)
    optimum = np.vecdot(c, x)
    return Planted(c, a, np.matvec(a, x), Status.OPTIMAL, optimum, 1 + abs(optimum))


def interior_rows(rng: Generator, cones: Cones, m: int, x: np.ndarray, s: np.ndarray) -> np.ndarray:
    """Constraints for which the optimal pair x, s has strictly feasible points on both sides.

    That of the dual is s plus the first row.
    """
    x0, s0 = interior(rng, cones, len(x))
    # Scale these so that x0 − x and s0 − s are orthogonal, as differences of feasible points are.
    p, q, r = np.vecdot(x0, s0), np.vecdot(x, s0), np.vecdot(x0, s)
    alpha = np.where(q > 0, (1 + (r > 0)) * q / p, 1)
    beta = np.divide(alpha * r, alpha * p - q, out=np.ones_like(r), where=r > 0)
    # With x = s = 0 on the cone no such scales exist, and only the dual gets an interior.
    a = orthogonal(random_rows(rng, cones, len(x), m), alpha[:, None] * x0 - x)
    a[:, 0] = beta[:, None] * s0 - s
    return a


def _with_interior(
    rng: Generator, cones: Cones, m: int, x: np.ndarray, s: np.ndarray
) -> np.ndarray:
    return mixed(rng, interior_rows(rng, cones, m, x, s))


def regular(rng: Generator, cones: Cones, batch: int, m: int) -> Planted:
    x, s = optimal_pair(rng, cones, batch, strict=True)
    return _solved_by(rng, _with_interior(rng, cones, m, x, s), x, s)


def degenerate(rng: Generator, cones: Cones, batch: int, m: int) -> Planted:
    """The planted pair is not strictly complementary."""
    x, s = optimal_pair(rng, cones, batch, strict=False)
    return _solved_by(rng, _with_interior(rng, cones, m, x, s), x, s)


def dependent(rng: Generator, cones: Cones, batch: int, m: int) -> Planted:
    """Three rows are a combination of the others, a repeat, and zero."""
    x, s = optimal_pair(rng, cones, batch, strict=True)
    a = _with_interior(rng, cones, m - 3, x, s)
    extra = np.stack([np.vecmat(rng.normal(size=a.shape[:2]), a), a[:, 0], 0 * a[:, 0]], 1)
    return _solved_by(rng, np.concatenate([a, extra], 1)[:, rng.permutation(m)], x, s)


def no_interior(rng: Generator, cones: Cones, batch: int, m: int) -> Planted:
    """A constraint holds X to a face of the cone, or a ray does the same to S."""
    x, s = optimal_pair(rng, cones, batch, strict=True)
    a, primal = random_rows(rng, cones, batch, m), (np.arange(batch) % 2 == 0) | ~x.any(-1)
    a[primal, 0] = s[primal]
    a[~primal] = orthogonal(a[~primal], x[~primal])
    problem = _solved_by(rng, mixed(rng, a), x, s)
    # These are zero but for rounding.
    return problem._replace(b=np.where(primal[:, None], problem.b, 0))


def _ray_constraints(
    rng: Generator, cones: Cones, batch: int, m: int
) -> tuple[np.ndarray, np.ndarray]:
    """A, with a first row s in the dual cone, and an x in the cone with A(x) = 0.

    Each holds the other to a face, so no certificate of either kind is in the interior.
    """
    n = blocks.rank(cones)
    face = rng.permuted(np.arange(n) < rng.integers(1, n, (batch, 1)), axis=1)
    x, s = _pair(rng, cones, face, ~face)
    a = orthogonal(random_rows(rng, cones, batch, m), x)
    a[:, 0] = s
    return a, x


def infeasible(rng: Generator, cones: Cones, batch: int, m: int) -> Planted:
    """Half of these have certificates only on the cone's boundary."""
    a, b = _ray_constraints(rng, cones, batch, m)[0], rng.normal(size=(batch, m))
    a[::2, 0], b[:, 0] = interior(rng, cones, batch)[1][::2], -(10 ** rng.uniform(-2, 1, batch))
    both = mixed(rng, np.concatenate([a, b[..., None]], -1))
    problem = _solved_by(rng, both[..., :-1], *interior(rng, cones, batch))
    return problem._replace(b=both[..., -1], status=Status.PRIMAL_INFEASIBLE)


def inconsistent(rng: Generator, cones: Cones, batch: int, m: int) -> Planted:
    """Dependent rows whose right-hand sides disagree."""
    problem = dependent(rng, cones, batch, m)
    b = problem.b + rng.normal(size=(batch, m)) * 10 ** rng.uniform(-2, 0, (batch, 1))
    return problem._replace(b=b, status=Status.PRIMAL_INFEASIBLE)


def unbounded(rng: Generator, cones: Cones, batch: int, m: int) -> Planted:
    """Half of these have rays only on the cone's boundary."""
    a, ray = _ray_constraints(rng, cones, batch, m)
    ray[::2] = interior(rng, cones, batch)[0][::2]
    a = orthogonal(a, ray)
    problem = _solved_by(rng, a, *interior(rng, cones, batch))
    descent = 10 ** rng.uniform(-2, 0, (batch, 1)) * ray / np.linalg.norm(ray, axis=1)[:, None]
    c = orthogonal(problem.c[:, None], ray)[:, 0] - descent
    return problem._replace(c=c, status=Status.DUAL_INFEASIBLE)


Maker = Callable[[Generator, Cones, int, int], Planted]


def rescaled(make: Maker, sides: float = 0, rows: float = 0, variable: float = 0) -> Maker:
    """`make` in other units: C and b, each row, and the variable, by up to so many decades."""

    def make_rescaled(rng: Generator, cones: Cones, batch: int, m: int) -> Planted:
        c, a, b, status, optimum, unit = make(rng, cones, batch, m)
        c_unit, b_unit = 10 ** rng.uniform(-sides, sides, (2, batch, 1))
        row = 10 ** rng.uniform(-rows, rows, (batch, m))
        column = blocks.flatten(cones, blocks.random_units(rng, cones, batch, variable))
        c, a, b = c * column * c_unit, a * column[:, None] * row[..., None], b * row * b_unit
        value = (c_unit * b_unit)[:, 0]
        return Planted(c, a, b, status, optimum * value, unit * value)

    return make_rescaled


# Each kind of problem, and whether it is well posed.
KINDS: dict[str, tuple[Maker, bool]] = {
    "every rank": (regular, True),
    "degenerate": (degenerate, True),
    "dependent rows": (dependent, True),
    "scaled C and b": (rescaled(regular, sides=8), True),
    "scaled rows": (rescaled(regular, rows=6), True),
    "mixed units": (rescaled(regular, variable=3), True),
    "infeasible": (infeasible, True),
    "inconsistent": (inconsistent, True),
    "unbounded": (unbounded, True),
    "scaled infeasible": (rescaled(infeasible, 4, 3, 1.5), True),
    "scaled unbounded": (rescaled(unbounded, 4, 3, 1.5), True),
    "no interior": (no_interior, False),
    "all scalings at once": (rescaled(regular, 8, 6, 3), False),
}
