"""The stress experiment for gradients: its references, its verdicts, and its result."""

import dataclasses

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

from experiments import harness
from experiments.generators import blocks
from experiments.stress_gradients import (
    conic,
    control,
    extended,
    geometry,
    layers,
    qcqp,
    suite,
)
from experiments.stress_gradients.cases import Case, relative_error
from experiments.stress_gradients.conditions import Data
from jaxnt import PSD, Free, Hermitian, Nonnegative, SecondOrder, Status

SMALL = harness.load(suite.Config, harness.CONFIGS / "small" / "stress_gradients.toml")
CONES = [PSD(3), Hermitian(2), SecondOrder(3), Nonnegative(2), Free(1)]
TIGHT = {"solver": cp.CLARABEL, "tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def check_by_differences(case, loss, directions, step, rtol, atol=0):
    """Along each direction in turn, for each problem. `loss` takes its weights, then its data."""
    assert case.has_derivative.all()
    for i in range(len(case.has_derivative)):
        for part, direction in enumerate(directions):

            def moved(t, i=i, part=part, direction=direction):
                data = [v[i] for v in case.data]
                data[part] = data[part] + t * direction
                return loss([w[i] for w in case.weights], *data)

            gradient = case.reference[part][i]
            size = np.linalg.norm(gradient) * np.linalg.norm(direction)
            difference = (moved(step) - moved(-step)) / (2 * step)
            assert abs(difference - np.vdot(gradient, direction).real) <= rtol * size + atol


def symmetric(rng, n):
    return blocks.gaussian(rng, [PSD(n)])[0]


def test_elimination_is_more_accurate_than_float64():
    matrix = scipy.linalg.invpascal(12).astype(float)[None, ::-1]
    assert abs(extended.solve(matrix, matrix.sum(-1)) - 1).max() < 1e-7


def central_point(weights, c, a, b, mu):
    """The loss at the maximum of bᵀy + μ log det S, on a PSD block. Newton's steps refine it."""
    C, A, y = c.reshape(3, 3), a.reshape(-1, 3, 3), cp.Variable(len(b))
    cp.Problem(cp.Maximize(b @ y + mu * cp.log_det(C - cp.reshape(y @ a, (3, 3), "C")))).solve(
        **TIGHT
    )
    y = y.value
    for _ in range(5):
        inverse = np.linalg.inv(C - np.tensordot(y, A, 1))
        hessian = mu * (inverse @ A @ inverse).reshape(len(b), -1) @ a.T
        y = y + np.linalg.solve(hessian, b - mu * a @ inverse.ravel())
    return mu * weights[0] @ inverse.ravel() + weights[1] @ y


def test_the_smoothed_reference_matches_finite_differences(rng):
    case = conic.planted(rng, 32, [PSD(3)], 3, smoothed=True)
    wide = case.data[3] > 1e-2
    parts = {key: [v[wide] for v in getattr(case, key)] for key in ("data", "weights", "reference")}
    case = case._replace(**parts, has_derivative=case.has_derivative[wide])
    rows = np.array([symmetric(rng, 3).ravel() for _ in range(4)])
    assert wide.any()
    check_by_differences(case, central_point, [rows[0], rows[1:], np.ones(3), 1], 1e-6, 1e-5)


@pytest.mark.parametrize("cones, m", [(CONES, 7), ([PSD(5)], 6)])
def test_planted_references_obey_the_problem_s_symmetries(cones, m, rng):
    """Adding rows to C moves only y, and mixing the rows changes nothing but y."""
    case = conic.planted(rng, 16, cones, m, rows=conic.nearly_dependent_rows)
    (_, a, b), (dc, da, db) = case.data, case.reference
    size = np.linalg.norm(db, axis=1) + np.linalg.norm(dc, axis=1)
    assert case.has_derivative.all()
    assert (abs(np.matvec(a, dc)).max(1) <= 1e-12 * size).all()
    assert (abs(da @ a.mT + db[..., None] * b[:, None]).max((1, 2)) <= 1e-10 * size).all()


def test_one_lucky_draw_of_the_last_bits_does_not_make_a_gradient_determined(rng):
    """The gradient of A⁻¹b moves by about a rounding over A's least singular value."""
    least, one = np.repeat([1e-9, 1e-13], 500), np.ones((1000, 4))
    U, V = np.linalg.qr(rng.normal(size=(2, 1000, 4, 4)))[0]
    a = U * np.c_[one[:, 1:], least][:, None] @ V
    data, weights = Data(0 * one, a, a.sum(-1), 0 * least, 0 * a), (V[:, 3], 0 * one)
    _, determined = conic.reference_near(rng, [Nonnegative(4)], data, one, 0 * one, weights)
    assert determined[:500].all() and determined[500:].mean() < 0.01


def test_the_quadratic_reference_matches_finite_differences(rng, monkeypatch):
    monkeypatch.setattr(conic, "_QP_CONES", (Nonnegative(4), Free(1)))
    monkeypatch.setattr(conic, "_QP_VARIABLES", 3)
    case = conic.quadratic(rng, 8)
    units = case.compared([np.ones_like(part) for part in case.data])
    natural = [part / unit for part, unit in zip(case.data, units, strict=True)]
    case = case._replace(data=natural, weights=[case.weights[0] * units[0][:, :1]])

    def loss(weights, f0, f, c, P):
        """Clarabel finds the active rows, and a linear solve the digits."""
        x = cp.Variable(3)
        slack, objective = f0 + x @ f, c @ x + cp.quad_form(x, cp.psd_wrap(P)) / 2
        cp.Problem(cp.Minimize(objective), [slack[:4] >= 0, slack[4] == 0]).solve(**TIGHT)
        active = abs(slack.value) < 1e-6
        K = np.block([[P, f[:, active]], [f[:, active].T, np.zeros(2 * [active.sum()])]])
        return weights[0] @ np.linalg.solve(K, -np.r_[c, f0[active]])[:3]

    directions = [*(rng.normal(size=v.shape[1:]) for v in natural[:3]), symmetric(rng, 3)]
    check_by_differences(case, loss, directions, 1e-9, 1e-4, atol=1e-4)


def test_the_h_infinity_reference_matches_a_search_of_the_response(rng):
    def norm(_, A, B, C):
        def height(t, pole):
            w = pole.imag + t * pole.real
            return -abs(C @ np.linalg.solve(1j * w * np.eye(4) - A, B)).item()

        search = {"bounds": (-3, 3), "options": {"xatol": 1e-9}}
        poles = np.linalg.eigvals(A)
        return -min(scipy.optimize.minimize_scalar(height, args=(p,), **search).fun for p in poles)

    case = control.h_infinity(rng, 4)
    check_by_differences(case, norm, [rng.normal(size=v.shape[1:]) for v in case.data], 1e-7, 1e-5)


def test_the_regulator_s_reference_matches_scipy(rng):
    def loss(weights, A, B, Q):
        return np.vdot(weights[0], scipy.linalg.solve_continuous_are(A, B, Q, np.eye(1)))

    directions = [rng.normal(size=(4, 4)), rng.normal(size=(4, 1)), symmetric(rng, 4)]
    check_by_differences(control.regulator(rng, 4), loss, directions, 1e-6, 1e-3)


def test_the_diamond_norm_s_reference_matches_clarabel(rng):
    case, (problem, J, _) = layers.diamond_norm(rng, 4), layers.diamond_problem()

    def norm(_, choi):
        J.value = choi
        return problem.solve(**TIGHT)

    case = case._replace(data=[case.data[0] / abs(case.data[0]).max((1, 2), keepdims=True)])
    check_by_differences(case, norm, blocks.gaussian(rng, [Hermitian(4)]), 1e-5, 1e-3)


def test_a_rotation_s_reference_matches_the_closed_form_and_a_saddle_is_not_tight(rng):
    """With this cost the minimum is t = 0 and the rotation nearest to M."""
    manifold, M, W = geometry._poses(), rng.normal(size=(1, 9)), symmetric(rng, 13)[None]

    def cost(M):
        C = np.eye(13)[None].copy()
        C[:, 0, 1:10] = C[:, 1:10, 0] = -M
        return C

    def nearest(M):
        return manifold.project(np.pad(M, [(0, 0), (1, 3)]))

    x = qcqp.descend(manifold, cost(M), rng.normal(size=(1, 13)))
    x, gradient, converged = qcqp.differentiate(manifold, cost(M), x, W)
    np.testing.assert_allclose(x, nearest(M), atol=1e-12)
    assert converged.all() and qcqp.is_tight(manifold, cost(M), x).all()
    assert not qcqp.is_tight(manifold, cost(M), nearest(-M)).any()

    step = 1e-6 * rng.normal(size=9)
    high, low = (np.vdot(v, np.matvec(W, v)) for v in (nearest(M + step), nearest(M - step)))
    np.testing.assert_allclose(high - low, np.vdot(gradient, cost(M + step) - cost(M - step)), 1e-6)


def test_a_wrong_part_is_not_hidden_by_a_larger_one():
    right = [np.full((2, 3), 100.0), np.array([[1.0], [0.0]])]
    error = relative_error([right[0], right[1] + 0.01], right)
    assert (error > suite.WRONG).all() and not relative_error(right, right).any()


def test_each_problem_is_counted_in_its_own_column():
    status = np.array([0, 0, 0, 0, 0, Status.INACCURATE, 0, 0, 0])
    errors = np.array([1e-4, 1e-4, 2e-3, 2e-3, np.nan, np.nan, 1, 1e5, np.nan])
    residual = np.array([1e-7, 2e-6, 2e-6, 1e-7, np.inf, np.inf, 0, 0, 0])
    case = Case(None, [], [], [np.ones((9, 1))], np.arange(9) < 6, bound=10)
    verdicts = suite.judge(case, status, [1 + errors[:, None]], residual)
    assert verdicts.counts() == {
        "problems": 6,
        "right": 2,
        "not solved": 1,
        "NaN": 1,
        "wrong": 2,
        "wrong and unflagged": 1,
        "flagged needlessly": 1,
        "left out": 3,
        "of which huge or NaN": 2,
    }
    assert verdicts.row()["NaN"] == "16.667%"


def test_the_full_run_lists_every_kind():
    full = harness.load(suite.Config, harness.CONFIGS / "stress_gradients.toml")
    assert full.kinds == [*suite.PLANTED, *suite.MODELS]
    assert full.batch * (len(full.shapes) * len(suite.PLANTED) + len(suite.MODELS)) > 50_000


@pytest.mark.parametrize("key, value", [("kinds", ["spread"]), ("kinds", []), ("shapes", [])])
def test_a_value_out_of_range_is_an_error_that_names_its_key(key, value, tmp_path):
    with pytest.raises(harness.ConfigError, match=key):
        suite.run(dataclasses.replace(SMALL, **{key: value}), tmp_path)


@pytest.mark.slow
def test_no_gradient_of_the_small_run_is_wrong_in_silence(tmp_path):
    found = suite.run(SMALL, tmp_path)["all"].counts()
    assert found["wrong"] == found["of which huge or NaN"] == 0
    assert found["NaN"] <= 0.002 * found["problems"]
    assert found["flagged needlessly"] <= 0.02 * found["problems"]
    assert found["left out"] <= 0.03 * found["problems"]
