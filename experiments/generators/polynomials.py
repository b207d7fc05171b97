"""Polynomial problems, with minima from roots, closed forms, enumeration or local searches.

A problem is a function of its variables. Given jaxnt's polynomials it builds the problem, and
given arrays it evaluates it, with none of jaxnt's code.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

# The objective, the equalities and the inequalities.
Written = tuple[Any, Sequence[Any], Sequence[Any]]

_STARTS, _STEPS, _TINY = 24, 200, 1e-30


class Case(NamedTuple):
    n: int
    degree: int
    write: Callable[[Sequence[Any]], Written]
    minimum: np.ndarray  # for each problem; from local searches, it may be too high
    order: int | None = None


def monomials(n: int, degrees: Sequence[int]) -> list[tuple[int, ...]]:
    return [m for k in degrees for m in itertools.combinations_with_replacement(range(n), k)]


def combination(weights: Any, terms: Sequence[tuple[int, ...]], x: Sequence[Any]) -> Any:
    return sum(w * math.prod(x[i] for i in m) for w, m in zip(weights, terms, strict=True))


def _quadratic(Q: np.ndarray, x: Sequence[Any]) -> Any:
    pairs = list(itertools.product(range(len(x)), repeat=2))
    return combination([Q[:, i, j] for i, j in pairs], pairs, x)


def _searched(f: Callable[..., Any], n: int, count: int, rng: Generator) -> np.ndarray:
    """The least value from many descents, along gradients taken by complex steps."""
    x, length = 2 * rng.normal(size=(n, _STARTS, count)), np.full((_STARTS, count), 0.01)
    value = f(x)
    for _ in range(_STEPS):
        slopes = np.array([f(x + 1j * _TINY * e[:, None, None]).imag for e in np.eye(n)]) / _TINY
        trial = x - length * slopes
        better = (reached := f(trial)) < value
        x, value = np.where(better, trial, x), np.where(better, reached, value)
        length *= np.where(better, 1.5, 0.3)
    return value.min(0)


def _least(c: np.ndarray, low: Any = -np.inf, high: Any = np.inf) -> np.ndarray:
    """Of Σ c_k x^k on an interval, from the roots of its derivative."""
    ends = np.broadcast_arrays(low, high, c[0])[:2]
    least = []
    for own, a, b in zip(c.T, *ends, strict=True):
        p = np.polynomial.Polynomial(own)
        points = np.clip([*p.deriv().roots().real, a, b], a, b)
        least.append(p(points[np.isfinite(points)]).min())
    return np.array(least)


def _series(c: np.ndarray, x: Any) -> Any:
    return sum(weight * x**k for k, weight in enumerate(c))


def sextic(rng: Generator, count: int) -> Case:
    c = rng.normal(size=(7, count))
    c[-1] = abs(c[-1])
    return Case(1, 6, lambda x: (_series(c, x[0]), [], []), _least(c))


def near_tie(rng: Generator, count: int) -> Case:
    """Two wells whose depths differ by 1 to 1e-12."""
    c = np.outer([1.0, 0, -2, 0, 1], np.ones(count))
    c[1] = rng.choice([-1, 1], count) * 10 ** rng.uniform(-12, 0, count)
    return Case(1, 4, lambda x: (_series(c, x[0]), [], []), _least(c))


def far_well(rng: Generator, count: int) -> Case:
    """A well at the origin, and one up to 1e6 away that may be deeper or shallower."""
    reach, depth = 10 ** rng.uniform(0, 6, count), rng.uniform(1.9, 2.1, count)
    c = np.array([0 * reach, rng.normal(size=count), reach**0, -depth / reach, reach**-2])
    return Case(1, 4, lambda x: (_series(c, x[0]), [], []), _least(c))


def vanishing_terms(rng: Generator, count: int) -> Case:
    """Quartics of which some are only quadratic, or cubic by as little as 1e-8."""
    c, degree = rng.normal(size=(5, count)), rng.integers(2, 5, count)
    c[2], c[4] = abs(c[2]), abs(c[4]) * (degree == 4)
    c[3] *= (degree > 2) * 10 ** rng.uniform(-8, 0, count)
    return Case(
        1, 4, lambda x: (_series(c, x[0]), [], []), np.where(degree == 3, -np.inf, _least(c))
    )


def interval(rng: Generator, count: int) -> Case:
    """A quintic between two ends. Where they are the wrong way round, nothing is feasible."""
    c, low = rng.normal(size=(6, count)), rng.normal(size=count)
    high = low + rng.uniform(-0.5, 3, count)
    least = np.where(low < high, _least(c, low, high), np.inf)
    return Case(1, 5, lambda x: (_series(c, x[0]), [], [x[0] - low, high - x[0]]), least)


def half_line(rng: Generator, count: int) -> Case:
    """A cubic on x ≥ 0, which says nothing of a minimiser that is up to 1e5 away."""
    c = rng.normal(size=(4, count))
    c[3] = 10 ** rng.uniform(-5, 0, count)
    return Case(1, 3, lambda x: (_series(c, x[0]), [], [x[0]]), _least(c, 0))


def quartic_terms(n: int) -> list[tuple[int, ...]]:
    return monomials(n, range(1, 5))


def quartic_weights(rng: Generator, n: int, count: int) -> np.ndarray:
    """Every term is random, but those of degree 4 are near ‖x‖⁴'s, so that there is a minimum."""
    terms = quartic_terms(n)
    weights = rng.normal(size=(len(terms), count))
    for k, m in enumerate(terms):
        if len(m) == 4:
            square = m[0] == m[1] and m[2] == m[3]
            weights[k] = square * len(set(m)) + rng.uniform(-1, 1, count) / (2 * n)
    return weights


