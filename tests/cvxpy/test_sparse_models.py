"""Networks and chains stay sparse however they are written, and repeated rows count once."""

import tracemalloc

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from experiments.fallbacks import counting
from jaxnt import Status
from jaxnt.cvxpy import Layer, Solver


def grid(side):
    """Its nodes by its edges."""
    steps, same = sp.eye(side - 1, side) - sp.eye(side - 1, side, 1), sp.eye(side)
    return sp.vstack([sp.kron(same, steps), sp.kron(steps, same)]).T.tocsr()


def flows(rng, side=20):
    """One row of the balance is redundant."""
    M = grid(side)
    f, demand = cp.Variable(M.shape[1]), cp.Parameter(M.shape[0])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(f)), [M @ f == demand, f <= 1, f >= -1])
    given = M @ rng.uniform(-0.9, 0.9, f.size)
    return problem, demand, f, given, [30 * given, given + 0.01]


def robust_flows(rng):
    """Its cheapest form has a free multiplier for each node."""
    problem, demand, f, *values = flows(rng)
    return cp.Problem(cp.Minimize(cp.sum(cp.huber(f))), problem.constraints), demand, f, *values


def potentials(rng, side=20):
    """The angles of a power grid are free, and the equalities connect them all."""
    M = grid(side)
    angles, power, load = cp.Variable(side**2), cp.Variable(side**2), cp.Parameter(side**2)
    f = sp.diags(rng.uniform(5, 15, M.shape[1])) @ M.T @ angles
    rules = [M @ f == power - load, power >= 0, power <= 2, f <= 0.3, f >= -0.3, angles[0] == 0]
    problem = cp.Problem(cp.Minimize(rng.uniform(1, 2, side**2) @ power), rules)
    given = rng.uniform(0.5, 1, side**2)
    return problem, load, power, given, [given + 2]


def horizon(rng, steps=600):
    """The states have neither a bound nor a cost."""
    dt = 10 / steps
    A, B = np.array([[1, dt], [0, 1]]), np.array([[dt * dt / 2], [dt]])
    x, u, start = cp.Variable((steps + 1, 2)), cp.Variable((steps, 1)), cp.Parameter(2)
    rules = [x[0] == start, x[1:] == x[:-1] @ A.T + u @ B.T, x[-1] == 0, u <= 1, u >= -1]
    given = rng.uniform(0.8, 1, 2) * [16, 0.5]
    return cp.Problem(cp.Minimize(cp.sum_squares(u)), rules), start, u, given, [5 * given]


@pytest.mark.parametrize("model", [flows, robust_flows, potentials, horizon])
def test_answers_and_certificates_need_no_dense_factor(model, rng):
    problem, parameter, variable, given, infeasible = model(rng)
    layer = Layer(problem, [parameter], [variable])
    assert layer._native.bridge.A.structure.levels
    with counting() as counts:
        found = layer.solve(np.stack([given, *infeasible]))
    assert "factor densely" not in counts.remedies
    assert found.status[0] == Status.OPTIMAL and all(found.status[1:] == Status.PRIMAL_INFEASIBLE)
    parameter.value = given
    assert_allclose(found.objective[0], problem.solve(solver=cp.CLARABEL), rtol=1e-6)


def test_the_gradient_along_free_states(rng):
    problem, start, u, given, _ = horizon(rng)
    layer, given, weights = Layer(problem, [start], [u]), given / 10, rng.normal(size=u.size)
    # No bound is active, so the inputs are the shortest that bring the state to zero.
    dt = 10 / u.size
    effects = np.stack([dt * dt * (np.arange(u.size)[::-1] + 0.5), np.full(u.size, dt)])
    gain = -np.linalg.pinv(effects) @ np.array([[1, 10], [0, 1]])
    assert_allclose(layer(given)[0][:, 0], gain @ given, atol=1e-7)
    assert_allclose(jax.grad(lambda p: weights @ layer(p)[0][:, 0])(given), weights @ gain, 1e-5)


