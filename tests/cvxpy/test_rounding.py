"""Rounding noise is no constraint, tiny units are, and what may be either gets a warning."""

import contextlib
import warnings

import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxnt import Status
from jaxnt.cvxpy import Layer, Solver

pytestmark = pytest.mark.filterwarnings("error:.*rounding")
NOISE = np.sin(np.pi)


def least(cost, rules):
    problem = cp.Problem(cp.Minimize(cost), rules)
    problem.solve(solver=Solver())
    return problem.value


def warned():
    """The reading of a tiny row, or a guess that the data is float32, decides the answer."""
    return pytest.warns(UserWarning, match="The constraint .*rounding")


def test_a_coefficient_beside_the_rest_of_its_row():
    x, y = cp.Variable(), cp.Variable()
    assert least(cp.square(x + 3), [NOISE * x + y <= 0, y == 0]) == pytest.approx(0, abs=1e-9)
    with warned():
        assert least(cp.square(x - 3), [NOISE * x + y <= 0, y == 0]) == pytest.approx(0, abs=1e-9)
    with pytest.warns(UserWarning, match="rounding"):
        assert least(y, [NOISE * x + y >= 1]) == pytest.approx(1)


@pytest.mark.parametrize("real", [np.float64, np.float32])
def test_a_constant_beside_the_other_constants(real):
    x, shares = cp.Variable(3), np.cos(np.pi * np.array([0, 1 / 3, 1.5], real)) * [1, 0.7, 1]
    shares = (-abs(shares) * [-1, -1, 1]).astype(real)
    with warned() if real is np.float32 else contextlib.nullcontext():
        assert least(cp.sum(x), [x == shares, x >= 0]) == pytest.approx(1.35)
    given = cp.Parameter(3)
    layer = Layer(cp.Problem(cp.Minimize(cp.sum(x)), [x == given, x >= 0]), [given], [x])
    assert layer(shares)[0].min() == 0
    assert_allclose(jax.jacobian(lambda b: layer(b)[0])(shares), np.eye(3), atol=1e-6)


def test_marginals_from_float32_agree(rng):
    p, q = (v / v.sum() for v in rng.uniform(1, 2, (2, 4)).astype(np.float32))
    plan, cost = cp.Variable((4, 4), nonneg=True), 1 - np.eye(4)
    rules = [cp.sum(plan, axis=1) == p, cp.sum(plan, axis=0) == q]
    with warnings.catch_warnings(
        action="ignore"
    ):  # They may agree even without a guess at float32.
        assert least(cp.vdot(cost, plan), rules) == pytest.approx(abs(p - q).sum() / 2, abs=1e-6)


def test_a_guess_at_float32_does_not_decide_in_silence():
    x, total = cp.Variable(2), cp.Parameter(2)
    sums = np.float32([1.1, 1.1 + 3e-7])
    with warned():
        assert least(cp.sum_squares(x), [np.ones((2, 2)) @ x == sums]) == pytest.approx(0.605)
    # A layer knows its values' precision.
    layer = Layer(
        cp.Problem(cp.Minimize(cp.sum_squares(x)), [np.ones((2, 2)) @ x == total]), [total], [x]
    )
    assert_allclose(layer(sums)[0], 0.55, rtol=1e-6)
    assert layer.solve(sums.astype(float)).status == Status.PRIMAL_INFEASIBLE


def test_terms_that_cancel_throughout():
    c, s = np.cos(2 * np.pi), np.sin(2 * np.pi)
    R, X = np.array([[c, -s], [s, c]]), cp.Variable((2, 2), PSD=True)
    assert least(X[0, 1], [cp.trace(X) == 1, R @ X @ R.T == X]) == pytest.approx(-0.5)


def test_noise_in_a_cone():
    x, P = cp.Variable(2), np.diag([1, NOISE])
    rule = P @ cp.diag(x) - np.diag([1, NOISE / 3]) >> 0
    assert least(cp.sum_squares(x - np.array([0, 5])), [rule]) == pytest.approx(1)
    with warned():
        assert least(cp.sum_squares(x - np.array([0, -5])), [rule]) == pytest.approx(1)