def quartic(rng: Generator, count: int, n: int = 3) -> Case:
    weights, terms = quartic_weights(rng, n, count), quartic_terms(n)
    least = _searched(lambda x: combination(weights, terms, x), n, count, rng)
    return Case(n, 4, lambda x: (combination(weights, terms, x), [], []), least)


def high_degree(rng: Generator, count: int) -> Case:
    """The square of an even polynomial of degree 12, in units down to 1/30.

    It has a local minimum at the origin, and vanishes further out.
    """
    unit, c = 10 ** rng.uniform(0, 1.5, count), np.zeros((13, count))
    signs = np.array([1, 1, -1, 1, -1, 1, -1])[:, None]
    sizes = np.array([0.9, 2.5e-2, 1.8e-2, 1.5e-3, 5e-5, 8e-7, 8e-9])[:, None]
    c[::2] = signs * sizes * rng.uniform(0.9, 1.1, (7, count))
    return Case(1, 24, lambda x: (_series(c, unit * x[0]) ** 2, [], []), np.zeros(count))


def three_minimisers(rng: Generator, count: int) -> Case:
    """The squares of three quadratics that vanish at the same three points."""
    terms, points = monomials(2, range(3)), rng.normal(size=(2, count, 3))
    values = np.stack([np.prod(points[list(m)], 0) for m in terms], -1)
    quadratics = np.linalg.svd(values)[2][:, 3:].transpose(1, 2, 0)

    def write(x: Sequence[Any]) -> Written:
        return sum(combination(q, terms, x) ** 2 for q in quadratics), [], []

    return Case(2, 4, write, np.zeros(count))


def ring(rng: Generator, count: int) -> Case:
    """Every point of a circle is a minimiser."""
    a, b, r = *rng.normal(size=(2, count)), rng.uniform(0.5, 2, count)
    return Case(2, 4, lambda x: ((((x[0] - a) ** 2 + (x[1] - b) ** 2 - r) ** 2), [], []), 0 * r)


def motzkin(rng: Generator, count: int) -> Case:
    """No constant makes it a sum of squares. Its minimum follows from the inequality of means."""
    c = rng.uniform(1, 4, count)

    def write(x: Sequence[Any]) -> Written:
        return (x[0] * x[1]) ** 2 * (x[0] ** 2 + x[1] ** 2 - c) + 1, [], []

    return Case(2, 6, write, 1 - (c / 3) ** 3)


def faint_descent(rng: Generator, count: int) -> Case:
    """A bowl that a term as small as 1e-16 makes unbounded, if it is negative."""
    c = rng.choice([-1, 1], count) * 10 ** rng.uniform(-16, 0, count)

    def write(x: Sequence[Any]) -> Written:
        return x[0] ** 2 + x[1] ** 2 + c * (x[0] * x[1]) ** 2, [], []

    return Case(2, 4, write, np.where(c < 0, -np.inf, 0))


def valley(rng: Generator, count: int) -> Case:
    """Two wells along a curved valley, whose walls are up to 1e6 times as steep."""
    c, steep = np.outer([1.0, 0, -2, 0, 1], np.ones(count)), 10 ** rng.uniform(0, 6, count)
    c[1], bend = rng.normal(size=(2, count)) / 4

    def write(x: Sequence[Any]) -> Written:
        return _series(c, x[0]) + steep * (x[1] - x[0] - bend * x[0] ** 2) ** 2, [], []

    return Case(2, 4, write, _least(c))


def hyperbola(rng: Generator, count: int) -> Case:
    """The point of xy = 1 that is nearest to a point up to 1,000 away on its axis of symmetry."""
    a = 10 ** rng.uniform(-1, 3, count)

    def write(x: Sequence[Any]) -> Written:
        return (x[0] - a) ** 2 + (x[1] - a) ** 2, [x[0] * x[1] - 1], []

    return Case(2, 2, write, np.where(a < 2, 2 * (a - 1) ** 2, a**2 - 2))


def sphere(rng: Generator, count: int) -> Case:
    """An eigenvalue, with minimisers ±x, on a sphere whose radius varies."""
    Q, r = rng.normal(size=(count, 4, 4)), rng.uniform(0.5, 2, count)
    least = r * np.linalg.eigvalsh(Q + Q.mT)[:, 0] / 2
    return Case(4, 2, lambda x: (_quadratic(Q, x), [sum(v * v for v in x) - r], []), least)


