"""However small a row is, the answer is one to the model as it was written."""

import contextlib
import pickle

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from jaxnt import SolveError, Status
from jaxnt.cvxpy import Layer, Solver
from jaxnt.cvxpy._conic.program import ModelPoint
from jaxnt.cvxpy._reading.translation import read_problem
from jaxnt.cvxpy._running.bridge import Bridge

from .test_rounding import least, warned, withheld

pytestmark = pytest.mark.filterwarnings("error:.*rounding")
WAYS = pytest.mark.parametrize("way", [lambda f: f, jax.jit], ids=["plain", "jit"])


def packing():
    x, A, b = cp.Variable(2), cp.Parameter((2, 2)), cp.Parameter(2)
    return Layer(cp.Problem(cp.Maximize(x[0] + 2 * x[1]), [A @ x <= b, x >= 0]), [A, b], [x])


@WAYS
@pytest.mark.parametrize("real", [np.float32, np.float64])
def test_an_ordinary_row_holds_beside_any_large_one(way, real):
    units = 10.0 ** np.arange(3, 21, 3)[:, None] ** [1, 0]
    A, b = units[..., None] * [[1, 1.1], [1, 1]], units * [5, 1]
    with jax.enable_x64(real is np.float64):
        found = way(packing().solve)(A.astype(real), b.astype(real))
    assert (found.status == Status.OPTIMAL).all()
    assert_allclose(found.variables[0], [[0, 1]] * len(A), atol=1e-6)


@pytest.mark.parametrize("way", [lambda f: f, jax.jit, jax.vmap], ids=["plain", "jit", "vmap"])
@pytest.mark.parametrize("real, tiny", [(np.float32, 3e-7), (np.float64, 3e-16)])
def test_a_tiny_bound_is_enforced_with_its_gradient(way, real, tiny):
    """Without their second rows, the first two problems are unbounded or break them widely."""
    A = np.array([[[1, 0], [0, tiny]], [[1, tiny / 1e-2], [0, tiny]], [[1, 0], [0, 1]]], real)
    b, layer = np.array([[1, 3 * tiny], [1, 3 * tiny], [1, 3]], real), packing()

    def loss(b, A):
        (x,) = layer(A, b)
        return x[..., 1].sum(), x

    with jax.enable_x64(real is np.float64):
        gradient, x = way(jax.grad(loss, has_aux=True))(b, A)
    assert_allclose(x, [[1, 3]] * 3, rtol=1e-3)
    assert_allclose(gradient[:, 1] * A[:, 1, 1], 1, rtol=1e-4)


def test_the_derivatives_residual_sees_a_small_row_in_its_own_units():
    assert (
        packing().derivative_residual(np.diag([1, 3e-7]).astype("f"), np.float32([1, 9e-7])) < 1e-6
    )


@WAYS
def test_a_tiny_constant_bound_is_enforced(way):
    x, gain = cp.Variable(2), cp.Parameter(2)
    tiny = np.array([1, np.pi * 1e-16])
    layer = Layer(
        cp.Problem(cp.Maximize(gain @ x), [np.diag(tiny) @ x <= 2 * tiny, x >= 0]), [gain], [x]
    )
    (found,) = way(pickle.loads(pickle.dumps(layer)))(np.array([[1.0, 1], [1, -1]]))
    assert_allclose(found, [[2, 2], [2, 0]], atol=1e-7)


@WAYS
def test_a_tiny_bound_that_is_dear_is_kept(way):
    x, low = cp.Variable(2), cp.Parameter(2)
    layer = Layer(cp.Problem(cp.Minimize(x[0] + 1e6 * x[1]), [x >= low]), [low], [x])
    found = way(layer.solve)(np.float32([1, 1e-6]))
    assert found.status == Status.OPTIMAL and found.objective == pytest.approx(2, rel=1e-5)


@pytest.mark.parametrize("k", [1250000.3, 1250000.5])
def test_an_exact_binary_constant_changes_nothing(k):
    x = cp.Variable(2)
    assert least(-cp.sum(x), [cp.SOC(cp.Constant(1.0), np.diag([k, 1]) @ x)]) == pytest.approx(-1)
    for small in (2**-10, 2**-14):
        low = np.array([k - 1249000.375, small])
        assert least(x[0] / 1e3 + 1e3 * x[1], [x >= low]) == pytest.approx(low @ [1e-3, 1e3])


@pytest.mark.parametrize("e", [1e-15, 1.602177e-19, 1e-15 / 3])
def test_no_count_of_digits_decides(e):
    x = cp.Variable(2)
    assert least(-cp.sum(x), [np.diag([1, e]) @ x <= [1, e], x <= 10]) == pytest.approx(-2)
    # A row that is no bound on one variable is below its constraint's rounding.
    with warned():
        value = least(-cp.sum(x), [np.array([[1, 0], [e, e]]) @ x <= [1, e], x <= 10])
    assert value == pytest.approx(-11)


