"""A model is solved as it was written, or it is refused, whatever CVXPY reads or forgets."""

import itertools
import pickle

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy.transforms import indicator
from cvxpy.transforms.partial_optimize import partial_optimize
from numpy.testing import assert_allclose

from jaxnt.cvxpy import Layer, Solver
from jaxnt.cvxpy._reading import internals

pytestmark = pytest.mark.filterwarnings("ignore:.*sparse CVXPY", "ignore::FutureWarning")
PATTERN = [0, 0, 1, 2], [0, 2, 1, 2]
OFF_PATTERN = 1 - sp.coo_array((np.ones(4), PATTERN)).toarray()
# Each attribute's setting, and the constraints that say the same.
MEANINGS = {
    "complex": (True, lambda X: []),
    "imag": (True, lambda X: [cp.real(X) == 0]),
    "symmetric": (True, lambda X: [X == X.T]),
    "hermitian": (True, lambda X: [X == X.H]),
    "PSD": (True, lambda X: [X == X.H, X >> 0]),
    "NSD": (True, lambda X: [X == X.H, X << 0]),
    "diag": (True, lambda X: [cp.multiply(1 - np.eye(3), X) == 0]),
    "sparsity": (PATTERN, lambda X: [cp.multiply(OFF_PATTERN, X) == 0]),
    "nonneg": (True, lambda X: [X >= 0]),
    "pos": (True, lambda X: [X >= 0]),
    "nonpos": (True, lambda X: [X <= 0]),
    "neg": (True, lambda X: [X <= 0]),
    "bounds": ([-0.2, 0.3], lambda X: [X >= -0.2, X <= 0.3]),
}
FIELDS, SIGNS = ("complex", "imag"), ("nonneg", "nonpos", "bounds")
SHAPES = "symmetric", "PSD", "NSD", "diag", "sparsity"
# CVXPY keeps all of these. Of the combinations with a field, it forgets some.
KEPT = [(name,) for name in MEANINGS] + list(itertools.product(SHAPES, SIGNS))
DOUBTFUL = list(itertools.product(FIELDS, (*SHAPES, "hermitian")))


def dense(value):
    return value.toarray() if sp.issparse(value) else value


def test_every_attribute_has_a_meaning():
    assert set(cp.Variable().attributes) == {*MEANINGS, "boolean", "integer"}


@pytest.mark.parametrize("names", KEPT + DOUBTFUL, ids="-".join)
def test_an_attribute_holds_or_is_refused(names, rng):
    attributes = {name: MEANINGS[name][0] for name in names}
    X = cp.Variable((3, 3), **attributes)
    plain = cp.Variable((3, 3), complex=X.is_complex())
    target = rng.normal(size=(3, 3)) + (1j * rng.normal(size=(3, 3)) if X.is_complex() else 0)
    rules = [rule for name in names for rule in MEANINGS[name][1](plain)]
    cp.Problem(cp.Minimize(cp.sum_squares(plain - target)), rules).solve(cp.CLARABEL)
    right = plain.value

    T = cp.Parameter((3, 3), complex=X.is_complex(), value=target)
    problem, Q = cp.Problem(cp.Minimize(cp.sum_squares(X - T))), cp.Parameter((3, 3), **attributes)
    for way in (
        lambda: (problem.solve(Solver()), dense(X.value))[1],
        lambda: Layer(problem, [T], [X])(target)[0],
        lambda: Layer(cp.Problem(cp.Minimize(cp.sum_squares(plain - Q))), [Q], [plain])(right)[0],
    ):
        try:
            assert_allclose(way(), right, atol=2e-3)
        except (ValueError, cp.SolverError):
            assert names in DOUBTFUL


def test_a_forgotten_inequality_is_noticed(monkeypatch):
    monkeypatch.setattr(cp.Variable, "_bound_domain", lambda *_: None)
    for name in "nonneg", "neg", "bounds":
        x = cp.Variable(2, name="x", **{name: MEANINGS[name][0]})
        problem = cp.Problem(cp.Minimize(cp.sum(x)), [x >= -5, x <= 5])
        with pytest.raises(ValueError, match=f"attribute {name} of the variable x"):
            Layer(problem, [], [x])
        with pytest.raises(cp.SolverError, match=f"attribute {name} of the variable x"):
            problem.solve(Solver())


def test_a_complex_symmetric_parameter_keeps_its_imaginary_part():
    X, Y = cp.Variable((2, 2), complex=True), cp.Parameter((2, 2), complex=True, symmetric=True)
    layer = Layer(cp.Problem(cp.Minimize(cp.sum_squares(X - Y))), [Y], [X])
    given = np.array([[1 + 2j, 3j], [2 + 1j, -4j]])
    assert_allclose(layer(given)[0], (given + given.T) / 2, atol=1e-8)


