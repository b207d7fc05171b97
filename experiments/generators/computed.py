"""Problems with known answers, whose data is computed as users compute it, on any cones.

Planted data has exact zeros and sizes near 1. These have rounding where zeros should be, rows in
tiny units, and variables that nothing holds beside a huge datum.
"""

import numpy as np
from numpy.random import Generator

from jaxnt import Nonnegative, Status

from . import blocks, planted
from .blocks import Cones
from .planted import Planted


def there_and_back(rng: Generator, flat: np.ndarray) -> np.ndarray:
    """Each vector after a change of basis and its inverse, which leave rounding in every entry."""
    Q = np.linalg.qr(rng.normal(size=(flat.shape[-1],) * 2))[0]
    return flat @ Q @ Q.T


def rounded_zeros(rng: Generator, cones: Cones, batch: int, m: int) -> tuple[Cones, Planted]:
    """A second problem beside the first, with rounding for the zeros that keep them apart."""
    extra = [Nonnegative(3)]
    first, second = planted.regular(rng, cones, batch, m), _simplex(rng, batch, np.ones(batch))
    both = _side_by_side(first, second)
    return [*cones, *extra], both._replace(
        c=there_and_back(rng, both.c), a=there_and_back(rng, both.a)
    )


def projected_rows(rng: Generator, cones: Cones, batch: int, m: int) -> tuple[Cones, Planted]:
    """Rows that went through a projector on their own span, so two depend on the rest but for
    rounding."""
    problem = planted.regular(rng, cones, batch, m - 2)
    inverse = np.linalg.pinv(problem.a)
    more = planted.random_rows(rng, cones, batch, 2) @ inverse
    a, b = more @ problem.a, np.matvec(more, problem.b)
    return cones, problem._replace(a=np.hstack([problem.a, a]), b=np.hstack([problem.b, b]))


def faint_inequalities(rng: Generator, cones: Cones, batch: int, m: int) -> tuple[Cones, Planted]:
    """Two rows are inequalities that bind, in units of 1e-20 to 1e-4 beside their slacks."""
    x, s = planted.optimal_pair(rng, cones, batch, strict=True)
    a = planted.mixed(rng, planted.interior_rows(rng, cones, m, x, s))
    y, units = rng.normal(size=(batch, m)), np.ones((batch, m))
    units[:, :2] = 10 ** rng.uniform(-20, -4, (batch, 2))
    c, slacks = s + np.vecmat(y, a), -np.sign(y)[..., None] * np.eye(m, 2)
    optimum, a = np.vecdot(c, x), a * units[..., None]
    data = np.pad(c, [(0, 0), (0, 2)]), np.concatenate([a, slacks], -1), np.matvec(a, x)
    return [*cones, Nonnegative(2)], Planted(*data, Status.OPTIMAL, optimum, 1 + abs(optimum))


def _simplex(rng: Generator, batch: int, total: np.ndarray) -> Planted:
    c = rng.uniform(1, 2, (batch, 3))
    optimum = c.min(1) * total
    return Planted(c, np.ones((batch, 1, 3)), total[:, None], Status.OPTIMAL, optimum, 1 + optimum)


def _side_by_side(first: Planted, second: Planted) -> Planted:
    left, right = first.c.shape[1], second.c.shape[1]
    rows = (
        np.pad(p.a, [(0, 0), (0, 0), ends])
        for p, ends in ((first, (0, right)), (second, (left, 0)))
    )
    return Planted(
        np.hstack([first.c, second.c]),
        np.hstack([*rows]),
        np.hstack([first.b, second.b]),
        max(first.status, second.status),
        first.optimum + second.optimum,
        first.unit + second.unit,
    )


def adrift(
    rng: Generator, cones: Cones, batch: int, m: int, consistent: bool = True
) -> tuple[Cones, Planted]:
    """Three values of which only differences count, beside a total of 1e6 to 1e16.

    A third row bounds the sum of the first two, with room of 1, or if not `consistent` of −1.
    """
    D, d = rng.normal(size=(batch, 2, 3)), rng.normal(size=(batch, 2))
    D, d = np.hstack([D, D.sum(1)[:, None]]), np.c_[d, d.sum(1) + (1 if consistent else -1)]
    a = np.concatenate([D - D.mean(-1, keepdims=True), np.tile([[0], [0], [1]], (batch, 1, 1))], -1)
    status, zero = Status.OPTIMAL if consistent else Status.PRIMAL_INFEASIBLE, np.zeros(batch)
    loose = Planted(np.zeros((batch, 4)), a, d, status, zero, zero)
    huge = _simplex(rng, batch, 10 ** rng.uniform(6, 16, batch))
    both = _side_by_side(_side_by_side(planted.regular(rng, cones, batch, m), huge), loose)
    return [*cones, Nonnegative(7)], both


def worst_row(cones: Cones, problem: Planted, X: blocks.Blocks) -> np.ndarray:
    """The largest miss of a constraint, beside its own right side and its own coefficients."""
    a, x = problem.a.astype(np.longdouble), blocks.flatten(cones, X)
    miss = abs((a * x[:, None]).sum(-1) - problem.b)
    return (miss / (1 + abs(problem.b) + np.linalg.norm(problem.a, axis=-1))).max(1)