@pytest.mark.parametrize("e", [1e-15 / 3, 1.602176634e-19])
def test_a_tiny_row_stays_if_nothing_else_stops_a_variable(e):
    x = cp.Variable(2)
    assert least(-x[1], [np.diag([1, e]) @ x == [1, 3 * e]]) == pytest.approx(-3)
    rows = np.array([[1, 0], [e, e]])
    assert least(-x[1], [rows @ x <= [1, 3 * e], x >= 0]) == pytest.approx(-3)


def planted(rng, units, equal, real):
    """A layer of projections, in each of which three rows bind, with its values and answers."""
    x, t, A, b = cp.Variable(5), cp.Parameter(5), cp.Parameter((3, 5)), cp.Parameter(3)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - t)), [A @ x == b if equal else A @ x >= b])
    rows = np.linalg.qr(rng.normal(size=(len(units), 5, 3)))[0].mT
    best, scale = rng.normal(size=(len(units), 5)), units[:, None] ** [0, 0, 1]
    values = best - rows.sum(1), scale[..., None] * rows, scale * np.matvec(rows, best)
    return Layer(problem, [t, A, b], [x]), [value.astype(real) for value in values], best, rows


@WAYS
@pytest.mark.parametrize("real", [np.float32, np.float64])
def test_an_inequality_in_small_units_is_enforced(way, real, rng):
    units = 10.0 ** -np.arange(1, 13)
    layer, (t, A, b), best, rows = planted(rng, units, False, real)

    def loss(b):
        (x,) = layer(t, A, b)
        return x.sum(), x

    with jax.enable_x64(real is np.float64):
        gradient, x = way(jax.grad(loss, has_aux=True))(b)
    assert_allclose(x, best, atol=1e-4)
    assert_allclose(gradient[:, 2] * units, rows[:, 2].sum(-1), atol=1e-3)


@WAYS
def test_an_equality_as_small_as_float32s_rounding_is_withheld_if_it_decides(way, rng):
    layer, (t, A, b), best, _ = planted(rng, np.array([1e-4, 1e-7]), True, np.float32)
    with warned() if way is not jax.jit else contextlib.nullcontext():
        found = way(layer.solve)(t, A, b)
    assert found.status.tolist() == [Status.OPTIMAL, Status.NUMERICAL_ERROR]
    assert_allclose(found.variables[0][0], best[0], atol=1e-4)
    with withheld(SolveError):
        layer(t, A, b)
    # It is solved if it is scaled, if it is given in float64, or if it decides nothing.
    scale = np.float32([1, 1, 1e7])
    assert_allclose(layer(t[1], scale[:, None] * A[1], scale * b[1])[0], best[1], atol=1e-4)
    assert_allclose(layer(*(v.astype(float) for v in (t, A, b)))[0], best, atol=1e-4)
    assert_allclose(layer(np.float32(best), A, b)[0], best, atol=1e-4)


@WAYS
@pytest.mark.parametrize("unit", [1e-6, 1e-8, 1e-9])
def test_a_diet_keeps_its_vitamin_in_float32(way, unit, rng):
    x, content, needs = cp.Variable(6, nonneg=True), cp.Parameter((3, 6)), cp.Parameter(3)
    price, shares = rng.uniform(1, 2, 6), rng.uniform(0.1, 1, (8, 3, 6)) ** 2
    problem = cp.Problem(cp.Minimize(price @ x), [content @ x >= needs])
    units = np.array([1e3, 10, unit])
    with jax.enable_x64(False):
        solve = way(Layer(problem, [content, needs], [x]).solve)
        found = solve(np.float32(units[:, None] * shares), np.float32(units))
    right = [scipy.optimize.linprog(price, -own, -np.ones(3)).fun for own in shares]
    assert (found.status == Status.OPTIMAL).all()
    assert_allclose(found.objective, right, rtol=1e-4)


@pytest.mark.parametrize("unit", [1e-6, 1e-7, 1e-9])
@pytest.mark.parametrize("atom", [cp.norm, cp.norm1, cp.abs])
def test_small_units_inside_an_atom_in_float32(atom, unit, rng):
    """The atom's own variable has the coefficient 1, beside which these look like rounding."""
    x, t, a, radius = cp.Variable(1), cp.Parameter(1), cp.Parameter((2, 1)), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - t)), [atom(a @ x) <= radius])
    slopes = rng.uniform(1, 2, (8, 2, 1))
    values = np.float32([5]), np.float32(unit * slopes), np.float32(unit)
    (found,) = Layer(problem, [t, a, radius], [x])(*values)
    assert_allclose(found[:, 0], [1 / np.max(atom(own[:, 0]).value) for own in slopes], rtol=1e-3)


def test_a_jitted_layer_holds_one_solve():
    A, b = np.eye(2, dtype=np.float32), np.ones(2, np.float32)
    assert " cond[" not in str(jax.make_jaxpr(packing().solve)(A, b))


@pytest.mark.parametrize("smallest", [1e-6, 1e-7, 1e-9])
def test_ill_conditioned_equalities_all_hold(smallest, rng):
    x, target = cp.Variable(8), rng.normal(size=8)
    U, B = (np.linalg.qr(rng.normal(size=(n, 4)))[0].T for n in (4, 8))
    value = least(cp.sum_squares(x - target), [U @ np.diag([1, 1, 1, smallest]) @ B @ x == 0])
    assert value == pytest.approx(np.sum((B @ target) ** 2), rel=1e-4)


