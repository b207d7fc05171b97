"""`jaxnt.cvxpy.Solver`, on the cases that CVXPY ships for its own solvers and on a few more."""

import subprocess
import sys

import cvxpy as cp
import jax
import numpy as np
import pytest
from cvxpy.tests import solver_test_helpers as helpers
from numpy.testing import assert_allclose

import jaxnt
from jaxnt.cvxpy import Layer, Solver

SUITES = helpers.StandardTestLPs, helpers.StandardTestSOCPs, helpers.StandardTestSDPs
# Wrappers that test another solver's build, or that bounds are not turned into constraints.
# Their problems are solved below.
UNWRAPPED = "lp_7", "lp_bound_attr"
CASES = [
    pytest.param(getattr(suite, name), id=name)
    for suite in SUITES
    for name in vars(suite)
    if name.startswith("test_") and "_mi_" not in name and name[5:] not in UNWRAPPED
]


@pytest.mark.parametrize("case", CASES)
def test_standard_cases(case):
    case(Solver())


@pytest.mark.parametrize("name", UNWRAPPED)
def test_standard_problems(name):
    case = getattr(helpers, name)()
    case.solve(Solver())
    case.verify_objective(places=4)
    case.check_primal_feasibility(places=4)


@pytest.mark.parametrize("name", ["test_qp_0", "test_qp_parameter_update"])
def test_standard_quadratic_cases(name):
    getattr(helpers.StandardTestQPs, name)(Solver())


@pytest.mark.parametrize("name", ["test_lp_ineq_constraints", "test_lp_eq_constraints", "test_soc"])
def test_standard_infeasible_cases(name):
    getattr(helpers.StandardTestInfeasibleProblems, name)(Solver())


@pytest.mark.parametrize("scale", [1e-3, 1, 1e3, 1e6])
def test_quadratic_objectives_are_accurate_at_any_scale(rng, scale):
    x, target = cp.Variable(6), scale * rng.normal(size=6)
    bound = x >= 0
    cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [bound]).solve(solver=Solver())
    assert_allclose(x.value, np.maximum(target, 0), atol=1e-8 * scale)
    assert_allclose(bound.dual_value, 2 * np.maximum(-target, 0), atol=1e-8 * scale)


@pytest.mark.parametrize("seed", range(20))
def test_random_programs_agree_with_clarabel(seed):
    rng = np.random.default_rng(seed)
    x, inside = cp.Variable(6), rng.normal(size=6)
    E, G, F = (rng.normal(size=(rng.integers(1, 4), 6)) for _ in range(3))
    constraints = [E @ x == E @ inside, G @ x <= G @ inside + 1, cp.norm(x - inside) <= 2]
    cost = rng.normal(size=6) @ x + (cp.quad_form(x, cp.psd_wrap(F.T @ F)) if seed % 2 else 0)
    problem, answers = cp.Problem(cp.Minimize(cost), constraints), []
    for solver in (Solver(), cp.CLARABEL):
        problem.solve(solver=solver)
        answers.append(np.hstack([problem.solution.opt_val, *(c.dual_value for c in constraints)]))
    assert_allclose(*answers, atol=1e-3)
    assert answers[0][0] == pytest.approx(answers[1][0], abs=1e-6)


def test_complex_variables():
    z = cp.Variable(2, complex=True)
    total = cp.sum(z) == 2 + 4j
    cp.Problem(cp.Minimize(cp.norm(z)), [total]).solve(solver=Solver())
    assert_allclose(z.value, [1 + 2j, 1 + 2j], atol=1e-8)
    assert_allclose(total.dual_value, -(1 + 2j) / np.sqrt(10), atol=1e-8)


def test_an_equation_of_symmetric_matrices_has_a_symmetric_multiplier():
    X, C = cp.Variable((2, 2), symmetric=True), np.array([[1.0, 2], [2, 3]])
    equation = cp.Constant(np.eye(2)) == X
    cp.Problem(cp.Minimize(cp.trace(C @ X)), [equation]).solve(solver=Solver())
    assert_allclose(equation.dual_value, C, atol=1e-8)