def signs(rng: Generator, count: int) -> Case:
    """A quadratic on the corners of a cube, for which the first order is often not tight."""
    Q, corners = rng.normal(size=(count, 5, 5)), np.array([*itertools.product([-1, 1], repeat=5)])
    least = np.einsum("ki,bij,kj->bk", corners, Q, corners).min(1)
    return Case(5, 2, lambda x: (_quadratic(Q, x), [v * v - 1 for v in x], []), least)


def box(rng: Generator, count: int) -> Case:
    """A concave quadratic in a box is least at a corner."""
    G, c = rng.normal(size=(count, 3, 3)), rng.normal(size=(3, count))

    def write(x: Sequence[Any]) -> Written:
        f = combination(c, monomials(3, [1]), x) - _quadratic(G @ G.mT, x)
        return f, [], [1 - v * v for v in x]

    least = np.min([write(x)[0] for x in itertools.product([-1, 1], repeat=3)], 0)
    return Case(3, 2, write, least, 2)


def rotation(rng: Generator, count: int) -> Case:
    """Wahba's problem, with redundant equalities. A singular value decomposition solves it."""
    M = rng.normal(size=(count, 3, 3))

    def write(x: Sequence[Any]) -> Written:
        R, pairs = [x[:3], x[3:6], x[6:]], monomials(3, [2])
        equalities = [sum(R[i][k] * R[j][k] for k in range(3)) - (i == j) for i, j in pairs]
        equalities += [sum(R[k][i] * R[k][j] for k in range(3)) - (i == j) for i, j in pairs]
        equalities += [
            R[i - 2][j - 2] * R[i - 1][j - 1] - R[i - 2][j - 1] * R[i - 1][j - 2] - R[i][j]
            for i, j in itertools.product(range(3), repeat=2)
        ]
        return combination(-M.reshape(count, 9).T, monomials(9, [1]), x), equalities, []

    values = np.linalg.svd(M, compute_uv=False)
    return Case(9, 2, write, -values[:, :2].sum(1) - np.sign(np.linalg.det(M)) * values[:, 2])


def shuffled_equalities(rng: Generator, count: int) -> Case:
    """A planted root of three integer quadrics, among sums of them, in a random order."""
    terms, root = monomials(3, [1, 2]), rng.integers(-2, 3, 3)
    quadrics = rng.integers(-9, 10, (3, len(terms)))
    quadrics = rng.permutation(np.r_[quadrics, rng.integers(-2, 3, (2, 3)) @ quadrics]).tolist()
    # No other root is likely to be as near to the target, and the judge allows a lower value.
    miss = 0.01 * rng.normal(size=(3, count))

    def write(x: Sequence[Any]) -> Written:
        distance = sum((v - at) ** 2 for v, at in zip(x, root[:, None] + miss, strict=True))
        rows = [
            combination(q, terms, x) - float(combination(q, terms, list(root))) for q in quadrics
        ]
        return distance, rows, []

    return Case(3, 2, write, (miss**2).sum(0), 3)


def chain_terms(n: int) -> list[tuple[int, ...]]:
    """Those of degree 1 to 4 in neighbouring variables."""
    pairs = {tuple(i + k for k in m) for i in range(n - 1) for m in quartic_terms(2)}
    return sorted(pairs, key=lambda m: (len(m), m))


def chain_weights(rng: Generator, n: int, count: int) -> np.ndarray:
    """As `quartic_weights`, for each pair of neighbours."""
    number = {m: k for k, m in enumerate(chain_terms(n))}
    weights = np.zeros((len(number), count))
    for i in range(n - 1):
        rows = [number[tuple(i + k for k in m)] for m in quartic_terms(2)]
        weights[rows] += quartic_weights(rng, 2, count)
    return weights


def chain(rng: Generator, count: int, n: int = 10) -> Case:
    weights, terms = chain_weights(rng, n, count), chain_terms(n)
    least = _searched(lambda x: combination(weights, terms, x), n, count, rng)
    return Case(n, 4, lambda x: (combination(weights, terms, x), [], []), least)


def sign_chain(rng: Generator, count: int, n: int = 30) -> Case:
    """Spins on a line, in a field. Dynamic programming finds the least energy."""
    field, coupling = rng.normal(size=(n, count)), rng.normal(size=(n - 1, count))
    spin = np.array([[-1.0], [1.0]])
    least = spin * field[0]
    for own, link in zip(field[1:], coupling, strict=True):
        least = (least + spin[:, None] * spin * link).min(1) + spin * own

    def write(x: Sequence[Any]) -> Written:
        energy = sum(h * v for h, v in zip(field, x, strict=True))
        energy += sum(c * a * b for c, a, b in zip(coupling, x, x[1:], strict=False))
        return energy, [v * v - 1 for v in x], []

    return Case(n, 2, write, least.min(0), 2)


KINDS: dict[str, Callable[[Generator, int], Case]] = {
    kind.__name__: kind
    for kind in (
        *(sextic, near_tie, far_well, vanishing_terms, interval, half_line, quartic),
        *(three_minimisers, ring, motzkin, faint_descent, valley, hyperbola),
        *(sphere, signs, box, rotation, high_degree, shuffled_equalities, chain, sign_chain),
    )
}
