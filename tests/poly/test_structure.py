"""What the solver is given: which blocks, how many rows, and whether A is shared."""

import numpy as np
import pytest

from jaxnt import PSD, Nonnegative
from jaxnt.poly import minimize, variables
from jaxnt.poly._numerics import moments

x, y = variables(2)


@pytest.fixture
def calls(monkeypatch):
    """The cones and A of each call of the solver."""
    seen, solver = [], moments.run_solve

    def watched(problem, **options):
        seen.append((list(problem.cones), problem.A))
        return solver(problem, **options)

    monkeypatch.setattr(moments, "run_solve", watched)
    return seen


def test_shared_constraints_give_a_shared_sparse_A(calls, rng):
    c = rng.normal(size=(2, 5))
    minimize(x**4 + y**4 + c[0] * x * y + c[1] * x + y, inequalities=[1 - x**2 - y**2])
    cones, A = calls[0]
    assert cones == [PSD(6), PSD(3)] and type(A) is np.ndarray and A.ndim == 2
    assert np.count_nonzero(A, 1).max() <= 8


def test_the_newton_polytope(calls):
    minimize((y - x**2) ** 2 + (1 - x) ** 2)
    assert calls[0][0] == [PSD(4)]  # 1, x, y and x²


def test_sign_symmetry(calls):
    minimize(x**4 + y**4 + x**2 * y**2 - x**2 - y**2)
    assert calls[0][0] == [PSD(3), Nonnegative(3)]  # 1, x² and y²; and x, y and xy alone


def test_equalities_drop_monomials(calls, rng):
    v = variables(3)
    minimize(v[0] * v[1] + v[1] * v[2] + sum(v), [u**2 - 1 for u in v], order=3)
    assert calls[0][0] == [PSD(8)] and len(calls[0][1]) == 7


def test_groups_that_never_meet_are_one_batch(calls, rng):
    a = rng.normal(size=200)
    found = minimize(sum((u**2 - 1) ** 2 + c * u for c, u in zip(a, variables(200), strict=True)))
    assert [cones for cones, _ in calls] == [[PSD(3)]]
    assert found.certified and (np.sign(found.x) == -np.sign(a)).all()


@pytest.mark.parametrize(("n", "order"), [(30, 3), (2, 10**6), (16, 2), (8, 4)])
def test_too_large_is_refused_before_any_solve(calls, n, order):
    v = variables(n)
    with pytest.raises(ValueError, match=rf"order {order} in {n} .* too large: it has [\d,]+"):
        minimize(sum(v), inequalities=[1 - sum(u**2 for u in v)], order=order)
    assert not calls
