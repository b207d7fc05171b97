"""Above 32 rows a model gets the form whose iterations are cheapest, and the same answers."""

import pickle

import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

from jaxnt import Status
from jaxnt.cvxpy import Layer

N = 40


def form(layer):
    return str(layer).removeprefix("Layer(").split()[0]


def capped_simplex(target, total, caps):
    """The nearest point, and the level by which the target is lowered to reach it."""
    level = brentq(lambda v: np.clip(target - v, 0, caps).sum() - total, -99, 99, xtol=1e-14)
    return np.clip(target - level, 0, caps), level


@pytest.fixture(scope="module")
def simplex():
    x, target, total, caps = cp.Variable(N), cp.Parameter(N), cp.Parameter(), cp.Parameter(N)
    rules = [cp.sum(x) == total, x >= 0, x <= caps]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target) / 2), rules)
    return Layer(problem, [target, total, caps], [x, *(rule.dual_variables[0] for rule in rules)])


@pytest.mark.parametrize("idle", [0.5, 1e12, np.inf])
def test_a_simplex_keeps_its_one_dense_row(rng, simplex, idle):
    assert form(simplex) == "primal"
    target, caps = rng.normal(size=N), np.where(np.arange(N) % 2, 0.5, idle)
    x, level = capped_simplex(target, 5, caps)
    excess = target - level - x
    right = x, level, np.maximum(-excess, 0), np.maximum(excess, 0)
    for ours, theirs in zip(simplex(target, np.array(5.0), caps), right, strict=True):
        assert_allclose(ours, theirs, atol=1e-6)


def test_its_gradients(rng, simplex):
    target, weights, caps = *rng.normal(size=(2, N)), np.full(N, 0.7)
    found = jax.grad(lambda *v: weights @ simplex(*v)[0], (0, 1, 2))(target, 5.0, caps)
    x = capped_simplex(target, 5, caps)[0]
    free = (x > 0) & (x < caps)
    mean = weights[free].mean()
    right = free * (weights - mean), mean, (x == caps) * (weights - mean)
    for ours, theirs in zip(found, right, strict=True):
        assert_allclose(ours, theirs, atol=1e-5)


def test_it_is_stored_started_warm_and_refuted(rng, simplex):
    values = rng.normal(size=N), np.array([5.0, -1, N]), np.full(N, 0.7)
    cold = simplex.solve(*values)
    warm = pickle.loads(pickle.dumps(simplex)).solve(*values, warm_start=cold)
    for found in cold, warm:
        assert list(found.status) == [Status.OPTIMAL, *[Status.PRIMAL_INFEASIBLE] * 2]
        assert_allclose(found.variables[0][0], capped_simplex(values[0], 5, 0.7)[0], atol=1e-6)


def test_equalities_that_depend_on_each_other(rng):
    x, twice, target = cp.Variable(N), cp.Parameter(), rng.normal(size=N)
    rules = [x >= 0, cp.sum(x) == 1, 2 * cp.sum(x) == twice]
    layer = Layer(cp.Problem(cp.Minimize(cp.sum_squares(x - target)), rules), [twice], [x])
    found = layer.solve(np.array([2, 2.1]))
    assert list(found.status) == [Status.OPTIMAL, Status.PRIMAL_INFEASIBLE]
    assert_allclose(found.variables[0][0], capped_simplex(target, 1, np.inf)[0], atol=1e-6)


def test_a_lasso_has_a_row_for_each_observation(rng):
    x, t, A = cp.Variable(N), cp.Parameter(10), rng.normal(size=(10, N))
    layer = Layer(cp.Problem(cp.Minimize(cp.sum_squares(A @ x - t) / 2 + cp.norm1(x))), [t], [x])
    assert "primal form, m = 10," in str(layer)
    targets = 3 * rng.normal(size=10)
    (found,) = layer(targets)
    pull = A.T @ (targets - A @ found)
    assert abs(pull).max() <= 1 + 1e-6
    assert pull @ found == pytest.approx(abs(found).sum())
