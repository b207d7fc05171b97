"""Problems whose solutions dwarf their data, and those that are feasible only to its rounding."""

from functools import partial

import cvxpy as cp
import numpy as np
import pytest

import jaxnt
from experiments import stress_hard
from experiments.generators import hard
from jaxnt import Status
from jaxnt.cvxpy import Layer


@pytest.mark.parametrize("dtype, tolerance", [(np.float64, 1e-7), (np.float32, 1e-4)])
@pytest.mark.parametrize("size", [300, 1e4])
def test_a_squared_spectral_norm_of_any_size(size, dtype, tolerance, rng):
    W, bound = cp.Parameter((3, 4)), cp.Variable()
    rule = cp.bmat([[bound * np.eye(4), W.T], [W, np.eye(3)]]) >> 0
    w = (size * rng.normal(size=(16, 3, 4))).astype(dtype)
    (found,) = Layer(cp.Problem(cp.Minimize(bound), [rule]), [W], [bound])(w)
    np.testing.assert_allclose(found, np.linalg.norm(w.astype(float), 2, (1, 2)) ** 2, tolerance)


@pytest.mark.thorough
def test_a_plant_that_runs_away_is_not_called_infeasible():
    """Its input cannot hold it, and its limit is soft. The states reach 3e3 and 3e6."""
    steps, growth = 30, np.array([1.3, 1.6])
    a, x, u, slack = cp.Parameter(), *(cp.Variable(steps + k) for k in (1, 0, 1))
    cost = cp.sum_squares(x) + cp.sum_squares(u) + 1e4 * cp.sum_squares(slack)
    rules = [x[0] == 3, x[1:] == a * x[:-1] + u, u <= 0.5, u >= -0.5, slack >= 0]
    rules += [x <= 1 + slack, -x <= 1 + slack]
    found = Layer(cp.Problem(cp.Minimize(cost), rules), [a], [u]).solve(growth)
    rest = 0.5 / (growth[:, None] - 1)
    path = rest + (3 - rest) * growth[:, None] ** np.arange(steps + 1)
    expected = (path**2 + 1e4 * (path - 1) ** 2).sum(1) + steps / 4
    assert (found.status == Status.OPTIMAL).all()
    np.testing.assert_allclose(found.objective, expected, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("precision", stress_hard.TOLERANCES)
@pytest.mark.parametrize("make", [hard.spectral_norm, partial(hard.unstable_plant, fastest=1.5)])
def test_huge_solutions_and_their_gradients_match_closed_forms(make, precision, rng):
    status, *errors = stress_hard.examine(make(rng, 4), precision)
    assert (status == Status.OPTIMAL).all()
    np.testing.assert_array_less(np.max(errors, 1), stress_hard.TOLERANCES[precision])


@pytest.mark.parametrize("shift, is_feasible", [(0, True), (1e-3, False)])
def test_a_certificate_must_survive_the_rounding_of_the_data(shift, is_feasible, rng):
    """The largest correlation between a vector and another, whose covariance has rank one."""
    v = rng.normal(size=(12, 3))
    v /= np.linalg.norm(v, axis=1, keepdims=True)
    F0, F = np.zeros((12, 4, 4), np.float32), np.zeros((3, 4, 4), np.float32)
    F0[:, :3, :3], F0[:, 3, 3] = v[:, :, None] * v[:, None] - shift * np.eye(3), 1
    F[:, :3, 3] = F[:, 3, :3] = np.eye(3)
    found = jaxnt.solve_lmi(-v.astype(np.float32), F0, F)
    if is_feasible:
        assert (found.status == Status.OPTIMAL).all()
        np.testing.assert_allclose(found.objective, -1, 1e-5)
    else:
        assert (found.status == Status.PRIMAL_INFEASIBLE).all()
