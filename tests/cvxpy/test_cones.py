"""Exponential and power cones through CVXPY: its own cases, its atoms, and closed forms."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cvxpy.tests import solver_test_helpers as helpers
from numpy.testing import assert_allclose

from jaxnt.cvxpy import Layer, Solver

CASES = [
    helpers.StandardTestECPs.test_expcone_1,
    helpers.StandardTestPCPs.test_pcp_1,
    helpers.StandardTestPCPs.test_pcp_2,
    helpers.StandardTestPCPs.test_pcp_3,
    helpers.StandardTestMixedCPs.test_exp_soc_1,
    helpers.StandardTestMixedCPs.test_sdp_pcp_1,
    helpers.StandardTestInfeasibleProblems.test_exp_cone,
    helpers.StandardTestInfeasibleProblems.test_soc_exp_mixed,
    helpers.StandardTestInfeasibleProblems.test_power_cone_3d,
    helpers.StandardTestInfeasibleProblems.test_power_cone_nd,
]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.__name__)
def test_standard_cases(case):
    case(Solver())


def agrees(layer, exact, rng, *values):
    """The layer's first variable, and a random gradient of it, against a closed form."""
    found, pullback = jax.vjp(lambda *x: layer(*x)[0], *values)
    expected, exact_pullback = jax.vjp(exact, *values)
    assert_allclose(found, expected, atol=1e-8, rtol=0)
    weights = rng.normal(size=found.shape)
    for ours, theirs in zip(pullback(weights), exact_pullback(weights), strict=True):
        assert_allclose(ours, theirs, atol=1e-7, rtol=0)


def test_softmax_and_its_multiplier(rng):
    p, logits = cp.Variable(4), cp.Parameter(4)
    total = cp.sum(p) == 1
    problem = cp.Problem(cp.Maximize(logits @ p + cp.sum(cp.entr(p))), [total])
    layer, values = Layer(problem, [logits], [p, *total.dual_variables]), rng.normal(size=(3, 4))
    agrees(layer, jax.nn.softmax, rng, 2 * values)
    found = layer.solve(values)
    assert_allclose(found.objective, jax.nn.logsumexp(values, -1), atol=1e-10)
    assert_allclose(found.variables[1], found.objective - 1, atol=1e-9)


@pytest.mark.thorough
def test_the_inverse_as_a_log_det_problem(rng):
    X, S = cp.Variable((3, 3), symmetric=True), cp.Parameter((3, 3), symmetric=True)
    layer = Layer(cp.Problem(cp.Minimize(cp.trace(S @ X) - cp.log_det(X))), [S], [X])
    M = rng.normal(size=(3, 3, 5))
    agrees(layer, lambda S: jnp.linalg.inv((S + S.mT) / 2), rng, M @ M.mT)


@pytest.mark.thorough
def test_a_cobb_douglas_budget(rng):
    shares = np.array([0.2, 0.5, 0.3])
    goods, utility, prices = cp.Variable(3), cp.Variable(), cp.Parameter(3)
    constraints = [cp.PowConeND(goods, utility, shares), prices @ goods <= 2]
    layer = Layer(cp.Problem(cp.Maximize(utility), constraints), [prices], [goods])
    agrees(layer, lambda prices: 2 * shares / prices, rng, rng.uniform(0.5, 2, (3, 3)))


@pytest.mark.thorough
def test_a_geometric_program(rng):
    # The largest rectangle whose sides, at these prices, cost no more than the budget.
    sides = cp.Variable(2, pos=True)
    prices, budget = cp.Parameter(2, pos=True), cp.Parameter(pos=True)
    problem = cp.Problem(cp.Maximize(cp.prod(sides)), [prices @ sides <= budget])
    layer = Layer(problem, [prices, budget], [sides], gp=True)
    values = rng.uniform(0.5, 2, (3, 2)), rng.uniform(1, 3, 3)
    agrees(layer, lambda prices, budget: budget[:, None] / (2 * prices), rng, *values)
    area = values[1] ** 2 / (4 * values[0].prod(-1))
    assert_allclose(layer.solve(*values).objective, area, rtol=1e-9)


def test_atoms_agree_with_clarabel(rng):
    x, M, q = cp.Variable(3), rng.normal(size=(4, 3)), rng.uniform(0.5, 2, 3)
    cost = cp.sum(cp.logistic(M @ x)) + cp.sum(cp.kl_div(x, q)) + cp.sum_squares(x - 1)
    constraints = [cp.log_sum_exp(x) <= 1.5, cp.PowCone3D(x[0], x[1], 1.2 * x[2], 0.3)]
    problem, answers = cp.Problem(cp.Minimize(cost), constraints), []
    for solver in (Solver(), cp.CLARABEL):
        problem.solve(solver=solver)
        duals = [constraints[0].dual_value, *constraints[1].dual_value]
        answers.append(np.hstack([problem.value, x.value, *duals]))
    assert_allclose(*answers, atol=1e-3)
    assert answers[0][0] == pytest.approx(answers[1][0], abs=1e-6)
