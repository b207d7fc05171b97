"""Control and power models cost the same however they are written, and long ones stay sparse."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from experiments.fallbacks import counting
from experiments.generators import control
from jaxnt import Status
from jaxnt.cvxpy import Layer, Solver


def solved(model, values):
    with counting() as counts:
        found = Layer(*model[:3]).solve(*values)
    assert (found.status == Status.OPTIMAL).all()
    return found, counts.forward


def by_clarabel(model, values):
    for parameter, value in zip(model.parameters, values, strict=True):
        parameter.value = value[0]
    return model.problem.solve(solver=cp.CLARABEL)


@pytest.mark.parametrize("margin", [1e-9, 1e-6, 1e-4])
def test_a_margin_costs_no_iterations(margin, rng):
    plain, strict = control.h_infinity(3, margin=0), control.h_infinity(3, margin=margin)
    values = plain.draw(rng, 16)
    (expected, _), (found, _) = solved(plain, values), solved(strict, values)
    assert np.median(found.iterations) <= 4 / 3 * np.median(expected.iterations)
    assert_allclose(found.objective[0], by_clarabel(strict, values), rtol=1e-6)


def test_dollars_cost_what_thousands_do(rng):
    thousands, dollars = control.power_flow(8, dollar=1e-3), control.power_flow(8)
    values = dollars.draw(rng, 8)
    (expected, before), (found, after) = solved(thousands, values), solved(dollars, values)
    assert found.iterations.mean() <= 4 / 3 * expected.iterations.mean() and after <= before
    assert_allclose(found.objective, 1e3 * expected.objective, rtol=1e-7)


def test_variables_that_nothing_uses_are_dropped(rng):
    model = control.power_flow(24)
    values, description = model.draw(rng, 2), repr(Layer(*model[:3]))
    # Of the 24² entries of its matrix, only those within a clique have a row.
    assert Layer(*model[:3])._native.bridge.m < 24**2 / 2 and " × Hermitian(3)" in description
    assert_allclose(solved(model, values)[0].objective[0], by_clarabel(model, values), rtol=1e-6)


@pytest.mark.parametrize("whole", [False, True])
def test_a_horizon_keeps_its_equalities_and_has_a_gradient(whole, rng):
    model = control.steering(30, whole=whole)
    layer, (first,) = Layer(*model[:3]), model.draw(rng, 2)
    assert repr(layer).startswith("Layer(primal form, m = 310, 30 × PSD(6)")
    found, fallbacks = solved(model, [first])
    assert not fallbacks and found.iterations.max() <= 14
    assert_allclose(found.objective[0], by_clarabel(model, [first]), rtol=1e-6)

    def loss(t):
        return layer(first + t * np.eye(4))[0][:, 4, 4].sum()

    with counting() as counts:
        slope = jax.grad(loss)(0.0)
    assert_allclose(slope, (loss(1e-5) - loss(-1e-5)) / 2e-5, rtol=1e-5)
    assert not counts.backward


def test_repeated_equalities_share_their_multiplier(rng):
    model = control.steering(30, whole=True)
    by_clarabel(model, model.draw(rng, 1))
    rule = model.problem.constraints[5]
    expected = (rule.dual_value + rule.dual_value.T) / 2
    model.problem.solve(solver=Solver())
    assert_allclose(rule.dual_value, expected, atol=1e-3 * abs(expected).max())


@pytest.mark.thorough
def test_a_horizon_beyond_the_dense_limit_with_an_infeasible_member(rng):
    model = control.predictive_control(1000)
    (start,), (u,) = model.parameters, model.variables
    problem = cp.Problem(model.problem.objective, [*model.problem.constraints, u[0, 0] >= start[0]])
    values = rng.normal(size=(2, 10))
    values[:, 0] = 0.1, 0.6
    with counting() as counts:
        found = Layer(problem, [start], [u]).solve(values)
    assert found.status.tolist() == [Status.OPTIMAL, Status.PRIMAL_INFEASIBLE]
    assert "factor densely" not in counts.remedies
    start.value = values[0]
    assert_allclose(found.objective[0], problem.solve(solver=cp.CLARABEL), rtol=1e-6)
