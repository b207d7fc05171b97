"""What cancels or is below float64's rounding is zero, and every other row is enforced."""

import warnings

import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxnt import SolveError, Status
from jaxnt.cvxpy import Layer, Solver

pytestmark = pytest.mark.filterwarnings("error:.*rounding")
NOISE = np.sin(np.pi)


def least(cost, rules):
    problem = cp.Problem(cp.Minimize(cost), rules)
    problem.solve(solver=Solver())
    return problem.value


def warned():
    """The reading of a row that is below float64's rounding decides the answer."""
    return pytest.warns(UserWarning, match="The constraint .*rounding")


def withheld(error=cp.SolverError):
    """An equality that is as small as float32's rounding decides the answer."""
    return pytest.raises(error, match="The constraint .*==.* set them to zero.* scale them")


def test_a_coefficient_beside_the_rest_of_its_row():
    x, y = cp.Variable(), cp.Variable()
    assert least(cp.square(x + 3), [NOISE * x + y <= 0, y == 0]) == pytest.approx(0, abs=1e-9)
    with warned():
        assert least(cp.square(x - 3), [NOISE * x + y <= 0, y == 0]) == pytest.approx(0, abs=1e-9)
    with pytest.warns(UserWarning, match="rounding"):
        assert least(y, [NOISE * x + y >= 1]) == pytest.approx(1)


def test_a_constant_beside_the_other_constants():
    x, shares = cp.Variable(3), np.array([1, 0.35, -NOISE])
    assert least(cp.sum(x), [x == shares, x >= 0]) == pytest.approx(1.35)
    with withheld():
        least(cp.sum(x), [x == np.float32([1, 0.35, np.sin(np.float32(np.pi))]), x >= 0])
    given = cp.Parameter(3)
    layer = Layer(cp.Problem(cp.Minimize(cp.sum(x)), [x == given, x >= 0]), [given], [x])
    assert layer(shares)[0].min() == 0
    assert_allclose(jax.jacobian(lambda b: layer(b)[0])(shares), np.eye(3), atol=1e-6)


def test_marginals_from_float32_agree_in_a_layer(rng):
    shares = rng.uniform(1, 2, (2, 16, 4)).astype(np.float32)
    shares /= shares.sum(-1, keepdims=True)
    plan, p, q = cp.Variable((4, 4), nonneg=True), cp.Parameter(4), cp.Parameter(4)
    rules = [cp.sum(plan, axis=1) == p, cp.sum(plan, axis=0) == q]
    layer = Layer(cp.Problem(cp.Minimize(cp.vdot(1 - np.eye(4), plan)), rules), [p, q], [plan])
    distances = abs(shares[0] - shares[1]).sum(-1) / 2
    assert_allclose(layer.solve(*shares).objective, distances, atol=1e-5)


def test_redundant_constants_from_float32_are_redundant_in_a_float32_call(rng):
    x, target, B = cp.Variable(6), cp.Parameter(6), rng.normal(size=(2, 6))
    A = np.float32(np.r_[np.eye(2), rng.uniform(0.5, 1, (2, 2))] @ B)
    layer = Layer(cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [A @ x == 0]), [target], [x])
    given = rng.normal(size=6)
    assert_allclose(layer(np.float32(given))[0], given - np.linalg.pinv(B) @ B @ given, atol=1e-3)


def test_a_guess_at_float32_only_withholds():
    x, total = cp.Variable(2), cp.Parameter(2)
    sums = np.float32([1.1, 1.1 + 3e-7])
    with withheld():
        least(cp.sum_squares(x), [np.ones((2, 2)) @ x == sums])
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


