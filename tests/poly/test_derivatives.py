"""Derivatives against finite differences and closed forms, under JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxnt.poly import minimize, variables

x, y, z = variables(3)


def wells(t):
    return minimize(t[0] * x**4 + y**4 - t[1] * x**2 + t[2] * x * y + t[3] * x + t[4])


def circle(t):
    return minimize(
        x * y * t[0] + x + 2 * y, [t[1] * x**2 + y**2 + t[2] * x - t[3]], [t[4] + 9 - x]
    )


def corner(t):
    return minimize(
        t[0] * x + y, inequalities=[t[1] - x**2 - t[2] * y**2, x + t[3] / 9 + t[4] * y / 9]
    )


def redundant(t):
    h = t[0] * x**2 + y**2 - t[1]
    return minimize(t[2] * x + y + z**2 - t[3] * x * z, [h, 2 * h, z - y], [t[4] + 9 - z], order=2)


def moved(t):
    return minimize(t[0] * x + t[1] * y, inequalities=[t[2] - (x - 50 * t[3]) ** 2 - t[4] * y**2])


def loose(t):
    f = x * y + y * z + x * z + t[0] * x / 9 + y / 20
    return minimize(f, [x**2 - t[1], t[2] * y**2 - 1, z**2 - 1], [t[3] - 1.1 + t[4] * z])


def outputs(model, t):
    found = model(t)
    return jnp.concatenate([found.x, found.value[None], found.bound[None]])


def differences(function, t, step=1e-5):
    moves = step * np.eye(len(t))
    return np.stack([(function(t + e) - function(t - e)) / (2 * step) for e in moves], -1)


T = np.array([1.02, 0.97, 1.05, 0.95, 1.01])


@pytest.mark.parametrize("model", [wells, circle, corner, redundant, moved, loose])
def test_against_finite_differences(model):
    assert bool(model(T).certified) == (model is not loose)
    expected = differences(lambda t: outputs(model, t), T)
    assert_allclose(jax.jacrev(lambda t: outputs(model, t))(T), expected, atol=1e-6, rtol=1e-6)


def test_one_of_two_minimisers_has_its_own_derivative():
    found, tangent = jax.jvp(lambda a: minimize((x**2 - a) ** 2).x[0], (4.0,), (1.0,))
    assert_allclose(tangent, 1 / (2 * found))


def test_a_continuum_has_finite_derivatives():
    def model(a):
        return minimize((x**2 + y**2 - a) ** 2 + 3 * a)

    tangent = jax.jacfwd(lambda a: outputs(model, a))(2.0)
    assert np.isfinite(tangent).all()
    assert_allclose(tangent[3:], 3)


def test_a_failure_leaves_the_other_gradients_alone():
    def loss(shared, r):
        found = minimize(shared * x + y, [x**2 + y**2 - r])
        return jnp.where(found.certified, found.x[:, 0] + found.value + found.bound, 0).sum()

    mixed = jax.grad(loss, (0, 1))(2.0, np.array([3.0, np.nan, -1]))
    alone = jax.grad(loss, (0, 1))(2.0, np.array([3.0]))
    assert_allclose(mixed[0], alone[0])
    assert_allclose(mixed[1], [alone[1][0], 0, 0])


@pytest.mark.thorough
def test_second_derivatives():
    def point(r):
        return minimize(x + y, [x**2 + y**2 - r]).x[0]

    assert_allclose(jax.hessian(point)(2.0), 1 / 16)  # of −√(r/2)


@pytest.mark.thorough
@pytest.mark.filterwarnings("error:Explicitly requested dtype")
@pytest.mark.parametrize(("model", "x64"), [(wells, True), (circle, False)])
def test_under_jit_and_vmap(rng, model, x64):
    ts = T * rng.uniform(0.95, 1.05, (40, 5))
    ts[1, 0], ts[2, 1] = np.nan, -1
    expected = model(ts.T)
    slopes = differences(lambda t: model(t).x[0], ts[0])

    def first(t):
        found = model(t)
        return found.x[0], found

    with jax.enable_x64(x64):
        gradient, found = jax.vmap(jax.jit(jax.grad(first, has_aux=True)))(ts)
    assert found.x.dtype == gradient.dtype == (np.float64 if x64 else np.float32)
    good = np.asarray(expected.certified)
    assert good.sum() >= 38 and (np.asarray(found.certified) == good).all()
    assert_allclose(np.asarray(found.x)[good], expected.x[good], atol=1e-10 if x64 else 1e-5)
    assert_allclose(gradient[0], slopes, atol=1e-6 if x64 else 1e-4)
    assert np.isfinite(np.asarray(gradient)[good]).all()


@pytest.mark.thorough
def test_further_starts_and_a_second_frame_under_jit():
    def model(a, b):
        return minimize(
            a * x**4 + (x**2 - 1) ** 2 * (a == 0) + b * (x - 1) ** 2, inequalities=[x + 9]
        )

    a, b = np.array([0.0] * 40 + [1e-8]), np.array([0.0] * 40 + [1])
    found = jax.jit(model)(a, b)
    assert found.certified.all()
    assert_allclose(abs(found.x[:, 0]), 1, atol=1e-7)
