"""A status is true of the model as it was written, whatever its units and its idle bounds."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxnt import Status
from jaxnt.cvxpy import Layer, Solver
from jaxnt.cvxpy._reading.translation import read_problem
from jaxnt.cvxpy._running.bridge import Bridge


def solved(cost, constraints=()):
    problem = cp.Problem(cp.Minimize(cost), list(constraints))
    problem.solve(solver=Solver())
    return problem


@pytest.mark.parametrize("bound", [1e5, 1e13, 1e40, 1e300, np.inf])
def test_idle_bounds_change_nothing(bound):
    x = cp.Variable(3)
    rows = [x >= 0, x[0] + 2 * x[1] + x[2] >= 3, x[0] + x[2] <= bound, x[1] <= bound]
    problem = solved(np.array([3, 1, 2]) @ x, rows)
    assert problem.status == cp.OPTIMAL
    assert_allclose(x.value, [0, 1.5, 0], atol=1e-9)
    assert_allclose([row.dual_value for row in rows[1:]], [0.5, 0, 0], atol=1e-9)


@pytest.mark.parametrize("bound", [1e7, 1e14, 1e50])
def test_a_contradiction_beside_an_idle_bound(bound):
    x = cp.Variable(3)
    rows = [x[0] + x[1] >= 0.3, x[0] + x[1] <= 0.2, x[2] >= -bound, x[1] <= bound]
    assert solved(cp.norm1(x), rows).status == cp.INFEASIBLE
    assert rows[0].dual_value == pytest.approx(rows[1].dual_value) and rows[0].dual_value > 0


@pytest.mark.parametrize(("box", "gap"), [(1e3, 1e-5), (1e5, 3e-3), (1e9, 2)])
def test_a_contradiction_in_a_wide_box(box, gap):
    x = cp.Variable(3)
    rows = [x[0] - 2 * x[2] >= 1 + gap, x[0] - 2 * x[2] <= 1, x <= box, x >= -box]
    assert solved(x[0] + x[1], rows).status == cp.INFEASIBLE


def test_only_a_feasible_model_is_unbounded():
    x = cp.Variable(3)
    for least, status in ((2, cp.INFEASIBLE), (0.5, cp.UNBOUNDED)):
        assert solved(x[0] - x[1], [x[2] >= least, x[2] <= 1, x[1] >= 0]).status == status


def test_rounding_in_an_equality_proves_nothing():
    x, a = cp.Variable(3), np.array([0.1, 0.7, 0.3])
    assert solved(a @ x, [3 * a @ x == 0.9]).value == pytest.approx(0.3)
    assert solved(0 * x[0], [x == a, cp.sum(x) <= 1.1, cp.sum(x) >= 1.1]).status == cp.OPTIMAL


@pytest.mark.parametrize("total", [1e6, 1e9, 1e12])
def test_a_small_variable_in_a_large_equality(total):
    x = cp.Variable(3)
    problem = solved(x[0] + x[2], [cp.sum(x) == total, x >= np.array([0.3, 0, 0.1])])
    assert problem.status == cp.OPTIMAL
    assert_allclose(x.value[::2], [0.3, 0.1], atol=1e-8)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e3, 1e7])
def test_close_fits_keep_their_digits(rng, scale):
    x, M, best = cp.Variable(4), rng.normal(size=(9, 4)), scale * rng.uniform(1, 2, 4)
    # The lasso's optimality condition, for a solution whose entries are positive.
    target = M @ (best + np.linalg.solve(M.T @ M, np.full(4, 0.025)))
    problem = solved(cp.sum_squares(M @ x - target) + 0.05 * cp.norm1(x))
    assert problem.status == cp.OPTIMAL
    assert_allclose(x.value, best, rtol=1e-8)
    exact = solved(cp.sum_squares(M @ x - M @ best), [x >= 0])
    assert exact.status == cp.OPTIMAL and exact.solution.opt_val <= 1e-26 * scale**2


def checked(problem, x, z, claim=Status.OPTIMAL):
    """The bridge's status for a point of the dual form that the solver might call `claim`."""
    bridge = Bridge(read_problem(problem, [], [], True, False, None), False)
    assert bridge.form.name == "dual"
    point = np.array(z, float), -np.array(x, float), np.zeros(len(z))
    instance = bridge.instance([np.ones(1)], np.zeros(len(z), bool))
    return bridge.answer(
        bridge.reducing.stages(instance), point, np.int32(claim), 1e-8, False
    ).status


