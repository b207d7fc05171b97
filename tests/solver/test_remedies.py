"""Each remedy solves a problem that is not solved without it, and the log says what was done."""

import contextlib
import logging

import cvxpy as cp
import jax
import numpy as np
import pytest

import jaxnt
from experiments.fallbacks import counting
from jaxnt import Nonnegative, Status
from jaxnt._solver.remedies import REMEDIES
from jaxnt.cvxpy import Solver

BOX = np.array([[1.0, -1, 0], [0, 0, 1]])


def unbounded_model():
    """A ray proves this only once a feasible point is known."""
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(x[0]), [x[0] <= x[1], x[1] <= 1])
    with contextlib.suppress(cp.SolverError):
        problem.solve(solver=Solver())
    return problem.status == cp.UNBOUNDED


def far_bound():
    """Maximise x − y, with −1 ≤ x ≤ 1e8 and y ≥ −2."""
    found = jaxnt.solve_lmi([-1.0, 1], [1, 1e8, 2], BOX, Nonnegative(3))
    return found.status == Status.OPTIMAL and np.allclose(found.x, [1e8, -2], 1e-8)


def small_entries_beside_a_far_bound(count=400):
    """x₀ ends on a bound up to 1e15 away, and x₁ and x₂ solve a small LP of their own."""
    rng = np.random.default_rng(0)
    G, far = rng.normal(size=(count, 2, 6)), 10 ** rng.uniform(7, 15, (count, 1))
    F = np.zeros((count, 3, 8))
    F[:, 1:, :6], F[:, 0, 6:] = G, [1, -1]
    c = np.c_[np.ones(count), np.matvec(G, rng.random((count, 6)))]
    found = jaxnt.solve_lmi(c, np.c_[rng.uniform(1, 2, (count, 6)), far, far], F, Nonnegative(8))
    return (found.status == Status.OPTIMAL).sum()


def misleading_units(count=16):
    """The least t with tI ⪰ WᵀW is about 1e9, and no datum is that large."""
    F0 = np.zeros((count, 7, 7))
    F0[:, 4:, :4] = 1e4 * np.random.default_rng(0).normal(size=(count, 3, 4))
    F0 = F0 + F0.mT + np.diag([0, 0, 0, 0, 1, 1, 1])
    found = jaxnt.solve_lmi([1.0], F0, np.diag([1.0, 1, 1, 1, 0, 0, 0])[None])
    return (found.status == Status.OPTIMAL).sum()


def rows_that_only_look_redundant():
    A, b = np.float32([[1, -1], [1, 2**-20 - 1]]), np.float32([1, 2])
    found = jaxnt.solve(np.ones(2, "f"), A, b, Nonnegative(2))
    return found.status == Status.OPTIMAL and np.allclose(found.X, [2**20 + 1, 2**20])


def values_that_nothing_holds(count=32):
    """Only differences of the first three count. The first lies between 0 and the fourth, 1e15."""
    rng = np.random.default_rng(0)
    G, h, F = (
        rng.normal(size=(count, 8, 3)),
        rng.uniform(1, 2, (count, 8)),
        np.zeros((count, 4, 11)),
    )
    G = G - G.mean(-1, keepdims=True)
    F[:, :3, :8], F[:, 3, 8:10], F[:, 0, 9:] = G.mT, [-1, 1], [-1, 1]
    c = np.c_[np.vecmat(rng.random((count, 8)), G), -np.ones(count)]
    found = jaxnt.solve_lmi(c, np.c_[h, np.tile([1e15, 0, 0], (count, 1))], F, Nonnegative(11))
    holds = (h + np.matvec(G, found.x[:, :3])).min(-1) >= -1e-8
    return ((found.status == Status.OPTIMAL) & holds).sum()


# Each tells whether its problem was solved, or how many of its problems were.
NEEDED_BY = {
    "drop the cost": unbounded_model,
    "restore bounds": far_bound,
    "change the units": misleading_units,
    "keep the rounding": rows_that_only_look_redundant,
    "shift the origin": small_entries_beside_a_far_bound,
    "penalise large terms": values_that_nothing_holds,
}


@pytest.mark.parametrize("remedy", REMEDIES, ids=lambda remedy: remedy.name)
def test_a_remedy_is_used_and_needed(remedy, monkeypatch):
    with jaxnt.execution("numpy"):
        with counting() as counts:
            solved = NEEDED_BY[remedy.name]()
        assert counts.remedies[remedy.name] >= 1
        monkeypatch.setattr(remedy, "trigger", lambda self, search, trial: False & search.running)
        assert NEEDED_BY[remedy.name]() < solved


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_the_log_counts_the_problems_and_names_the_reason(transform, caplog):
    def solve(F0):
        return jaxnt.solve_lmi(np.array([-1.0, 1]), F0, BOX, Nonnegative(3)).x

    caplog.set_level(logging.INFO, "jaxnt")
    with jaxnt.execution("numpy"):
        jax.block_until_ready(transform(solve)(np.array([[1, 3, 2], [1, 1e5, 2], [1, 4, 2]])))
    reasons, used = caplog.messages
    assert reasons.startswith("1 of 3 problems take the solve's fallback: ")
    assert reasons.endswith("far bounds (1)")
    assert (
        used
        == "the solve's fallback has used these remedies: drop the cost (1), restore bounds (1)"
    )


def test_the_derivative_has_its_own_count():
    def total(b):
        return jaxnt.solve([-1.0], [[1e-9]], b, Nonnegative(1), sense="<=").X.sum()

    with counting() as counts:
        assert jax.grad(total)(np.array([1e-9])) == pytest.approx(1e9)
    assert counts.forward == counts.backward == 1
    assert counts.reasons["badly scaled inequalities"] == 2


def test_an_easy_batch_logs_nothing(caplog):
    caplog.set_level(logging.INFO, "jaxnt")
    with jaxnt.execution("numpy"):
        jaxnt.solve(np.diag([1.0, 2]), np.eye(2)[None], np.ones(1))
    assert not caplog.records
