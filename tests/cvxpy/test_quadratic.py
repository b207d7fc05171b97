"""Quadratic objectives, whose factor, target or matrix is a parameter."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxnt
from jaxnt.cvxpy import Layer, Solver

from .test_layer import assert_same


@pytest.mark.thorough
def test_a_parametrised_matrix(rng):
    x, P, q, a = cp.Variable(4), cp.Parameter((4, 4), PSD=True), cp.Parameter(4), cp.Parameter(4)
    rows = [cp.sum(x) == 2, a @ x <= -20]
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, P) / 2 + q @ x), rows)
    layer = Layer(problem, [P, q, a], [x, *(row.dual_variables[0] for row in rows)])
    assert "m = 3, Nonnegative(1), parametrised A, parametrised P" in repr(layer)

    @jax.jit
    def exact(P, q, a):
        E, P = jnp.stack([jnp.ones(4), a]), (P + P.T) / 2
        system = jnp.block([[P, E.T], [E, jnp.zeros((2, 2))]])
        found = jnp.linalg.solve(system, jnp.hstack([-q, 2, -20]))
        return [jnp.hstack([found, found[:4] @ (P @ found[:4] / 2 + q)])]

    def ours(*values):
        found = layer.solve(*values)
        return [jnp.hstack([*found.variables, found.objective])]

    root = rng.normal(size=(4, 4))
    inputs = [root @ root.T + np.eye(4), *rng.normal(size=(2, 4))]
    assert_same(ours, exact, inputs, 1e-7)
    with pytest.raises(ValueError, match="FullNT takes no quadratic term"):
        layer(*inputs, solver_args={"method": jaxnt.FullNT()})


def ridge(M):
    x, t, weight = cp.Variable(3), cp.Parameter(len(M)), cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(M @ x - t) + weight * cp.sum_squares(x)))
    return Layer(problem, [t, weight], [x])


@pytest.mark.thorough
def test_a_parametrised_weight_may_be_zero(rng):
    M = rng.normal(size=(7, 3))

    @jax.jit
    def exact(t, weights):
        return [jnp.linalg.solve(M.T @ M + weights[:, None, None] * np.eye(3), M.T @ t)]

    assert_same(ridge(M), exact, [rng.normal(size=7), np.array([0, 0.5, 1e3])], 1e-9)


def test_a_parametrised_factor_adds_no_variables():
    x, M, t = cp.Variable(3), cp.Parameter((50, 3)), cp.Parameter(50)
    for factor, squares, A in (
        (M, 50, "parametrised"),
        (np.vander(np.arange(50.0), 3), 3, "constant"),
    ):
        problem = cp.Problem(cp.Minimize(cp.sum_squares(factor @ x - t)), [x >= 0])
        form = f"dual form, m = 3, Nonnegative(3), Squares({squares}), {A} A"
        assert repr(Layer(problem, [M, t], [x])) == f"Layer({form})"


def test_a_projection_with_few_constraints_takes_the_primal_form(rng):
    x, t, a = cp.Variable(20), cp.Parameter(20), rng.normal(size=20)
    half = a @ x <= -30
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - t)), [half])
    layer = Layer(problem, [t], [x, half.dual_variables[0]])
    assert "primal form, m = 1" in repr(layer)

    def exact(t):
        step = (a @ t + 30) / (a @ a)
        return [jnp.hstack([t - step * a, 2 * step])]

    assert_same(lambda t: [jnp.hstack(layer(t))], exact, [rng.normal(size=20)], 1e-9)


def test_an_equality_that_defines_a_residual_keeps_its_multiplier():
    x, r = cp.Variable(2), cp.Variable(2)
    rows = [r == np.array([[1, 2], [3, 4]]) @ x - 1, x >= 1]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(r)), rows)
    assert problem.solve(solver=Solver()) == pytest.approx(40)
    assert_allclose(
        [r.value, rows[0].dual_value, rows[1].dual_value], [[2, 6], [-4, -12], [40, 56]]
    )


def test_full_step_methods_solve_through_cones(rng):
    M, t, method = rng.normal(size=(7, 3)), rng.normal(size=7), jaxnt.AdaptiveNT()
    found = ridge(M)(t, 0.5, solver_args={"method": method})[0]
    assert_allclose(found, np.linalg.solve(M.T @ M + 0.5 * np.eye(3), M.T @ t), atol=1e-7)

    x, target = cp.Variable(4), np.array([3e3, -2e3, 1e3, -5e2])
    bound = x >= 0
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [bound])
    problem.solve(solver=Solver(method=method))
    assert problem.status == cp.OPTIMAL
    assert_allclose([x.value, bound.dual_value / 2], np.maximum([target, -target], 0), atol=1e-5)