@pytest.mark.parametrize("real", [np.float64, np.float32])
def test_noise_in_a_matrix_inequality(rng, real):
    s, d = cp.Variable(), cp.Parameter(3)
    signs = np.array([1, np.sin(real(np.pi)), -np.sin(real(np.pi))], real)
    with warned():
        assert least(-s, [s * np.diag(signs) >> 0, s <= 1]) == pytest.approx(-1)
    layer = Layer(cp.Problem(cp.Maximize(s), [s * cp.diag(d) >> 0, s <= 1]), [d], [s])
    assert layer.solve(np.array([1, 1, -1e-2], real)).objective == pytest.approx(0, abs=1e-4)
    with warned():
        assert round(float(layer(signs)[0]), 4) in (0, 1)

    X = cp.Variable((3, 3), PSD=True)
    for Q in np.linalg.qr(rng.normal(size=(8, 3, 3)))[0].astype(real):
        with warnings.catch_warnings(action="ignore"):
            assert least(X[0, 1], [cp.trace(X) == 1, Q @ Q.T @ X << X]) == pytest.approx(-0.5)


@pytest.mark.parametrize("unit", [1e-15, 1.6e-19, np.pi * 1e-16, 1e-30])
def test_tiny_units_that_are_meant(unit):
    x, y = cp.Variable(), cp.Variable()
    assert least(x, [unit * x >= 2 * unit]) == pytest.approx(2)
    assert least(x, [y == unit * x, y >= 2 * unit]) == pytest.approx(2)
    assert least(cp.norm(unit * cp.hstack([x - 1, y - 2])) / unit, [x == y]) == pytest.approx(
        0.5**0.5
    )
    assert least(-x, [x - y / unit <= 0, y <= 3 * unit]) == pytest.approx(-3)


@pytest.mark.parametrize("unit", [1e-12, 1e-15, 1.6e-19, 1e-30])
def test_a_variable_that_is_tiny_everywhere(unit):
    x, y = cp.Variable(), cp.Variable()
    rules = [unit * x + y <= 1, x >= 0, y >= 0]
    assert least(-unit * x - y / 2, rules) == pytest.approx(-1)
    assert [unit * x.value, rules[0].dual_value] == pytest.approx([1, 1])
    assert least(-unit * x / 4 - y / 2, rules) == pytest.approx(-0.5)
    assert rules[1].dual_value / unit == pytest.approx(0.25)
    assert least(-unit * x - y, [cp.norm(cp.hstack([unit * x + y, y])) <= 1]) == pytest.approx(-1)

    most = cp.Parameter()
    layer = Layer(cp.Problem(cp.Maximize(unit * x + y / 2), [*rules, x <= most]), [most], [x, y])
    assert_allclose(layer(np.array([0.25 / unit, np.inf]))[1], [0.75, 0], atol=1e-8)


def test_a_computed_variable_that_is_tiny_everywhere():
    x, y = cp.Variable(), cp.Variable()
    cost, rules = -NOISE * x - y / 2, [NOISE * x + y <= 1, x >= 0, y >= 0]
    assert least(cost, [*rules, x <= 0.5 / NOISE]) == pytest.approx(-0.75)
    assert least(cost, [*rules, x <= 1]) == pytest.approx(-0.5)
    with pytest.warns(UserWarning, match="The constraint .* <= 1.*rounding"):
        least(cost, rules)
    with pytest.warns(UserWarning, match="The model .*rounding"):
        least(cost, [cp.norm(cp.hstack([NOISE * x + y, y])) <= 1])


@pytest.mark.parametrize("real", [np.float64, np.float32])
def test_values_that_may_be_either_are_named(real):
    x, a, c = cp.Variable(2), cp.Parameter(2, name="a"), cp.Parameter(2)
    noise = abs(np.sin(real(np.pi)))
    layer = Layer(cp.Problem(cp.Maximize(c @ x), [a @ x <= 1, x >= 0]), [a, c], [x])
    assert_allclose(layer(*np.array([[noise, 1], [-1, 0.5]], real))[0], [0, 1], atol=1e-5)
    with pytest.warns(UserWarning, match="The constraint a @ .*rounding"):
        layer.solve(*np.array([[noise, 1], [noise, 0.5]], real))
    cone = cp.Problem(cp.Minimize(cp.sum_squares(x - 1)), [cp.diag(cp.multiply(a, x)) >> 0])
    with pytest.warns(UserWarning, match="rounding"):
        Layer(cone, [a], [x]).solve(np.array([noise, -noise]))


def test_a_projector_from_float32_is_taken_as_it_is(rng):
    s, P = cp.Variable(), cp.Parameter((5, 5))
    layer = Layer(cp.Problem(cp.Maximize(s), [s * P >> 0, s <= 1]), [P], [s])
    bases = np.linalg.qr(rng.normal(size=(8, 5, 2)))[0].astype(np.float32)
    projectors = bases @ bases.mT
    with warned():
        found = layer.solve(projectors)
    assert (found.status == Status.OPTIMAL).all()
    assert np.linalg.eigvalsh(found.variables[0][:, None, None] * projectors).min() >= -1e-5
    assert_allclose(layer(bases @ bases.mT + np.eye(5, dtype=np.float32))[0], 1, atol=1e-4)


