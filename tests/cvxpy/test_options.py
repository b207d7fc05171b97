"""Other solvers' options, warm starts, stored layers, diagnostics, and oversized models."""

import copy
import io
import pickle
import subprocess
import sys
import warnings

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from jaxnt import Status
from jaxnt.cvxpy import Layer, LayerSolution, Solver
from jaxnt.cvxpy._reading.options import for_precision, solve_options

SINGLE, DOUBLE = np.dtype(np.float32), np.dtype(np.float64)


@pytest.fixture(scope="module")
def least():
    """The least eigenvalue of W, and the projector on its eigenvector."""
    X, W = cp.Variable((3, 3), PSD=True), cp.Parameter((3, 3), symmetric=True)
    return Layer(cp.Problem(cp.Minimize(cp.trace(W @ X)), [cp.trace(X) == 1]), [W], [X])


W = np.array([[[2.0, 1, 0], [1, 3, 1], [0, 1, 5]], [[1, 0, 2], [0, 4, 1], [2, 1, 0]]])


def projector(W):
    vector = jnp.linalg.eigh(W)[1][..., :1]
    return vector @ vector.mT


@pytest.mark.parametrize(
    ("given", "dtype", "tol"),
    [
        ({"eps": 1e-8}, SINGLE, 1e-5),
        ({"eps": 1e-3}, SINGLE, 1e-3),
        ({"tol": 1e-8}, SINGLE, 1e-8),
        ({"eps": 1e-16}, DOUBLE, 1e-11),
        ({"eps_abs": 1e-7, "eps_rel": 0, "eps_infeas": 1e-12}, DOUBLE, 1e-7),
        ({"tol_gap_abs": 1e-6, "tol_gap_rel": 1e-7, "tol_feas": 1e-9}, DOUBLE, 1e-9),
        ({"abstol": 1e-6, "reltol": np.float64(1e-5), "feastol": 1e-4}, DOUBLE, 1e-6),
    ],
)
def test_tolerances_under_other_names(given, dtype, tol):
    for defaults in ({"tol": 0.5}, {"eps": 0.5}):
        assert for_precision(solve_options(given, defaults), dtype) == {"tol": tol}


def test_bad_tolerances_are_refused():
    with pytest.raises(ValueError, match="tol is given twice"):
        Solver(tol=1e-6, eps_abs=1e-6)
    with pytest.raises(ValueError, match="reltol must be finite and not negative"):
        Solver(reltol=-1)
    with pytest.raises(TypeError, match="eps must be a number"):
        Solver(eps="small")


def test_a_warm_start_saves_iterations(least):
    cold, moved = least.solve(W), W + 1e-4 * np.eye(3)[::-1]
    warm = least.solve(moved, warm_start=pickle.loads(pickle.dumps(cold)))
    assert_allclose(warm.variables[0], projector(moved), atol=1e-9)
    assert (warm.iterations < cold.iterations).all() and isinstance(warm, LayerSolution)
    # A warm result is still one after it has been through a transformation.
    again = least.solve(moved, warm_start=jax.jit(lambda x: x)(warm))
    assert (again.iterations < cold.iterations).all()

    def step(earlier, W):
        return least.solve(W, warm_start=earlier), None

    first = least.solve(W, warm_start=True)
    last = jax.eval_shape(lambda: jax.lax.scan(step, first, jnp.stack([W, moved]))[0])
    assert last.restart.point.X[0].shape == W.shape


def test_a_result_has_only_its_fields_as_leaves(least):
    found, file = least.solve(W), io.BytesIO()
    fields = found.variables, found.objective, found.error, found.status, found.iterations
    eqx.tree_serialise_leaves(file, fields)
    file.seek(0)
    loaded = eqx.tree_deserialise_leaves(file, least.solve(-W))
    assert eqx.tree_equal(loaded, found)
    assert_allclose(least.solve(W, warm_start=loaded).objective, found.objective)
    with pytest.raises(ValueError, match="another layer"):
        least.solve(W, warm_start=eqx.tree_at(lambda s: s.variables, found, ()))
    with pytest.raises(TypeError, match="must be a LayerSolution"):
        least.solve(W, warm_start=found.variables)


@pytest.mark.thorough
def test_a_layer_can_be_copied_and_sent_to_another_process(least):
    expected = least(jnp.asarray(W))[0]
    assert_allclose(copy.deepcopy(least)(W)[0], expected, atol=1e-12)
    program = (
        "import jax, pickle, sys; layer, W = pickle.load(sys.stdin.buffer);"
        "print(layer, jax.eval_shape(layer, W)[0].shape)"
    )
    data = pickle.dumps((least, W))
    run = subprocess.run([sys.executable, "-c", program], input=data, capture_output=True)
    assert run.stdout.decode().strip() == f"{least} (2, 3, 3)", run.stderr


