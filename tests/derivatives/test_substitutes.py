"""What comes back where no derivative exists, or where its linear solve does not converge."""

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse as sp

import jaxnt
from experiments.generators import families
from jaxnt import PSD, SolveError
from jaxnt._derivative.linear import LinearSystem
from jaxnt._kkt import RankRevealing
from jaxnt.cvxpy import Layer

from ..problems import assert_close, eigenvector
from .test_trust import close_eigenvalues, relative_errors


def unweighted(rng, count, n):
    edges = np.triu(rng.random((count, n, n)) < 0.4, 1)
    return 1.0 * (edges | edges.mT)


def test_a_face_of_optima_is_held_still_and_turns_as_a_whole(rng):
    (_, A, b), W = eigenvector(), families.symmetric(rng.normal(size=(5, 5)))
    values = np.array([1.0, 1, 2, 3, 4])
    found = jax.grad(lambda C: (jaxnt.solve(C, A, b).X * W).sum())(np.diag(values))
    # X is half the projector on the first two axes, whose derivative exists.
    right = np.zeros((5, 5))
    right[:2, 2:] = -W[:2, 2:] / (2 * (values[2:] - 1))
    assert_close(found, right + right.T, 1e-7)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_max_cut_of_unweighted_graphs(dtype, rng):
    # About one in two hundred has an eigenvalue that is only the solution's error.
    W, R = unweighted(rng, 600, 6).astype(dtype), rng.normal(size=(6, 6)).astype(dtype)

    def solve(W):
        return jaxnt.solve(**jaxnt.nn.maxcut(W))

    assert abs(jax.grad(lambda W: (solve(W).X * R).sum())(W)).max() < 1e4
    assert abs(jax.jvp(lambda W: solve(W).X, (W,), (R + 0 * W,))[1]).max() < 1e4
    curvature = jax.jvp(jax.grad(lambda W: (solve(W).X * R).sum()), (W,), (R + 0 * W,))[1]
    assert abs(curvature).max() < 1e8
    slope = jax.grad(lambda W: solve(W).primal_objective.sum())(W)
    assert_close((slope * W).sum((1, 2)), solve(W).primal_objective, 1e-5)


@pytest.mark.thorough
def test_shortest_paths_with_ties_on_a_grid_too_large_for_dense_factors(rng):
    k = 40
    step = sp.eye(k - 1, k) - sp.eye(k - 1, k, 1)
    incidence = sp.vstack([sp.kron(sp.eye(k), step), sp.kron(step, sp.eye(k))]).T.tocsr()[:-1]
    costs, flow = cp.Parameter(2 * k * (k - 1)), cp.Variable(2 * k * (k - 1))
    rules = [incidence @ flow == (np.arange(k * k - 1) == 0), flow >= 0, flow <= 1]
    layer = Layer(cp.Problem(cp.Minimize(costs @ flow), rules), [costs], [flow])
    lengths, weights = rng.integers(1, 3, costs.size) * 1.0, rng.normal(size=costs.size)
    # A linear program's solution does not move with its costs.
    assert abs(jax.grad(lambda c: layer(c)[0] @ weights)(lengths)).max() < 1e-3
    assert layer.derivative_residual(lengths) > 1e-6


def test_rows_that_are_redundant_at_the_solution_up_to_float32_s_rounding(rng):
    """The solution has x₁ = x₂ = 0, where the constraint x₁x₂ = 0 says nothing."""
    n, (Q, _) = 4, np.linalg.qr(rng.normal(size=(4, 4)))
    e = np.eye(n)
    rows = [e, *(np.outer(e[i], e[j]) + np.outer(e[j], e[i]) for i, j in [(0, 1), (3, 1), (1, 2)])]
    C = np.diag([0.0, 5, 5, 1]) + np.zeros((8, n, n))
    C[:, 0, 3] = C[:, 3, 0] = rng.uniform(-1, 1, 8)
    C, A, b = Q @ C @ Q.T, Q @ np.array(rows) @ Q.T, e[0]
    W = families.symmetric(rng.normal(size=(n, n)))

    def gradient(C, A, b):
        return jax.grad(lambda C: (jaxnt.solve(C, A, b, PSD(n)).X * W.astype(C.dtype)).sum())(C)

    assert_close(gradient(*(x.astype(np.float32) for x in (C, A, b))), gradient(C, A, b), 1e-4)


def test_a_substitute_that_stays_huge_is_never_a_number(monkeypatch, rng):
    build = LinearSystem.build
    monkeypatch.setattr(LinearSystem, "build", lambda *given: build(*given[:-1], 0 * given[-1]))
    (C, W, right), (_, A, b) = close_eigenvalues(rng, np.logspace(-16, -12, 256)), eigenvector()
    found = jax.vmap(jax.grad(lambda C: (jaxnt.solve(C, A, b).X * W).sum()))(C)
    is_huge = abs(found).max((1, 2)) > 1e8
    assert np.isnan(found).any() and (relative_errors(found, right)[is_huge] < 1e-2).all()


@pytest.fixture
def stalled(monkeypatch, rng):
    """A loss whose second problem needs the fallback, in which the linear solve ends halfway."""
    solve = RankRevealing.solve

    def halfway(self, r, R):
        found = solve(self, r, R)
        return found._replace(dX=found.dX / 2, dy=found.dy / 2)

    (C, W, _), (_, A, b) = close_eigenvalues(rng, np.array([1, 1e-7])), eigenvector()
    monkeypatch.setattr(RankRevealing, "solve", halfway)
    return C, lambda C, mask: ((jaxnt.solve(C, A, b).X * W).sum((1, 2)) * mask).sum()


def test_a_derivative_that_does_not_converge_is_never_a_number(stalled):
    C, loss = stalled
    with pytest.raises(SolveError, match=r"did not converge.*problem \[1\]"):
        jax.grad(loss)(C, np.ones(2))
    found, masked = (jax.jit(jax.grad(loss))(C, mask) for mask in np.array([[1.0, 1], [1, 0]]))
    assert np.isnan(found[1]).all() and not masked[1].any()
    assert_close(found[0], masked[0], 0)
    assert np.isnan(jax.jvp(lambda C: loss(C, np.ones(2)), (C,), (C[::-1],))[1])
