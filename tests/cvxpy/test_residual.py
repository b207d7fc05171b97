"""`Layer.derivative_residual`, for the caller's own loss and for redundant constraints."""

import cvxpy as cp
import numpy as np
import pytest

from jaxnt.cvxpy import Layer


def half_determined():
    """x is unique, and any u between 0 and 1 is optimal."""
    x, u, p = cp.Variable(2), cp.Variable(), cp.Parameter(2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - p)), [u >= 0, u <= 1, x >= -9])
    return Layer(problem, [p], [x, u])


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_it_judges_the_loss_that_the_cotangents_describe(dtype, rng):
    layer, p = half_determined(), rng.uniform(-1, 1, (3, 2)).astype(dtype)
    assert (layer.derivative_residual(p) > 1e-6).all()
    assert (layer.derivative_residual(p, cotangents=[np.ones(2), None]) < 1e-6).all()
    residual = layer.derivative_residual(p, cotangents=(p, np.array([0.0, 1, 0])))
    assert (residual > 1e-6).tolist() == [False, True, False]


def test_cotangents_must_fit_the_variables():
    layer, p = half_determined(), np.ones(2)
    with pytest.raises(TypeError, match="one for each of the 2 variables"):
        layer.derivative_residual(p, cotangents=[p])
    with pytest.raises(ValueError, match=r"cotangents\[0\]"):
        layer.derivative_residual(p, cotangents=[np.ones(3), None])


def test_a_graph_as_a_parameter_raises_no_alarm(rng):
    # Each edge gives two equal rows, and each other pair a row of zeros.
    n = 12
    edges = np.triu(rng.random((n, n)) < 0.4, 1)
    edges, w = 1.0 * (edges | edges.T), rng.uniform(0.5, 1.5, (8, n))
    X, W, E = cp.Variable((n, n), PSD=True), cp.Parameter((n, n)), cp.Parameter((n, n))

    def theta(graph):
        rules = [cp.trace(X) == 1, cp.multiply(graph, X) == 0]
        return cp.Problem(cp.Maximize(cp.trace(W @ X)), rules)

    weights = w[:, None] * w[:, :, None]
    as_constant = Layer(theta(edges), [W], [X]).derivative_residual(weights)
    as_parameter = Layer(theta(E), [W, E], [X]).derivative_residual(weights, edges)
    assert (as_constant < 1e-6).any()
    assert ((as_parameter < 1e-6) == (as_constant < 1e-6)).all()