def test_the_residual_flags_a_solution_without_a_derivative(least):
    tied = np.diag([1.0, 1, 2])
    residual = least.derivative_residual(np.stack([W[0], tied]))
    assert residual[0] < 1e-9 and residual[1] > 1e-6
    assert least.derivative_residual(np.stack([W[0], np.nan * tied]))[1] == np.inf


@pytest.mark.thorough
def test_the_objective_has_the_derivatives_of_the_optimal_value(least):
    def value(W):
        return least.solve(W).objective.sum()

    direction = np.cos(W)
    found = jax.jvp(jax.grad(value), (W,), (direction,))
    assert_allclose(found, jax.jvp(projector, (W,), (direction,)), atol=1e-8)
    # Along the identity the value has a derivative, though X has none at a double eigenvalue.
    gradient = jax.grad(value)(np.stack([np.diag([1.0, 1, 2]), np.eye(3)]))
    assert_allclose(np.trace(gradient, axis1=1, axis2=2), 1, atol=1e-9)


def test_a_smoothed_objective_feels_the_solution_move(least):
    def value(W):
        found = least.solve(W, solver_args={"smoothing": 0.1})
        return found.objective.sum(), found.status

    (_, status), gradient = jax.value_and_grad(value, has_aux=True)(W)
    step = 1e-5 * np.cos(W)
    assert (status == Status.OPTIMAL).all()
    assert (gradient * step).sum() == pytest.approx((value(W + step)[0] - value(W - step)[0]) / 2)


def fit(variables, terms=3):
    x = cp.Variable(variables)
    M = sp.random_array((2 * variables, variables), density=terms / variables, rng=0)
    return cp.Problem(cp.Minimize(cp.norm1(M @ x - 1))), [], [x]


def test_a_large_model_is_refused_with_its_size():
    cause = "90,000 variables .* too large.* the limit is .* Clarabel"
    with pytest.raises(cp.SolverError, match=cause):
        fit(30_000)[0].solve(solver=Solver())
    with pytest.raises(ValueError, match=cause):
        Layer(*fit(30_000))


def test_long_work_is_announced_first():
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*minutes")
        with pytest.raises(UserWarning, match="7,500 variables"):
            fit(2_500, 30)[0].solve(solver=Solver())
        assert "Nonnegative(160)" in repr(Layer(*fit(40)))


def test_many_rows_alone_are_not_too_large(rng):
    x, M, t = cp.Variable(3), rng.normal(size=(50_000, 3)), rng.normal(size=50_000)
    cp.Problem(cp.Minimize(cp.sum_squares(1e3 * M @ x - t))).solve(solver=Solver())
    assert_allclose(x.value, np.linalg.lstsq(1e3 * M, t)[0], rtol=1e-8)


def test_a_change_in_cvxpy_is_named(monkeypatch):
    from cvxpy.reductions.dcp2cone.cone_matrix_stuffing import ParamConeProg

    owner = next(kind for kind in ParamConeProg.__mro__ if "split_solution" in vars(kind))
    monkeypatch.delattr(owner, "split_solution")
    with pytest.raises(RuntimeError, match="written for CVXPY 1.9.*split_solution"):
        Layer(*fit(5))


def test_a_backend_without_matrices_is_refused():
    with pytest.raises(ValueError, match="canon_backend cannot be DIFFENGINE"):
        Layer(*fit(5), canon_backend="DIFFENGINE")


def test_equal_solvers_share_cvxpys_reductions():
    x, floor = cp.Variable(), cp.Parameter(value=1.0)
    problem = cp.Problem(cp.Minimize(x), [x >= floor])
    solvers = Solver(tol=1e-7), Solver(tol=1e-7), Solver(tol=1e-6)
    first, same, other = (problem.get_problem_data(solver)[1] for solver in solvers)
    assert first is same and first is not other and len(set(solvers)) == 2


def test_the_options_of_cvxpylayers(least):
    tuning = {"alpha": 1.5, "scale": 0.1, "normalize": True, "device": "cpu", "time_limit_secs": 9}
    assert_allclose(least(W, solver_args=tuning, warm_start=True)[0], projector(W), atol=1e-9)
    broken = W * [[[1]], [[np.nan]]]
    (X,) = least(broken, solver_args={"raise_on_error": False})
    assert_allclose(X, [projector(W[0]), broken[1]], atol=1e-9)
    with pytest.raises(RuntimeError, match="INVALID_INPUT"):
        least(broken, solver_args={"raise_on_error": True})