@pytest.mark.parametrize("e", [1.602176634e-19, 1.6e-19, np.pi * 1e-25])
def test_a_tiny_coefficient_of_a_variable_that_is_forced_to_be_huge(e):
    x, n, parts = cp.Variable(), cp.Variable(), cp.Variable(2)
    rules = [x + e * n <= 1, n == cp.sum(parts), parts >= np.array([0.3, 0.2]) / e]
    assert least(-x, rules) == pytest.approx(-0.5)


@pytest.mark.parametrize("seed", range(20))
def test_noise_from_solving_equalities_is_not_enforced_by_bounds(seed):
    """Mixed rows fix some variables at their bounds. Their rows of the basis must be zero."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(24, 40)) * (rng.random((24, 40)) < 0.15) * 10 ** rng.uniform(-1, 3, 40)
    A = np.r_[A, np.eye(6, 40)]
    A, inside = (
        (np.eye(30) + rng.integers(-1, 2, (30, 30)) * (rng.random((30, 30)) < 0.1)) @ A,
        np.r_[np.zeros(6), rng.uniform(1, 2, 34)],
    )
    c, x, b = rng.uniform(1, 2, 40), cp.Variable(40), A @ inside
    right = scipy.optimize.linprog(c, A_eq=A, b_eq=b).fun
    assert cp.Problem(cp.Minimize(c @ x), [A @ x == b, x >= 0]).solve(Solver()) == pytest.approx(
        right
    )


@pytest.mark.parametrize("size", [2, 3])
def test_float32_rounding_of_terms_that_cancel_is_no_constraint(size):
    """K − I has rank one but for a rounding of K, which is large beside its second row."""
    x, K = cp.Variable(size, nonneg=True), cp.Parameter((2, 2))
    layer = Layer(cp.Problem(cp.Maximize(x[0]), [K @ x[:2] == x[:2], cp.sum(x) == 1]), [K], [x])
    left = np.outer([1, 2.0**-10], [1, -1]) + np.diag([0, 2.0**-23])
    # The second problem's rows are independent, by far more than their rounding.
    values = np.float32(np.eye(2) + [left, left + np.diag([0, 2.0**-10])])
    for found in layer.solve(values), jax.jit(layer.solve)(values):
        assert found.status[0] == Status.OPTIMAL
        assert found.variables[0][0, :2] == pytest.approx([0.5, 0.5], abs=1e-6)
        assert found.objective[1] == pytest.approx(0 if size == 3 else -np.inf, abs=1e-6)


def test_an_exact_fit_is_optimal_only_if_its_norm_is_zero():
    """The multiplier is orthogonal to the miss, so neither the gap nor the cone's size shows it."""
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(cp.norm(cp.hstack([x - 1e4, x - 1e4]))))
    bridge = Bridge(read_problem(problem, [], [], True, False, None), False)
    instance = bridge.instance([np.ones(1)], np.zeros(0, bool))
    is_x = instance.c == 0

    def status(value):
        point = ModelPoint(value * is_x, np.array([1.0, 0, 0]), np.zeros(3), np.zeros(1, bool))
        zero = np.zeros(())
        return bridge._check.run(np.int32(Status.OPTIMAL), instance, point, zero, zero, 1e-8).status

    assert (status(1e4), status(1e4 + 1e-5)) == (Status.OPTIMAL, Status.INACCURATE)


@pytest.mark.parametrize("e", [1e-12, 1e-15, 1.602176634e-19])
def test_a_tiny_coefficient_that_limits_the_cost_through_other_variables(e):
    x, n, m = cp.Variable(), cp.Variable(), cp.Variable()
    limit = [x + e * n <= 1, x >= 0]
    assert least(-m, [*limit, m <= n]) == pytest.approx(-1 / e)
    assert least(-m, [*limit, m == 2 * n]) == pytest.approx(-2 / e)
    assert least(m - n, [*limit, m >= n / 2]) == pytest.approx(-0.5 / e)
    rows = np.array([[1, 0], [-e, e]])
    assert least(-m, [rows @ cp.hstack([x, n]) <= [1, 0], m <= n]) == pytest.approx(-1)


@pytest.mark.parametrize("e", [1e-12, 1e-15, 1.602176634e-19, 3e-25])
def test_a_tiny_coefficient_of_a_variable_that_a_parameter_may_force_to_be_huge(e):
    x, n, parts, given = cp.Variable(), cp.Variable(), cp.Variable(2), cp.Parameter(2)
    values = np.array([[0.3 / e, 0.2 / e], [3, 2]])
    for rules in (
        [x + e * n <= 1, n == cp.sum(parts), parts >= given],
        [x + e * n <= 1, n >= cp.sum(parts), parts >= given, x >= 0],
        [x + e * n == 1, n == cp.sum(parts), parts >= given, x >= 0],
    ):
        layer = Layer(cp.Problem(cp.Maximize(x), rules), [given], [x])
        assert_allclose(layer(values)[0], [0.5, 1], atol=1e-7)