def _matrix(x):
    return cp.bmat([[x[0], x[1]], [x[1], x[2]]])


CONSTRAINTS = {
    "Equality": lambda x: x[0] + x[1] == 1,
    "Zero": lambda x: cp.Zero(x[:2] - 1),
    "Inequality": lambda x: cp.norm(x) <= 1,
    "NonNeg": lambda x: cp.NonNeg(x - 1),
    "NonPos": lambda x: cp.NonPos(x + 1),
    "SOC": lambda x: cp.SOC(x[0], x[1:]),
    "RSOC": lambda x: cp.RSOC(x[0], x[1], x[2:]),
    "RSOC by rows": lambda x: cp.RSOC(x[:2], x[2:4], cp.vstack([x[4:], x[3:5]]), axis=1),
    "PSD": lambda x: _matrix(x) >> 0,
    "ExpCone": lambda x: cp.ExpCone(x[4:], x[2:4] + 1, x[:2]),
    "PowCone3D": lambda x: cp.PowCone3D(x[0], x[1], x[2], 0.3),
    "PowCone3DApprox": lambda x: cp.constraints.PowCone3DApprox(x[0], x[1], x[2], 0.25),
    "PowConeND": lambda x: cp.PowConeND(x[:3], x[5], np.array([0.2, 0.3, 0.5])),
    "RelEntrConeQuad": lambda x: cp.RelEntrConeQuad(x[2], x[1], x[0], 3, 3),
}
TARGET = np.array([-0.5, 0.4, 2, 1, 1.5, 3])


def constraint(name, x):
    if not hasattr(cp.constraints, name.split()[0]):
        pytest.skip("this CVXPY has no such constraint")
    return CONSTRAINTS[name](x)


@pytest.mark.parametrize("name", CONSTRAINTS)
@pytest.mark.parametrize("place", ["listed", "indicator", "partial"])
def test_a_constraint_holds_or_is_refused(name, place):
    x, y, target = cp.Variable(6), cp.Variable(6), cp.Parameter(6, value=TARGET)
    cost = cp.sum_squares(x - target)
    cp.Problem(cp.Minimize(cost), [constraint(name, x)]).solve(cp.CLARABEL)
    right = x.value
    assert not np.allclose(right, TARGET, atol=1e-2)
    inner = cp.Problem(cp.Minimize(0), [constraint(name, y), y == x])
    rule = {
        "listed": constraint(name, x),
        "indicator": indicator([constraint(name, x)]) <= 1,
        "partial": partial_optimize(inner, [y]) <= 1,
    }
    problem = cp.Problem(cp.Minimize(cost), [rule[place]])

    def by_solver():
        data, chain, inverse = problem.get_problem_data(Solver())
        return chain.invert(chain.solve_via_data(problem, data), inverse).primal_vars[x.id]

    for way in by_solver, lambda: Layer(problem, [target], [x])(TARGET)[0]:
        try:
            assert_allclose(way(), right, atol=1e-3)
        except (ValueError, cp.SolverError) as error:
            assert place != "listed" and "CVXPY leaves the constraint" in str(error)


@pytest.mark.parametrize("name", CONSTRAINTS)
def test_a_layer_gives_the_duals_of_every_cone(name):
    x, target = cp.Variable(6), cp.Parameter(6, value=TARGET)
    rule = constraint(name, x)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [rule])
    problem.solve(cp.CLARABEL)
    known = [dual for dual in rule.dual_variables if dual.value is not None]
    for found, dual in zip(Layer(problem, [target], known)(TARGET), known, strict=True):
        assert_allclose(found, np.reshape(dual.value, dual.shape), atol=2e-3)
    for dual in set(rule.dual_variables) - set(known):
        with pytest.raises(ValueError, match="CVXPY gives no dual value"):
            Layer(problem, [target], [dual])


def test_a_finite_set_is_refused_wherever_it_is():
    x, y = cp.Variable(), cp.Variable()
    inner = cp.Problem(cp.Minimize(cp.abs(x - y)), [cp.FiniteSet(y, [0, 1])])
    for term in indicator([cp.FiniteSet(x, [0, 1])]), partial_optimize(inner, [y]):
        problem = cp.Problem(cp.Minimize(cp.abs(x - 0.4) + term))
        with pytest.raises(ValueError, match="FiniteSet"):
            Layer(problem, [], [x])
        with pytest.raises(cp.SolverError, match="FiniteSet"):
            problem.solve(Solver())


