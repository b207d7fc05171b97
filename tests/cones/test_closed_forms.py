"""Values and derivatives that are known exactly."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxnt

from .models import ALPHAS, BATCH, WAYS, budget, inverse, softmax


def probabilities(logits, **options):
    return softmax(logits, **options).X[..., 1]


def agree(ours, exact, arguments, rng):
    """Values to 1e-8, and derivatives in both modes to 1e-7."""
    tangents = tuple(rng.normal(size=x.shape) * x for x in arguments)
    found, expected = (jax.jvp(f, arguments, tangents) for f in (ours, exact))
    assert_allclose(found[0], expected[0], rtol=1e-8, atol=1e-8)
    assert_allclose(found[1], expected[1], rtol=1e-7, atol=1e-7)
    weights = rng.normal(size=expected[0].shape)
    for pair in zip(*(jax.vjp(f, *arguments)[1](weights) for f in (ours, exact)), strict=True):
        assert_allclose(*pair, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("spread", [0.01, 1, 10, 300])
def test_softmax(spread, rng):
    logits = spread * rng.normal(size=(BATCH, WAYS))
    found = softmax(logits)
    assert (found.status == jaxnt.Status.OPTIMAL).all() and found.iterations.max() <= 14
    assert_allclose(-found.primal_objective, jax.nn.logsumexp(logits, -1), rtol=1e-10)
    agree(probabilities, jax.nn.softmax, (logits,), rng)


def test_inverse_as_a_log_det_problem(rng):
    roots = rng.normal(size=(BATCH, 3, 6))
    M = roots @ roots.mT
    assert_allclose(inverse(M)[1].objective, 3 + np.linalg.slogdet(M)[1], rtol=1e-10)
    agree(lambda R: inverse(R @ R.mT)[0], lambda R: jnp.linalg.inv(R @ R.mT), (roots,), rng)


@pytest.mark.parametrize("decades", [0.3, 3])
def test_cobb_douglas_budget(decades, rng):
    shares = np.stack([ALPHAS, 1 - np.array(ALPHAS)], -1)
    prices = 10 ** rng.uniform(-decades, decades, (BATCH, *shares.shape))
    wealth = rng.uniform(1, 2, prices.shape[:-1])

    def demand(prices, wealth):
        return shares * wealth[..., None] / prices

    utility = (demand(prices, wealth) ** shares).prod(-1).sum(-1)
    assert_allclose(-budget(prices, wealth).primal_objective, utility, rtol=1e-10)
    agree(lambda *data: budget(*data).X[..., :2], demand, (prices, wealth), rng)


@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-8), (np.float32, 1e-4)])
@pytest.mark.thorough
def test_second_derivatives_of_softmax(dtype, error, rng):
    logits, first, second = rng.normal(size=(3, BATCH, WAYS)).astype(dtype)

    def curvature(f):
        gradient = jax.grad(lambda x: (f(x) * first).sum())
        return jax.jvp(gradient, (logits,), (second,))

    assert_allclose(curvature(probabilities), curvature(jax.nn.softmax), atol=error)
    # The Hessian of the optimal value.
    gradient = jax.grad(lambda x: -softmax(x).primal_objective.sum())
    found, expected = (jax.jvp(f, (logits,), (second,)) for f in (gradient, jax.nn.softmax))
    assert found[1].dtype == dtype
    assert_allclose(found, expected, atol=error)


def test_warm_start_saves_iterations(rng):
    logits, change = rng.normal(size=(2, BATCH, WAYS))
    earlier, moved = softmax(logits), logits + 0.01 * change
    warm = softmax(moved, warm_start=earlier)
    assert_allclose(warm.X[..., 1], jax.nn.softmax(moved), atol=1e-10)
    assert warm.iterations.mean() < 0.7 * softmax(moved).iterations.mean()
