"""Far bounds and kinks, which are common in models, must not cost a fallback."""

import jax
import numpy as np
import pytest

import jaxnt
from experiments.fallbacks import counting
from jaxnt import Nonnegative, Status
from jaxnt._cones.squares import Squares

from ..problems import assert_close

N = 40


def on_the_simplex(scores):
    ordered = -np.sort(-scores, -1)
    levels = (ordered.cumsum(-1) - 1) / np.arange(1, N + 1)
    return np.maximum(scores - levels.max(-1, keepdims=True), 0)


def projection(scores, cap):
    """min ½‖p − scores‖² with Σ p = 1 and 0 ≤ p ≤ cap. The blocks are p with its slacks, and u."""
    one, zero = np.eye(N), np.zeros((N, N))
    lines = np.block([[one, zero], [one, one], [np.ones(N), np.zeros(N)]])
    A, C = [lines, np.r_[-one, zero, zero[:1]]], [np.zeros(2 * N), np.zeros(N)]
    ones = np.ones((len(scores), 1))
    b = jax.numpy.concatenate([scores, cap * ones * np.ones(N), ones], -1)
    return jaxnt.solve(C, A, b, [Nonnegative(2 * N), Squares(N)])


@pytest.mark.parametrize("cap", [1e5, 1e9, 1e30, np.inf])
def test_idle_bounds(cap, rng):
    scores, weights = rng.normal(size=(2, 3, N))
    with counting() as fallbacks:
        found = projection(scores, cap)
        loss = jax.grad(lambda *v: (projection(*v).X[0][:, :N] * weights).sum(), (0, 1))
        d_scores, d_cap = loss(scores, cap)
    expected = on_the_simplex(scores)
    assert (found.status == Status.OPTIMAL).all() and fallbacks.forward == fallbacks.backward == 0
    assert_close(found.X[0][:, :N], expected, 1e-11)
    np.testing.assert_allclose(found.X[0][:, N:], min(cap, 1e30) - expected, rtol=1e-14)
    held = expected > 0
    means = (weights * held).sum(1, keepdims=True) / held.sum(1, keepdims=True)
    assert_close(d_scores, held * (weights - means), 1e-9)
    assert d_cap == 0 and not found.y[:, N:-1].any()


def test_a_far_bound_that_holds_is_not_moved():
    """The rest of the data suggests a size of 1, but the optimum lies at the bound."""
    F0, F = np.array([1e6, 1.0]), np.array([[-1.0, 1]])
    found = jaxnt.solve_lmi(np.array([-1.0]), F0, F, Nonnegative(2), throw=True)
    np.testing.assert_allclose(found.x, [1e6], rtol=1e-12)


def test_a_solution_far_smaller_than_its_bounds(rng):
    root, c = rng.normal(size=(5, 5)), 1e-7 * rng.normal(size=(3, 5))
    P, F = root @ root.T + np.eye(5), np.c_[np.eye(5), -np.eye(5)]
    with counting() as fallbacks:
        found = jaxnt.solve_lmi(c, np.ones(10), F, Nonnegative(10), P=P, throw=True)
    assert_close(1e7 * found.x, -1e7 * np.linalg.solve(P, c.T).T, 1e-10)
    assert fallbacks.forward == 0


def test_ties_at_the_threshold(rng):
    scores = np.c_[np.full((3, 4), 0.25), np.zeros((3, 6)), -rng.uniform(0.1, 1, (3, N - 10))]
    with counting() as fallbacks:
        found = projection(scores, 0.5)
        # Whichever side of the kink is taken, Σ p does not move.
        gradient = jax.grad(lambda scores: projection(scores, 0.5).X[0][:, :N].sum())(scores)
    assert (found.status == Status.OPTIMAL).all() and fallbacks.forward == fallbacks.backward == 0
    assert_close((found.X[0][:, :N], gradient), (on_the_simplex(scores), 0 * scores), 1e-11)


@pytest.mark.parametrize("gap, share", [(1e-8, 0.5), (1e-4, 1e-5), (1e-3, 1e-6)])
def test_a_near_tie_that_the_tolerance_does_not_resolve(gap, share, rng):
    """A knapsack holds two items and a share of the third, which is barely better than the next."""
    cost = np.c_[np.tile([-3, -2, -1 - gap, -1], (3, 1)), rng.uniform(0, 1, (3, N - 4))]
    A = np.block([[np.eye(N), np.eye(N)], [np.ones(N), np.zeros(N)]])
    b = np.r_[np.ones(N), 2 + share]
    with counting() as fallbacks:
        found = jaxnt.solve(np.c_[cost, 0 * cost], A, b, Nonnegative(2 * N))
    assert (found.status == Status.OPTIMAL).all() and fallbacks.forward == 0
    assert_close(found.X[:, :N], np.tile(np.r_[1, 1, share, np.zeros(N - 3)], (3, 1)), 1e-11)


def test_a_tie_that_only_the_sparse_fallback_resolves(rng):
    n, share = 200, 1e-3
    cost = np.r_[-3, -2, -1 - 1e-11, -1, rng.uniform(0, 1, n - 4)]
    A = np.block([[np.eye(n), np.eye(n)], [np.ones(n), np.zeros(n)]])
    found = jaxnt.solve(np.r_[cost, 0 * cost], A, np.r_[np.ones(n), 2 + share], Nonnegative(2 * n))
    assert_close(found.X[:n], np.r_[1, 1, share, np.zeros(n - 3)], 1e-9)