def _in_an_atom(x, P):
    return cp.maximum(cp.quad_form(x, P), 0.1), []


def _in_a_perspective(x, P):
    s = cp.Variable(nonneg=True)
    return cp.perspective(cp.sum_squares(P @ x), s), [s == 2]


def _as_an_exponent(x, P):
    return cp.sum_squares(x), [cp.PowCone3D(x[0], 0.1, x[1], P[0, 0] / 10)]


@pytest.mark.parametrize("write", [_in_an_atom, _in_a_perspective, _as_an_exponent])
def test_a_value_that_cvxpy_reads_is_never_kept(write):
    x, P = cp.Variable(2), cp.Parameter((2, 2), "P", np.eye(2), PSD=True)

    def model(P):
        cost, rules = write(x, P)
        return cp.Problem(cp.Minimize(cost - x[0] - 2 * x[1]), rules)

    problem, solver = model(P), Solver()
    with pytest.raises(ValueError, match="needs the value of P|not DPP"):
        Layer(problem, [P], [x])
    assert_allclose(P.value, np.eye(2))
    for P.value in np.eye(2), np.diag([4.0, 9]), np.diag([2.0, 1]):
        right = model(P.value).solve(cp.CLARABEL)
        problem.solve(solver)
        assert problem.solution.opt_val == pytest.approx(right, abs=1e-6)


def test_a_callback_is_a_parameter_like_any_other():
    x, p = cp.Variable(nonneg=True), cp.Parameter(value=3.0)
    square = cp.CallbackParam(lambda: p.value**2, nonneg=True)
    layer = Layer(cp.Problem(cp.Minimize(cp.maximum(x, square) - x / 2 + p)), [p, square], [x])
    assert layer(1.0, 4.0)[0] == pytest.approx(4) and square.value == 9


def test_a_solver_that_is_not_shown_the_problem_says_so(monkeypatch):
    monkeypatch.setattr(internals.Interface, "can_solve", lambda *_: True)
    with pytest.raises(RuntimeError, match="written for CVXPY.*can_solve"):
        cp.Problem(cp.Minimize(cp.square(cp.Variable()))).solve(Solver())


def test_a_problem_that_was_solved_can_be_pickled():
    x, floor = cp.Variable(), cp.Parameter(value=1.0)
    problem = cp.Problem(cp.Minimize(x), [x >= floor])
    problem.solve(Solver())
    twin = pickle.loads(pickle.dumps(problem))
    twin.parameters()[0].value = 2.0
    assert twin.solve(Solver()) == pytest.approx(2)


def test_an_index_may_add_an_axis():
    x, limit = cp.Variable(2), cp.Parameter((2, 2))
    layer = Layer(cp.Problem(cp.Maximize(cp.sum(x)), [x[None] <= limit]), [limit], [x])
    assert_allclose(layer(np.array([[1.0, 5], [3, 2]]))[0], [1, 2], atol=1e-8)


def test_a_sparse_parameter_is_read_in_its_pattern(rng):
    x, A = cp.Variable(3), cp.Parameter((3, 3), sparsity=PATTERN)
    layer = Layer(cp.Problem(cp.Minimize(cp.sum_squares(x)), [A @ x == 1]), [A], [x])
    given = rng.uniform(1, 2, (3, 3))
    right = np.linalg.solve(given * (1 - OFF_PATTERN), np.ones(3))
    assert_allclose(layer(given)[0], right, atol=1e-8)
    assert_allclose(layer(sp.coo_array(given * (1 - OFF_PATTERN)))[0], right, atol=1e-8)
    assert not (jax.grad(lambda A: layer(A)[0].sum())(given) * OFF_PATTERN).any()


def test_the_options_of_moreau():
    x, target = cp.Variable(2), cp.Parameter(2)
    layer = Layer(cp.Problem(cp.Minimize(cp.norm(x - target)), [x >= 0]), [target], [x])
    tuning = {"solver": "ipm", "time_limit": 5.0, "enable_grad": True, "active_set_settings": None}

    def error(**settings):
        options = tuning | {"ipm_settings": {"equilibrate_enable": False, **settings}}
        return layer.solve(np.array([2.0, -1]), solver_args=options)

    assert_allclose(error(tol_feas=1e-9).variables[0], [2, 0], atol=1e-6)
    assert error(tol_gap_rel=1e-2).iterations <= error(tol_gap_rel=1e-10).iterations
    with pytest.raises(ValueError, match="tol_feas must be finite"):
        error(tol_feas=-1)
    with pytest.raises(ValueError, match="diff_method.*`smoothing`"):
        error(diff_method="smoothed")
