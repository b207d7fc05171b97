"""`FullNT(scale=False)` against the statements and the equations of Bouali and Kabbaj."""

import math

import numpy as np
import pytest

import jaxnt
from experiments.generators import families
from jaxnt import FullNT, Status

N, ZETA, EPSILON, TAU = 3, 20.0, 1e-6, 1 / 16
DATA = [x[0] if i != 1 else x for i, x in enumerate(families.dense(np.random.default_rng(3), 1, N))]


def power(M, exponent):
    values, Q = np.linalg.eigh(M)
    return Q * values**exponent @ Q.T


def transcription(C, A, b, p, theta):
    """Figure 1 of the paper, with its own scaling matrix D and its unreduced Newton system."""
    n, m = len(C), len(b)
    X, y, S, mu, nu = ZETA * np.eye(n), np.zeros(m), ZETA * np.eye(n), ZETA**2, 1.0

    def residuals():
        return b - np.tensordot(A, X, 2), C - np.tensordot(y, A, 1) - S

    def scaled():
        root = power(X, 0.5)
        D = power(root @ power(root @ S @ root, -0.5) @ root, 0.5)
        return D, D @ S @ D / math.sqrt(mu)

    def delta():
        V = scaled()[1]
        return np.linalg.norm(np.linalg.inv(V) - V) / 2

    def step(r_b, R_C, target):
        D, V = scaled()
        P, rows = D @ D, A.reshape(m, -1)
        system = np.block([[rows, np.zeros((m, m))], [np.eye(n * n), -np.kron(P, P) @ rows.T]])
        right = math.sqrt(mu) * D @ target(V) @ D - P @ R_C @ P
        dX, dy = np.split(np.linalg.solve(system, np.concatenate([r_b, right.ravel()])), [n * n])
        return X + families.symmetric(dX.reshape(n, n)), y + dy, S + R_C - np.tensordot(dy, A, 1)

    r_b0, R_C0 = residuals()
    shrink, rows = math.sqrt(1 - theta), []
    while max(np.vdot(X, S), *map(np.linalg.norm, residuals())) >= EPSILON:
        X, y, S = step(
            theta * nu * r_b0, theta * nu * R_C0, lambda V: shrink * power(V / shrink, -p) - V
        )
        mu, nu = (1 - theta) * mu, (1 - theta) * nu
        after_feasibility, centerings = delta(), 0
        while delta() > TAU:
            X, y, S = step(0 * b, 0 * C, lambda V: np.linalg.inv(V) - V)
            centerings += 1
        rows.append((mu, after_feasibility, centerings, np.vdot(X, S)))
    return (X, y, S), np.array(rows)


def run(p, theta, data=DATA):
    method = FullNT(p=p, theta=theta, zeta=ZETA, scale=False)
    solution = jaxnt.solve(*data, method=method, tol=EPSILON, history=True)
    steps = int(solution.iterations)
    assert np.isnan(solution.history.mu[steps:]).all()
    return method, solution, {k: np.asarray(v)[:steps] for k, v in vars(solution.history).items()}


CASES = [(1.0, None), (0.0, None), (0.5, None), (1.0, 0.6), (0.0, 0.3), (0.5, 0.4)]


@pytest.mark.parametrize("p, theta", CASES)
def test_run_follows_the_paper(p, theta):
    method, solution, history = run(p, theta)
    forced, theta, (C, A, b) = theta is not None, theta or 1 / (8 * N), DATA
    assert solution.status == Status.OPTIMAL

    r_b, R_C = np.linalg.norm(b - ZETA * A.trace(0, 1, 2)), np.linalg.norm(C - ZETA * np.eye(N))
    bound = math.ceil(math.log(max(N * ZETA**2, r_b, R_C) / EPSILON) / -math.log(1 - theta))
    assert solution.iterations == bound
    if (p, forced) == (1, False):
        assert jaxnt.iteration_bound(*DATA, method=method, tol=EPSILON) == bound

    nu = (1 - theta) ** np.arange(1, bound + 1)
    np.testing.assert_allclose(history["primal_residual"], nu * r_b, rtol=1e-6, atol=1e-13)
    np.testing.assert_allclose(history["dual_residual"], nu * R_C, rtol=1e-6, atol=1e-13)
    assert history["delta"].max() <= 1 / math.sqrt(2)
    assert history["centered_delta"].max() <= TAU
    assert history["centering_steps"].max() <= 3
    centered = history["centering_steps"] > 0
    assert centered.any() or not forced
    np.testing.assert_allclose(history["gap"][centered], N * history["mu"][centered], rtol=1e-6)

    # For p < 1 the transcription can need a few more rounds, in place of a closing centering.
    point, rows = transcription(*DATA, p, theta)
    names = "mu", "delta", "centering_steps", "gap"
    for name, column in zip(names, rows.T, strict=True):
        np.testing.assert_allclose(history[name][:-1], column[: bound - 1], rtol=1e-5, atol=1e-7)
    for found, expected in zip((solution.X, solution.y, solution.S), point, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-9 if p == 1 else EPSILON)


def test_breach_of_the_neighbourhood_is_a_status():
    C, A, b = DATA
    _, solution, history = run(1.0, None, (1e6 * C, A, 1e6 * b))
    assert solution.status == Status.ZETA_TOO_SMALL
    assert not history["delta"][-1] <= 1 / math.sqrt(2)
    assert np.isfinite(solution.X).all() and np.isfinite(solution.S).all()