def test_each_row_and_the_gap_stand_beside_their_own_sizes():
    x = cp.Variable()
    wide = cp.Problem(cp.Minimize(x), [x >= 0, x <= 1e12])
    assert checked(wide, [0], [1, 0]) == Status.OPTIMAL
    assert checked(wide, [-1e-6], [1, 0]) == Status.INACCURATE
    assert checked(wide, [-0.1], [1, 0]) == Status.NUMERICAL_ERROR
    assert checked(wide, [-0.1], [1, 0], Status.INACCURATE) == Status.NUMERICAL_ERROR
    assert checked(wide, [0], [0.5, 0]) == Status.NUMERICAL_ERROR
    assert checked(wide, [0], [1, 1], Status.DUAL_INFEASIBLE) == Status.NUMERICAL_ERROR
    for constant, status in ((0, Status.OPTIMAL), (-1e6, Status.INACCURATE)):
        shifted = cp.Problem(cp.Minimize(x + constant), [x >= 1e6, x <= 2e6])
        assert checked(shifted, [1e6 + 1e-5], [1, 0]) == status


def test_a_parameter_can_make_a_bound_idle_in_the_primal_form(rng):
    X, upper = cp.Variable((4, 4), PSD=True), cp.Parameter()
    C = (lambda M: M + M.T)(rng.normal(size=(4, 4)))
    problem = cp.Problem(cp.Minimize(cp.trace(C @ X)), [cp.trace(X) == 1, X[1, 2] <= upper])
    layer, bounds = Layer(problem, [upper], [X]), np.array([1e3, 1e12, 1e200, np.inf, -np.inf])
    assert "primal form" in repr(layer)
    found, (values, vectors) = layer.solve(bounds), np.linalg.eigh(C)
    assert found.status.tolist() == [Status.OPTIMAL] * 4 + [Status.INVALID_INPUT]
    assert_allclose(found.objective[:4], values[0], atol=1e-9)
    assert_allclose(found.variables[0][:4], [np.outer(vectors[:, 0], vectors[:, 0])] * 4, atol=1e-8)


def test_infinite_bounds_have_finite_gradients():
    x, target, lower, upper = cp.Variable(3), *(cp.Parameter(3) for _ in range(3))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [x >= lower, x <= upper])
    layer = Layer(problem, [target, lower, upper], [x])
    values = np.array([[2.0, -3, 1], [-np.inf, -1, -1e30], [0.5, np.inf, np.inf]])

    def total(values):
        found = layer.solve(*values)
        return found.variables[0].sum() + found.objective

    value, gradient = jax.value_and_grad(total)(values)
    assert value == pytest.approx(0.5 + 1.5**2 + 2**2)
    assert_allclose(gradient, [[3, -4, 1], [0, 1 + 4, 0], [1 - 3, 0, 0]], atol=1e-9)
    assert layer.solve(values[2], *values[1:]).status == Status.INVALID_INPUT


@pytest.mark.parametrize("seed", range(6))
def test_a_slight_contradiction_in_an_unbounded_set(seed):
    rng, x = np.random.default_rng(seed), cp.Variable(5)
    row, others = rng.normal(size=5), rng.normal(size=(3, 5))
    constraints = [row @ x >= 1 + 1e-4, row @ x <= 1, others @ x <= 1, x >= -1e13]
    for cost in (rng.normal(size=5) @ x, cp.sum_squares(others @ x) - cp.sum(x)):
        problem = cp.Problem(cp.Minimize(cost), constraints)
        problem.solve(solver=Solver())
        assert problem.status == cp.INFEASIBLE


@pytest.mark.parametrize("bound", [1e6, 1e13, 1e25])
def test_a_ray_that_leads_away_from_far_bounds(bound):
    x = cp.Variable(3)
    constraints = [x[0] + 0.3 * x[1] - 1.7 * x[2] == 0.1, x[0] - x[1] <= 1, x >= -bound]
    problem = cp.Problem(cp.Minimize(-x[2]), constraints)
    problem.solve(solver=Solver())
    assert problem.status == cp.UNBOUNDED


@pytest.mark.parametrize("unit", [1e-6, 1e-11])
def test_a_constraint_in_far_smaller_units_than_the_objective(unit):
    x, targets = cp.Variable(2), np.array([3.0, 4])
    cost = cp.norm(1e6 * (x - targets))
    cp.Problem(cp.Minimize(cost), [unit * (x[0] + x[1]) <= unit]).solve(solver=Solver())
    assert_allclose(x.value, [0, 1], atol=1e-7)
