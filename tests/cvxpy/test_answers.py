"""Values lie in their domains, long chains of equalities are solved, and no variable runs off."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxnt import Status
from jaxnt._sparse.maps import Largest
from jaxnt.cvxpy import Layer, Solver
from jaxnt.cvxpy._conic.program import ModelPoint
from jaxnt.cvxpy._reading.translation import read_problem
from jaxnt.cvxpy._running.bridge import Bridge


@pytest.mark.parametrize("real", [np.float64, np.float32])
def test_cold_probabilities_have_logarithms_and_gradients(rng, real):
    p, score = cp.Variable(4), cp.Parameter(4)
    problem = cp.Problem(cp.Maximize(score @ p + cp.sum(cp.entr(p))), [cp.sum(p) == 1])
    layer, scores = (
        Layer(problem, [score], [p]),
        (rng.normal(size=(16, 4)) - [0, 0, 50, 90]).astype(real),
    )
    assert np.isfinite(np.log(layer(scores)[0])).all()
    found = jax.grad(lambda s: layer(s)[0][:, 0].sum())(scores)
    right = jax.grad(lambda s: jax.nn.softmax(s)[:, 0].sum())(scores)
    assert_allclose(found, right, atol=1e-6 if real is np.float64 else 1e-2)


def test_values_are_within_their_bounds_exactly(rng):
    x, target, upper = cp.Variable(6), cp.Parameter(6), cp.Parameter(6)
    rules = [rng.uniform(0.5, 1, 6) @ x == 1, x >= 0.1, x <= upper]
    layer = Layer(cp.Problem(cp.Minimize(cp.norm(x - target)), rules), [target, upper], [x])
    bounds = np.r_[np.inf, rng.uniform(0.3, 0.5, 5)]
    (found,) = layer(rng.normal(size=(64, 6)), bounds)
    assert ((found >= 0.1) & (found <= bounds)).all()


@pytest.mark.parametrize(
    "atom",
    [
        lambda p: cp.sum(cp.power(p, 1.5)),
        lambda p: cp.sum(cp.power(p, 1.5, approx=False)),
        lambda p: -1e-3 * cp.sum(cp.entr(p)),
        lambda p: 1e-3 * cp.sum(cp.rel_entr(p, 0.2)),
        lambda p: cp.sum(cp.power(p, 3)),
    ],
)
def test_an_argument_that_mixes_variables_is_in_its_domain(rng, atom):
    for _ in range(4):
        x, mix = cp.Variable(4), np.linalg.qr(rng.normal(size=(4, 4)))[0]
        p = mix @ x + 0.3
        problem = cp.Problem(cp.Minimize(atom(p) + 5 * rng.normal(size=4) @ p), [cp.sum(p) == 1])
        value = problem.solve(solver=Solver())
        assert p.value.min() >= 0 and value == pytest.approx(problem.solution.opt_val, abs=1e-7)


@pytest.mark.parametrize("real", [np.float64, np.float32])
@pytest.mark.parametrize("n", [6, 30])
def test_a_chain_of_differences_is_in_its_domain(rng, n, real):
    x, score = cp.Variable(n + 1), cp.Parameter(n)
    gain = score @ cp.diff(x) + 1e-3 * cp.sum(cp.entr(cp.diff(x)))
    layer = Layer(cp.Problem(cp.Maximize(gain), [x[0] == 0.3, x[n] == 1.3]), [score], [x])
    scores = rng.normal(size=(16, n)).astype(real)
    for solve in (layer.solve, jax.jit(layer.solve)):
        found = solve(scores)
        p = np.diff(found.variables[0])
        assert (found.status == Status.OPTIMAL).all() and p.min() > 0
        assert_allclose(p, jax.nn.softmax(1e3 * scores), atol=1e-6 if real is np.float64 else 1e-3)


@pytest.mark.parametrize(("rate", "steps"), [(1.05, 400), (2, 30), (0.5, 60)])
def test_growth_that_the_model_forces(rate, steps):
    x = cp.Variable(steps + 1)
    problem = cp.Problem(cp.Maximize(x[-1]), [x[0] <= 1, x[1:] == rate * x[:-1], x >= 0])
    assert problem.solve(solver=Solver()) == pytest.approx(rate**steps, rel=1e-7, abs=1e-9)
    assert problem.status == cp.OPTIMAL


def test_rounding_is_forgiven_only_at_a_size_that_is_forced():
    def checked(floor):
        x = cp.Variable(2)
        problem = cp.Problem(cp.Minimize(x[0] - x[1]), [x[0] - x[1] >= 1, x[1] >= floor])
        bridge = Bridge(read_problem(problem, [], [], True, False, None), False)
        instance = bridge.instance([np.ones(1)], np.zeros(2, bool))
        point = ModelPoint(np.full(2, 1e15), np.array([1.0, 0]), np.zeros(2), np.zeros(1, bool))
        claim, zero = np.int32(Status.OPTIMAL), np.zeros(())
        return bridge._check.run(claim, instance, point, zero, zero, 1e-8).status

    assert checked(1e15) == Status.OPTIMAL
    assert checked(1) == checked(-1e15) == Status.NUMERICAL_ERROR


def test_the_largest_of_each_set(rng):
    owner, x = rng.permutation(np.repeat([0, 2, 3], [1, 70, 9])), rng.normal(size=(2, 80))
    right = np.stack([x[:, owner == i].max(1, initial=-np.inf) for i in range(5)], 1)
    assert_allclose(Largest(owner, 5, -np.inf)(x), right)


def test_a_logarithm_without_weight_has_a_positive_argument(rng):
    shares, worth = cp.Variable((3, 4), nonneg=True), rng.uniform(0.5, 1, (3, 4))
    gain = np.array([2.0, 0, 1]) @ cp.log(cp.sum(cp.multiply(worth, shares), axis=1))
    problem = cp.Problem(cp.Maximize(gain), [cp.sum(shares, axis=0) <= 1])
    assert problem.solve(solver=Solver()) == pytest.approx(problem.solution.opt_val, abs=1e-7)