def test_rows_in_units_of_their_own(rng):
    x, best = cp.Variable(8), rng.uniform(1, 2, 8)

    def total(units):
        return least(cp.sum(x), [cp.multiply(units, x) >= units * best])

    assert total((np.e * 1e-3) ** np.arange(8)) == pytest.approx(best.sum())
    assert total(np.r_[np.ones(7), np.e * 1e-25]) == pytest.approx(best.sum())
    with warned():
        assert total(np.r_[np.ones(7), 1e-16]) == pytest.approx(best.sum())


def test_what_may_be_either_is_named():
    x, a = cp.Variable(2, name="x"), cp.Parameter(2, name="a")
    cost, said = cp.sum_squares(x - 1), r"constraint .*x.* == 0.*rounding.*set them to zero.*scale"
    with pytest.warns(UserWarning, match=said) as caught:
        assert least(cost, [np.array([NOISE, 0]) @ x == 0]) == pytest.approx(1)
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match=said):
        Layer(cp.Problem(cp.Minimize(cost), [NOISE * x[0] == 0]), [], [x])
    layer = Layer(cp.Problem(cp.Minimize(cost), [a @ x == 0]), [a], [x])
    layer(np.array([1.0, 0]))
    with pytest.warns(UserWarning, match=said):
        layer(np.array([[1, 0], [NOISE, 0]]))
    with pytest.warns(UserWarning, match="rounding"):
        assert least(cost, [x[0] == NOISE, x[0] <= 0]) == np.inf


@pytest.mark.parametrize("real", [np.float64, np.float32])
@pytest.mark.parametrize("size", [3, 20])  # in the dual form, and in the primal
def test_traced_noise_and_its_derivatives(rng, real, size):
    """A projection on a plane whose normal has noise for zeros, beside two rows of noise."""
    x, A, b, target = (
        cp.Variable(size),
        cp.Parameter((3, size)),
        cp.Parameter(3),
        rng.normal(size=size),
    )
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [A @ x == b])
    layer, nodes = Layer(problem, [A, b], [x]), np.outer([0.5, 1, 2], np.arange(1, size + 1))
    values = (
        np.sin((np.pi * (nodes % 2 + 2 * (nodes % 2 == 0))).astype(real)),
        np.sin(real(np.pi) * np.arange(1, 4, dtype=real)),
    )

    def exact(A, b):
        return (target - A[0] * (A[0] @ target - b[0]) / (A[0] @ A[0])).sum()

    found = jax.jit(jax.value_and_grad(lambda *v: layer(*v)[0].sum(), (0, 1)))(*values)
    right = jax.value_and_grad(exact, (0, 1))(*values)
    for ours, theirs in zip(*map(jax.tree.leaves, (found, right)), strict=True):
        assert_allclose(ours, theirs, atol=1e-8 if real is np.float64 else 1e-3)


def test_traced_terms_that_cancel_in_one_order_of_summing(rng):
    U = np.linalg.qr(rng.normal(size=(32, 3, 3)) + 1j * rng.normal(size=(32, 3, 3)))[0]
    X, spin = cp.Variable((3, 3), hermitian=True), cp.Parameter((3, 3), complex=True)

    def solved(mean):
        problem = cp.Problem(cp.Minimize(cp.real(X[0, 1])), [X >> 0, cp.trace(X) == 1, mean == 0.2])
        return Layer(problem, [spin], [X]).solve

    spins, mean = U * np.array([1, 0, -1]) @ U.conj().mT, cp.trace(spin @ X)
    found = jax.jit(solved(mean))(spins)
    assert (found.status == Status.OPTIMAL).all()
    assert_allclose(found.objective, solved(cp.real(mean))(spins).objective, atol=1e-7)


def test_a_shared_noisy_matrix_with_a_batch_of_constants():
    x, a, b = cp.Variable(2), cp.Parameter(2), cp.Parameter(2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 5)), [cp.multiply(a, x) == b])
    layer, slopes = Layer(problem, [a, b], [x]), np.array([1, NOISE])
    with warned():
        assert_allclose(layer(slopes, np.array([[1, 0], [2, -NOISE]]))[0], [[1, 5], [2, 5]])
    with warned():
        assert layer.solve(slopes, np.ones(2)).status == Status.PRIMAL_INFEASIBLE