def test_unbounded_problems_and_infinite_bounds():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Maximize(cp.sum(x)), [x <= [1, np.inf]])
    assert problem.solve(solver=Solver()) == np.inf
    assert problem.status == cp.UNBOUNDED
    assert cp.Problem(cp.Maximize(x[0]), problem.constraints).solve(Solver()) == pytest.approx(1)


def test_options_statistics_and_verbose(capsys):
    problem = helpers.lp_1().prob
    with jax.enable_x64(False):
        problem.solve(solver=Solver())
    stats = problem.solver_stats
    assert stats.solver_name == "JAXNT" and stats.num_iters > 0 and stats.solve_time > 0
    assert stats.extra_stats["status"] is jaxnt.Status.OPTIMAL
    assert stats.extra_stats["error"] <= 1e-8
    assert capsys.readouterr().out == ""
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver=Solver(max_steps=50), max_iters=1, verbose=True)
    assert problem.status == cp.USER_LIMIT
    assert "MAX_STEPS after 1 iterations" in capsys.readouterr().out


def test_refusals_name_the_cause():
    x = cp.Variable()
    with pytest.raises(cp.SolverError, match="mixed-integer"):
        cp.Problem(cp.Minimize(cp.Variable(integer=True))).solve(solver=Solver())
    with pytest.raises(ValueError, match="symmetric"):
        cp.Problem(cp.Minimize(cp.exp(x))).solve(solver=Solver(method=jaxnt.FullNT()))
    with pytest.raises(ValueError, match="unknown solver option 'tolerance'"):
        cp.Problem(cp.Minimize(x), [x >= 0]).solve(solver=Solver(), tolerance=1e-3)


def test_cvxpy_is_optional():
    program = (
        "import sys; sys.modules['cvxpy'] = None; import jaxnt; print('ok'); import jaxnt.cvxpy"
    )
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert run.stdout == "ok\n" and "jaxnt[cvxpy]" in run.stderr


@pytest.mark.parametrize(("shift", "status"), [(0, cp.OPTIMAL), (1e-3, cp.INFEASIBLE)])
def test_dependent_and_ill_conditioned_equalities(rng, shift, status):
    x, inside, c = cp.Variable(6), rng.uniform(size=6), rng.normal(size=6)
    basis = rng.normal(size=(3, 6))
    E = (rng.normal(size=(5, 3)) * [1, 1, 1e-5]) @ basis
    problem, plain = (
        cp.Problem(cp.Minimize(c @ x), [equation, x >= 0, x <= 1])
        for equation in (E @ x == E @ inside + shift, basis @ x == basis @ inside)
    )
    expected = np.inf if shift else plain.solve(solver=cp.CLARABEL)
    assert problem.solve(solver=Solver()) == pytest.approx(expected, abs=1e-6)
    assert problem.status == status


def test_a_large_linear_term_beside_a_square(rng):
    x, c = cp.Variable(6), 1e6 * rng.normal(size=6)
    problem = cp.Problem(cp.Minimize(c @ x + cp.sum_squares(x)))
    problem.solve(solver=Solver())
    assert problem.status == cp.OPTIMAL
    assert_allclose(x.value, -c / 2, rtol=1e-8)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("ineq_form", [False, True])
def test_a_finite_set_is_refused_and_not_relaxed(ineq_form):
    x, most = cp.Variable(), cp.Parameter(value=1.5)
    problem = cp.Problem(cp.Maximize(x), [cp.FiniteSet(x, [0, 1, 2], ineq_form), x <= most])
    with pytest.raises(cp.SolverError, match="mixed-integer"):
        problem.solve(solver=Solver())
    with pytest.raises(ValueError, match="mixed-integer"):
        Layer(problem, [most], [x])
