"""Arithmetic on polynomials, against the same arithmetic on numbers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxnt.poly import Polynomial, minimize, variables


def formula(x, a, b):
    return (a * x[0] - 2) ** 3 - (1 - x[1] * b) * x[0] / 4 + b - (a + x[1]) ** 0 + (b - (+x[1]))


@pytest.mark.parametrize("array", [np.asarray, jnp.asarray])
def test_arrays_are_batches_on_either_side(rng, array):
    a, b, point = rng.normal(size=(3, 1)), rng.normal(size=4), rng.normal(size=2)
    p = formula(variables(2), array(a), array(b))
    assert isinstance(p, Polynomial) and p.degree == 3
    np.testing.assert_allclose(p(point), formula(point, a, b))


def test_it_is_a_pytree_and_can_be_traced(rng):
    point, x = rng.normal(size=2), variables(2)
    p = jax.jit(lambda a: formula(x, a, 2))(1.5)
    np.testing.assert_allclose(jax.jit(lambda p: p(point))(p), formula(point, 1.5, 2))


def test_numpy_multiplies_matrices_by_variables(rng):
    Q, point, x = rng.normal(size=(3, 3)), rng.normal(size=3), np.array(variables(3))
    np.testing.assert_allclose((x @ Q @ x)(point), point @ Q @ point)


def test_integers_do_not_overflow():
    (x,) = variables(1)
    np.testing.assert_allclose(((np.array([100_000], np.int32) * x) ** 4)([1.0]), 1e20)


X, Y = variables(2)


@pytest.mark.parametrize(
    ("action", "error", "message"),
    [
        (lambda: variables(0), ValueError, "at least 1"),
        (lambda: X**-1, ValueError, "exponent"),
        (lambda: X**0.5, ValueError, "exponent"),
        (lambda: X**Y, TypeError, "exponent"),
        (lambda: X**10**9, ValueError, "too large"),
        (lambda: X / Y, TypeError, "divided"),
        (lambda: X * 1j, TypeError, "real"),
        (lambda: X + "a", TypeError, "numbers"),
        (lambda: X + variables(3)[0], ValueError, "2 and in 3 variables"),
        (lambda: np.ones(2) * X + np.ones(3) * X, ValueError, "batch axes"),
        (lambda: minimize(np.ones(2) * X + np.ones(3) * Y), ValueError, "batch axes"),
        (lambda: X(np.ones(3)), ValueError, "shape"),
        (lambda: minimize(3.0), TypeError, "polynomial"),
        (lambda: minimize(X, [X == 1]), TypeError, "comparisons"),
        (lambda: minimize(X, 0), TypeError, "list of polynomials"),
        (lambda: minimize(X**4, order=1), ValueError, "at least 2"),
        (lambda: minimize(X**2, order=1.5), ValueError, "order"),
        (lambda: minimize(X**2, smoothing=0.1), TypeError, "no option 'smoothing'"),
        (lambda: minimize(X**2, tol=-1), ValueError, "tol"),
        (lambda: minimize(X**3, throw=True), RuntimeError, "DUAL_INFEASIBLE"),
    ],
)
def test_errors_name_their_cause(action, error, message):
    with pytest.raises(error, match=message):
        action()