def test_noise_in_a_matrix_inequality(rng):
    s, d = cp.Variable(), cp.Parameter(3)
    with warned():
        assert least(-s, [s * np.diag([1, NOISE, -NOISE]) >> 0, s <= 1]) == pytest.approx(-1)
    small = np.float32([1, 1e-7, -1e-7])
    assert least(-s, [s * np.diag(small) >> 0, s <= 1]) == pytest.approx(0, abs=1e-6)
    layer = Layer(cp.Problem(cp.Maximize(s), [s * cp.diag(d) >> 0, s <= 1]), [d], [s])
    assert layer.solve(small).objective == pytest.approx(0, abs=1e-4)

    X = cp.Variable((3, 3), PSD=True)
    for Q in np.linalg.qr(rng.normal(size=(8, 3, 3)))[0]:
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
    assert least(cost, rules) == pytest.approx(-1)


def test_a_projector_from_float32_is_taken_as_it_is(rng):
    s, P = cp.Variable(), cp.Parameter((5, 5))
    layer = Layer(cp.Problem(cp.Maximize(s), [s * P >> 0, s <= 1]), [P], [s])
    bases = np.linalg.qr(rng.normal(size=(8, 5, 2)))[0].astype(np.float32)
    projectors = bases @ bases.mT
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
    assert total(np.r_[np.ones(7), 1e-16]) == pytest.approx(best.sum())


def test_what_may_be_either_is_named():
    x, a = cp.Variable(2, name="x"), cp.Parameter(2, name="a")
    cost, said = cp.sum_squares(x - 1), r"constraint .*x.* == 0.*rounding.*set them to zero.*scale"
    with pytest.warns(UserWarning, match=said) as caught:
        assert least(cost, [np.array([NOISE, 0]) @ x == 0]) == pytest.approx(1)
    assert caught[0].filename == __file__
    layer = Layer(cp.Problem(cp.Minimize(cost), [a @ x == 0]), [a], [x])
    layer(np.array([1.0, 0]))
    with pytest.warns(UserWarning, match=said):
        layer(np.array([[1, 0], [NOISE, 0]]))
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

    if real is np.float32:
        with withheld(SolveError):
            layer(*values)
        assert jax.jit(layer.solve)(*values).status == Status.NUMERICAL_ERROR
        # One of the two ways to mend it.
        values = tuple(np.where(abs(v) < 1e-4, 0, v) for v in values)
        assert_allclose(layer(*values)[0].sum(), exact(*values), atol=1e-3)
        return
    found = jax.jit(jax.value_and_grad(lambda *v: layer(*v)[0].sum(), (0, 1)))(*values)
    right = jax.value_and_grad(exact, (0, 1))(*values)
    for ours, theirs in zip(*map(jax.tree.leaves, (found, right)), strict=True):
        assert_allclose(ours, theirs, atol=1e-8)


@pytest.mark.parametrize("dtype, atol", [(np.complex128, 1e-7), (np.complex64, 1e-4)])
def test_traced_terms_that_cancel_in_one_order_of_summing(rng, dtype, atol):
    U = np.linalg.qr(rng.normal(size=(32, 3, 3)) + 1j * rng.normal(size=(32, 3, 3)))[0]
    X, spin = cp.Variable((3, 3), hermitian=True), cp.Parameter((3, 3), complex=True)

    def solved(mean):
        problem = cp.Problem(cp.Minimize(cp.real(X[0, 1])), [X >> 0, cp.trace(X) == 1, mean == 0.2])
        return Layer(problem, [spin], [X]).solve

    U = U.astype(dtype)
    spins, mean = U * np.int8([1, 0, -1]) @ U.conj().mT, cp.trace(spin @ X)
    found = jax.jit(solved(mean))(spins)
    assert (found.status == Status.OPTIMAL).all()
    assert_allclose(found.objective, solved(cp.real(mean))(spins).objective, atol=atol)


def test_a_shared_noisy_matrix_with_a_batch_of_constants():
    x, a, b = cp.Variable(2), cp.Parameter(2), cp.Parameter(2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 5)), [cp.multiply(a, x) == b])
    layer, slopes = Layer(problem, [a, b], [x]), np.array([1, NOISE])
    with warned():
        assert_allclose(layer(slopes, np.array([[1, 0], [2, -NOISE]]))[0], [[1, 5], [2, 5]])
    with warned():
        assert layer.solve(slopes, np.ones(2)).status == Status.PRIMAL_INFEASIBLE
