"""A Python number as the point or the direction of a derivative."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnt
import jaxnt.cvxpy
from jaxnt import poly

ONE = np.ones((1, 1))


def smoothed_solve(mu):
    """On the central path XS = μ, and X is 2."""
    return jaxnt.solve(ONE, ONE[None], [2.0], smoothing=mu).S[0, 0]


def smoothed_lmi(mu):
    """2x − μ log x is least at μ / 2."""
    return jaxnt.solve_lmi([2.0], 0 * ONE, ONE[None], smoothing=mu).x[0]


def bounded_below():
    x, bound = cp.Variable(), cp.Parameter()
    return jaxnt.cvxpy.Layer(cp.Problem(cp.Minimize(2 * x), [2 * x >= bound]), [bound], [x])


def parameter(bound):
    return bounded_below()(bound)[0]


def smoothed_layer(mu):
    return bounded_below()(0.0, solver_args={"smoothing": mu})[0]


def coefficient(a):
    (x,) = poly.variables(1)
    return poly.minimize(x**2 - a * x).x[0]


@pytest.mark.parametrize(
    "half", [smoothed_solve, smoothed_lmi, parameter, smoothed_layer, coefficient]
)
@pytest.mark.parametrize("x64", [True, pytest.param(False, marks=pytest.mark.thorough)])
def test_python_numbers_are_differentiated_as_arrays_are(half, x64):
    with jax.enable_x64(x64):
        for point, direction in [(0.5, 3.0), (jnp.array(0.5), 3.0), (0.5, jnp.array(3.0))]:
            np.testing.assert_allclose(jax.jvp(half, (point,), (direction,)), [0.25, 1.5], 1e-4)
        value, pullback = jax.vjp(half, 0.5)
        np.testing.assert_allclose([value, *pullback(3.0)], [0.25, 1.5], 1e-4)


def test_an_unsolved_problem_has_no_tangent_along_a_python_number():
    def infeasible(mu):
        return jaxnt.solve(ONE, ONE[None], [-1.0], smoothing=mu).X

    assert np.isnan(jax.jvp(infeasible, (0.5,), (1.0,))[1]).all()
