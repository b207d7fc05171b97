"""Problems whose variables meet only in small cliques."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from experiments.fallbacks import counting
from jaxnt.poly import minimize, variables


def rosenbrock(x, target=1.0):
    return sum(100 * (b - a**2) ** 2 + (target - a) ** 2 for a, b in zip(x, x[1:], strict=False))


def broyden(x):
    padded = [0, *x, 0]
    triples = zip(padded, padded[1:], padded[2:], strict=False)
    return sum(((3 - 2 * b) * b - a - 2 * c + 1) ** 2 for a, b, c in triples)


def trajectory(v, start):
    """Bounded inputs steer x ← x + (u − x²)/5 towards zero."""
    x, u = v[::2], v[1::2]
    steps = [b - a - (c - a**2) / 5 for a, b, c in zip(x, x[1:], u, strict=False)]
    return sum(a**2 for a in v), [x[0] - start, *steps], [0.25 - c**2 for c in u]


@pytest.mark.parametrize("n", [20, pytest.param(100, marks=pytest.mark.slow)])
@pytest.mark.parametrize("function", [rosenbrock, broyden])
def test_sums_of_squares_reach_zero(function, n):
    found = minimize(function(variables(n)))
    assert found.certified and -1e-6 <= found.bound <= found.value
    assert function(list(np.asarray(found.x))) < 1e-12


@pytest.mark.parametrize("n", [12, pytest.param(100, marks=pytest.mark.slow)])
def test_a_trajectory_agrees_with_a_local_solver(n, rng):
    starts = rng.uniform(0.5, 1.5, 2)
    found = minimize(*trajectory(variables(n), starts), order=2)
    assert found.certified.all()
    rules = [
        {"type": kind, "fun": lambda v, k=k: trajectory(v, starts[0])[k]}
        for k, kind in [(1, "eq"), (2, "ineq")]
    ]
    peer = optimize.minimize(lambda v: v @ v, np.zeros(n), constraints=rules, tol=1e-12)
    assert_allclose(found.value[0], peer.fun, rtol=1e-6)


def test_the_derivative_along_a_chain(rng):
    def point(target):
        return minimize(rosenbrock(variables(12), target)).x

    target, step = rng.uniform(0.7, 1), 1e-6
    slope = (point(target + step) - point(target - step)) / (2 * step)
    assert_allclose(jax.jacobian(point)(target), slope, rtol=1e-5, atol=1e-7)


def test_the_derivative_along_a_trajectory(rng):
    def point(start):
        return minimize(*trajectory(variables(12), start), order=2).x

    start, step = rng.uniform(0.5, 1.5), 1e-6
    slope = (point(start + step) - point(start - step)) / (2 * step)
    assert_allclose(jax.jacobian(point)(start), slope, rtol=1e-5, atol=1e-7)


def test_many_minimisers_cost_a_long_chain_no_fallback():
    with counting() as fallbacks:
        found = minimize(broyden(variables(40)))
    assert found.certified and fallbacks.forward == 0


def test_one_of_many_minimisers_is_pieced_together(rng):
    x, signs = variables(16), rng.choice([-1.0, 1.0], 15)
    links = sum((a - s * b) ** 2 for a, b, s in zip(x, x[1:], signs, strict=False))
    found = minimize(links + sum((v**2 - 1) ** 2 for v in x))
    assert found.certified
    assert_allclose(found.x[:-1] * found.x[1:], signs, atol=1e-8)


def test_the_dense_relaxation_follows_a_weaker_one():
    """Each clique's share of this sum of squares is none, whatever they exchange."""
    x, y, z, *rest = variables(7)
    f = x**4 + (x * y - 1) ** 2 + (y * z) ** 2 + (z**2 - 1) ** 2
    found = minimize(
        f + sum((a - b) ** 2 + (a - b) ** 4 for a, b in zip([z, *rest], rest, strict=False))
    )
    assert_allclose(found.bound, minimize(f).bound, atol=1e-5)
    assert found.bound > 0.84


@pytest.mark.parametrize(
    "low, n, order", [(-1.0, 7, 6), (0.0, 7, 6), pytest.param(-1.0, 9, 5, marks=pytest.mark.slow)]
)
def test_binary_variables_reach_their_exact_order(low, n, order, rng):
    x, Q = np.array(variables(n)), rng.normal(size=(n, n))
    corners = np.where(np.arange(2**n)[:, None] >> np.arange(n) & 1, 1, low)
    # Before x² is rewritten, order 6 in 7 variables has 1,716 monomials and 50,388 moments.
    found = minimize(x @ Q @ x, [(v - low) * (v - 1) for v in x], order=order)
    assert found.certified
    assert_allclose(found.value, np.einsum("ki,ij,kj->k", corners, Q, corners).min())
