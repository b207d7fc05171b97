"""JAX's default mode, with x64 off."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnt
from experiments.generators.families import family
from jaxnt import Status

from ..problems import FAMILIES, dense, error, relative_errors


@pytest.mark.parametrize(
    "name",
    [
        FAMILIES[0],
        *(pytest.param(name, marks=pytest.mark.thorough) for name in FAMILIES[1:-1]),
        pytest.param(FAMILIES[-1], marks=[pytest.mark.compiled, pytest.mark.slow]),
    ],
)
def test_float32_answers_and_gradients(name, rng):
    data = family(name)(rng, 1000)
    weights = rng.normal(size=data[0].shape[1:])

    def solve_with_gradient(C, A, b):
        def loss(C):
            solution = jaxnt.solve(C, A, b)
            return (solution.X * weights.astype(C.dtype)).sum(), solution

        return jax.grad(loss, has_aux=True)(C)

    with jax.enable_x64(False):
        gradient, solution = solve_with_gradient(*(x.astype(np.float32) for x in data))
    assert solution.X.dtype == solution.error.dtype == gradient.dtype == np.float32
    assert np.mean((solution.status == Status.OPTIMAL) & (error(data, solution) <= 1e-4)) >= 0.999
    assert np.median(relative_errors(gradient, solve_with_gradient(*data)[0])) <= 1e-3


def test_float32_gradient_under_jit():
    with jax.enable_x64(False):
        cost = jnp.array([[2.0, 1], [1, 2]])
        value = jax.jit(jax.value_and_grad(lambda C: jaxnt.solve(C, [jnp.eye(2)], [1]).X[0, 0]))
        found, gradient = value(cost)
    assert found.dtype == np.float32
    np.testing.assert_allclose(gradient, [[-0.25, 0], [0, 0.25]], atol=1e-6)


def test_numpy_float64_keeps_its_digits():
    data = dense()
    with jax.enable_x64(False):
        solution = jaxnt.solve(*data)
        assert (solution.X + 1).dtype == np.float64
    assert error(data, solution).max() <= 1e-10


def test_rounding_of_float64_is_announced():
    C, A, b = dense()
    with jax.enable_x64(False), pytest.warns(UserWarning, match="A is float64"):
        solution = jaxnt.solve(C.astype(np.float32), A, b.astype(np.float32))
    assert solution.X.dtype == np.float32


@pytest.mark.parametrize(
    "dtypes, expected",
    [
        (("float32", "float64", "float32"), "float64"),
        (("float32", "int32", "float32"), "float32"),
        (("bfloat16", "float16", "float32"), "float32"),
        (("int32", "int64", "bool"), "float64"),
        (("complex64", "float32", "float32"), "complex64"),
        (("complex64", "float32", "float64"), "complex128"),
    ],
)
def test_dtypes_promote_as_in_jax(dtypes, expected):
    shapes = [
        jax.ShapeDtypeStruct(x.shape, jnp.dtype(t)) for x, t in zip(dense(), dtypes, strict=True)
    ]
    assert jax.eval_shape(jaxnt.solve, *shapes).X.dtype == expected