@pytest.mark.parametrize("model, size", [(flows, 40), (potentials, 40), (horizon, 1200)])
def test_building_makes_nothing_dense(model, size, rng):
    problem, parameter, variable, *_ = model(rng, size)
    tracemalloc.start()
    Layer(problem, [parameter], [variable])
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 8 * problem.size_metrics.num_scalar_variables**2 / 2


def test_one_long_row_leaves_the_others_short(rng):
    x, target = cp.Variable(3000), cp.Parameter(3000)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [cp.sum(x) == 1, x >= 0])
    layer, given = Layer(problem, [target], [x]), rng.dirichlet(np.ones(3000))
    assert layer._native.bridge.A.stored_constant.size < 10 * x.size
    assert_allclose(layer(given + 0.01)[0], given, atol=1e-7)


def test_a_symmetric_inequality_has_each_row_once(rng):
    Z, target = cp.Variable((6, 6), symmetric=True), cp.Parameter((6, 6), symmetric=True)
    rules = [Z >= 0, Z <= 1]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(Z - target) / 2), rules)
    layer = Layer(problem, [target], [Z, *(rule.dual_variables[0] for rule in rules)])
    assert "Nonnegative(42)" in repr(layer)
    given = rng.normal(size=(6, 6))
    given += given.T
    right = given.clip(0, 1), np.maximum(-given, 0), np.maximum(given - 1, 0)
    assert_allclose(layer(given), right, atol=1e-6)


def test_rows_that_only_resemble_each_other_stay():
    x = cp.Variable(2)
    rows = np.array([[1, 1], [-1, -1], [1, 1], [1, 1 + 1e-9]])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 5)), [rows @ x <= [2, -2, 2, 2]])
    assert "Nonnegative(3)" in repr(Layer(problem, [], [x]))
    assert problem.solve(solver=Solver()) == pytest.approx(32)


@pytest.mark.parametrize("n", [4, 12])
@pytest.mark.parametrize("size", [1, 1e-9])
def test_a_mask_has_one_row_for_each_pair(n, size, rng):
    X, target, mask = cp.Variable((n, n), symmetric=True), *(cp.Parameter((n, n)) for _ in "tm")
    rule = cp.multiply(mask, X - 1) == 0
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - target) / 2), [rule])
    layer = Layer(problem, [target, mask], [X, rule.dual_variables[0]])
    assert layer._native.bridge.reducing.steps[-1].reduced.zeros == n * (n + 1) // 2

    given = rng.normal(size=(n, n))
    given += given.T
    # Either entry of a pair holds the variable, and their signs may be opposite.
    E = size * rng.integers(-1, 2, (3, n, n))
    E[:, 0, 0] = size
    squares = E**2 + E.mT**2
    found, multipliers = layer(given, E)
    assert_allclose(found, np.where(squares > 0, 1, given), atol=1e-6)
    forces = 2 * (given - 1) * E / np.where(squares > 0, squares, 1)
    assert_allclose(size * multipliers, size * forces, atol=1e-6)
    slopes = jax.grad(lambda t: layer(t, E[0])[0].sum())(given)
    assert_allclose(slopes, squares[0] == 0, atol=1e-6)


@pytest.mark.parametrize("kind", ["chain", "blocks", "singular blocks"])
def test_a_sparse_quadratic_form_has_a_sparse_factor(kind, rng):
    n, block = 600, rng.normal(size=(2 if kind == "singular blocks" else 5, 3))
    M = sp.eye(n - 1, n) - sp.eye(n - 1, n, 1) if kind == "chain" else sp.kron(sp.eye(200), block)
    x, pull = cp.Variable(n), cp.Parameter(n)
    cost = cp.quad_form(x, cp.psd_wrap(M.T @ M)) - pull @ x
    problem = cp.Problem(cp.Minimize(cost), [x <= 1, x >= -1])
    layer = Layer(problem, [pull], [x])
    assert layer._native.bridge.program.constraints.G.terms.nnz < 5 * n
    pull.value = rng.normal(size=n)
    assert_allclose(layer.solve(pull.value).objective, problem.solve(solver=cp.CLARABEL), 1e-6)
