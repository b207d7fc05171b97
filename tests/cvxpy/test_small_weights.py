"""A weight that is tiny or zero has its one-sided derivative."""

import cvxpy as cp
import jax
import numpy as np
import pytest

from jaxnt.cvxpy import Layer

from ..problems import assert_close

WEIGHTS = np.array([0, 1e-20, 1e-16, 1e-14, 1e-13, 1e-12, 1e-11, 1e-10, 1e-9, 1e-8, 1e-7])


def _softmax(x):
    return np.exp(x) / np.exp(x).sum()


# Each convex function with its gradient, near the points that `target` draws.
TERMS = {
    "1-norm": (cp.norm1, np.sign),
    "2-norm": (cp.norm2, lambda x: x / np.linalg.norm(x)),
    "3-norm": (lambda x: cp.pnorm(x, 3), lambda x: x**2 / (x**3).sum() ** (2 / 3)),
    "largest entry": (cp.norm_inf, lambda x: 1.0 * (x == x.max())),
    "hinge": (lambda x: cp.sum(cp.pos(x - 1)), lambda x: 1.0 * (x > 1)),
    "Huber": (lambda x: cp.sum(cp.huber(x)), lambda x: 2 * np.minimum(x, 1)),
    "logarithm": (lambda x: -cp.sum(cp.log(x)), lambda x: -1 / x),
    "entropy": (lambda x: -cp.sum(cp.entr(x)), lambda x: 1 + np.log(x)),
    "log-sum-exp": (cp.log_sum_exp, _softmax),
    "root": (lambda x: -cp.sum(cp.sqrt(x)), lambda x: -0.5 / np.sqrt(x)),
    "nuclear norm": (lambda x: cp.normNuc(cp.diag(x)), np.sign),
    "log-determinant": (lambda x: -cp.log_det(cp.diag(x)), lambda x: -1 / x),
}


def target(rng):
    return np.array([0.5, 1.5, 2.5]) + rng.uniform(-0.2, 0.2, 3)


def denoiser(term, t, stiffness=1.0):
    x, w = cp.Variable(3), cp.Parameter(nonneg=True)
    cost = cp.sum_squares(stiffness**0.5 * (x - t)) / 2 + w * term(x)
    return Layer(cp.Problem(cp.Minimize(cost)), [w], [x])


def outputs(layer):
    def both(w):
        found = layer.solve(w)
        return found.variables[0], found.objective

    return both


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", TERMS)
def test_each_kind_of_term(name, dtype, rng):
    (term, slope), t, c = TERMS[name], target(rng), rng.normal(size=3)
    both, w = outputs(denoiser(term, t)), WEIGHTS.astype(dtype)
    with jax.enable_x64(dtype is np.float64):
        in_x = jax.grad(lambda w: (both(w)[0] * c).sum())(w)
        in_value = jax.grad(lambda w: both(w)[1].sum())(w)
    assert_close(in_x, np.full(len(w), -slope(t) @ c), 1e-4)
    assert_close(in_value, np.full(len(w), term(cp.Constant(t)).value), 1e-4)


@pytest.mark.parametrize("stiffness", [1e-6, 1e6])
@pytest.mark.parametrize("name", ["2-norm", "logarithm"])
def test_in_other_units(name, stiffness, rng):
    (term, slope), t = TERMS[name], target(rng)
    w = stiffness * WEIGHTS
    _, (dx, _) = jax.jvp(outputs(denoiser(term, t, stiffness)), (w,), (np.full_like(w, stiffness),))
    assert_close(dx, np.tile(-slope(t), (len(w), 1)), 1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_under_jit_and_vmap(jacobian, rng):
    t, w = target(rng), np.array([0, 1e-13, 0.1])
    dx, value = jax.jit(jax.vmap(jacobian(outputs(denoiser(cp.norm1, t)))))(w)
    assert_close(dx, -np.ones((3, 3)), 1e-5)
    assert_close(value, t.sum() - 3 * w, 1e-5)


def test_the_second_derivative_of_the_value(rng):
    both = outputs(denoiser(cp.norm1, target(rng)))
    assert_close(jax.grad(jax.grad(lambda w: both(w)[1]))(0.0), -3, 1e-5)


def test_a_radius_of_zero_in_a_robust_constraint(rng):
    t, x, radius = target(rng), cp.Variable(3), cp.Parameter(nonneg=True)
    rule = cp.sum(x) + radius * cp.norm2(x) <= 1
    layer = Layer(cp.Problem(cp.Minimize(cp.sum_squares(x - t) / 2), [rule]), [radius], [x])
    # At zero, x = t − λ1. The radius adds λ∇‖x‖ to the forces, and ‖x‖ to the constraint.
    multiplier = (t.sum() - 1) / 3
    length = np.linalg.norm(t - multiplier)
    pushed = -multiplier * (t - multiplier) / length
    _, (dx, value) = jax.jvp(outputs(layer), (WEIGHTS,), (np.ones_like(WEIGHTS),))
    assert_close(dx, np.tile(pushed - (pushed.sum() + length) / 3, (len(WEIGHTS), 1)), 1e-5)
    assert_close(value, np.full(len(WEIGHTS), multiplier * length), 1e-5)
    assert (layer.derivative_residual(WEIGHTS) < 1e-6).all()


def test_a_huge_penalty_makes_no_other_weight_small(rng):
    t, x, w = target(rng), cp.Variable(3), cp.Parameter(nonneg=True)
    cost = cp.sum_squares(x - t) / 2 + w * cp.norm1(x) + 1e6 * cp.sum(cp.pos(x - 10))
    both, weights = outputs(Layer(cp.Problem(cp.Minimize(cost)), [w], [x])), np.array([0, 1e-3])
    _, (dx, value) = jax.jvp(both, (weights,), (np.ones(2),))
    assert_close(dx, -np.ones((2, 3)), 1e-5)
    assert_close(value, t.sum() - 3 * weights, 1e-5)


def test_a_zero_weight_that_cannot_be_positive_is_raised_downwards():
    x, weight = cp.Variable(), cp.Parameter(nonpos=True)
    layer = Layer(cp.Problem(cp.Minimize(cp.square(x - 2) - weight * cp.abs(x))), [weight], [x])
    assert jax.grad(lambda w: layer(w)[0])(0.0) == pytest.approx(0.5, abs=1e-4)
