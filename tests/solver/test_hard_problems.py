"""Scaling, certificates and honest statuses, checked without the solver's own measures."""

import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxnt
from experiments import harness, stress
from experiments.generators import blocks, families, planted
from jaxnt import Status
from jaxnt._methods.loop import Goal
from jaxnt._solver import attempt

from ..problems import MATRIX, MATRIX_ROWS, MIXED, MIXED_ROWS, assert_close, dense, error

seeds, sizes = st.integers(0, 2**32 - 1), st.integers(2, 7)
examples = settings(max_examples=25)


@pytest.mark.thorough
@pytest.mark.parametrize("shape", range(3))
def test_stress(shape, tmp_path):
    config = harness.load(stress.Config, harness.CONFIGS / "small" / "stress.toml")
    results = stress.run(dataclasses.replace(config, shapes=[config.shapes[shape]]), tmp_path)
    for kind, verdicts in results.items():
        assert not verdicts.false_optimal.any() and not verdicts.false_certificate.any(), kind
    assert results["all well-posed"].solved.mean() >= 0.999


@pytest.mark.parametrize(
    "make, field", [(planted.regular, "false_optimal"), (planted.infeasible, "false_certificate")]
)
def test_stress_checks_catch_wrong_answers(make, field, rng):
    problem = make(rng, MATRIX, 16, MATRIX_ROWS)
    found = jaxnt.solve(*problem.data(MATRIX), MATRIX)
    wrong = dataclasses.replace(found, y=-found.y)
    assert getattr(stress.examine(MATRIX, problem, wrong, True), field).all()


def test_certificates_under_jit(rng):
    makers = planted.regular, planted.infeasible, planted.inconsistent, planted.unbounded
    parts = [make(rng, MATRIX, 4, MATRIX_ROWS) for make in makers]
    data = jax.tree.map(lambda *x: np.concatenate(x), *(part.data(MATRIX) for part in parts))
    found = jax.jit(jaxnt.solve)(*data, MATRIX)
    assert found.status.tolist() == [part.status for part in parts for _ in range(4)]
    no_primal, no_dual = blocks.certificate_errors(MATRIX, *data, found)
    assert no_primal[4:12].max() <= 1e-8 and no_dual[12:].max() <= 1e-8
    assert found.primal_objective[4:].tolist() == [np.inf] * 8 + [-np.inf] * 4


@examples
@given(seeds, sizes, st.integers(-8, 8), st.integers(-8, 8))
def test_scaling_c_and_b_scales_the_solution(seed, n, cost, side):
    C, A, b = families.dense(np.random.default_rng(seed), 8, n)
    expected, found = jaxnt.solve(C, A, b), jaxnt.solve(C * 10.0**cost, A, b * 10.0**side)
    assert_close(found.X / 10.0**side, expected.X, 1e-6)
    assert_close(found.primal_objective / 10.0 ** (cost + side), expected.primal_objective, 1e-7)


@examples
@given(seeds, sizes)
def test_optimum_is_invariant_under_congruence_and_mixing_of_rows(seed, n):
    rng = np.random.default_rng(seed)
    C, A, b = families.dense(rng, 8, n)
    G, rows = (np.linalg.qr(rng.normal(size=(n, n)))[0] for _ in range(2))
    G, rows = G * 10 ** rng.uniform(-3, 3, n), rows * 10 ** rng.uniform(-6, 6, (n, 1))
    found = jaxnt.solve(G.T @ C @ G, G.T @ np.tensordot(rows, A, 1) @ G, b @ rows.T)
    assert_close(found.primal_objective, jaxnt.solve(C, A, b).primal_objective, 1e-6)


@examples
@given(seeds, sizes)
def test_only_the_symmetric_part_counts(seed, n):
    rng = np.random.default_rng(seed)
    C, A, b = families.dense(rng, 8, n)
    K = rng.normal(size=A.shape)
    found = jaxnt.solve(C + K[0] - K[0].T, A + K - K.mT, b)
    assert_close(found.X, jaxnt.solve(C, A, b).X, 1e-7)


def test_cost_that_the_constraints_explain_changes_only_y(rng):
    C, A, b = dense(256)
    shift = 30 * rng.normal(size=b.shape)
    expected, found = jaxnt.solve(C, A, b), jaxnt.solve(C + np.tensordot(shift, A, 1), A, b)
    assert_close((found.X, found.y - shift), (expected.X, expected.y), 1e-7)
    assert found.iterations.mean() <= expected.iterations.mean() + 0.5


def test_method_goes_on_where_an_early_polish_fails(monkeypatch):
    data = dense(256)
    expected = jaxnt.solve(*data)
    # After one iteration, the polish is of no use.
    monkeypatch.setattr(attempt, "_HANDOVER", Goal(1e9, 1e9))
    # A program that is already compiled would not see the patch.
    with jaxnt.execution("numpy"):
        found = jaxnt.solve(*data)
    assert (found.status == Status.OPTIMAL).all() and error(data, found).max() <= 1e-11
    assert 1 < found.iterations.mean() - expected.iterations.mean() < 4
    assert_close(found.X, expected.X, 1e-8)


def test_zero_cost_and_zero_right_side(rng):
    problem = planted.regular(rng, MIXED, 16, MIXED_ROWS)
    for zeroed in (problem._replace(c=0 * problem.c), problem._replace(b=0 * problem.b)):
        found = jaxnt.solve(*zeroed.data(MIXED), MIXED, throw=True)
        assert blocks.optimality_error(MIXED, *zeroed.data(MIXED), found).max() <= 1e-8
        assert abs(found.primal_objective).max() <= 1e-8


def test_unreachable_tolerance_gives_the_best_iterate_and_its_true_error():
    data = dense()
    solution = jaxnt.solve(*data, tol=1e-18)
    assert (solution.status == Status.INACCURATE).all()
    assert solution.error.max() < 1e-12 and error(data, solution).max() < 1e-12


def test_step_limit_and_history():
    data = dense()
    solution = jaxnt.solve(*data, max_steps=2, history=True)
    assert (solution.status == Status.MAX_STEPS).all() and (solution.iterations == 2).all()
    np.testing.assert_allclose(solution.error, error(data, solution), rtol=1e-9)
    assert solution.history.mu.shape == (16, 2) and (np.diff(solution.history.mu) < 0).all()


def test_ill_posed_problems_are_not_given_wrong_answers():
    def entries(*terms):
        M = np.zeros((4, 4))
        for i, j, value in terms:
            M[i, j] = value
        return (M + M.T) / 2

    corner, zero = entries((0, 0, 1)), entries()
    # The infimum 0 is not attained; a duality gap of 1; infeasible, but only just.
    C = np.array([corner, entries((1, 1, 1)), zero])
    A = np.array(
        [
            [entries((0, 1, 1)), zero],
            [corner, entries((1, 1, 1), (0, 2, 2))],
            [corner, entries((0, 1, 1))],
        ]
    )
    b = np.array([[1.0, 0], [0, 1], [0, 1]])
    data = C, A, b
    solution = jaxnt.solve(*data)
    optimal = np.asarray(solution.status == Status.OPTIMAL)
    assert (error(data, solution)[optimal] <= 1e-8).all()
    assert abs(solution.primal_objective[0]) <= 1e-6
    assert solution.status[1] not in (Status.PRIMAL_INFEASIBLE, Status.DUAL_INFEASIBLE)
    assert not optimal[2]


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("where", range(3))
def test_invalid_number_spoils_only_its_own_problem(where, value, rng):
    (C,), (A,), b = planted.regular(rng, MATRIX, 16, MATRIX_ROWS).data(MATRIX)
    (C, A, b)[where][5, -1] = value
    solution = jaxnt.solve(C, A, b)
    assert solution.status.tolist() == [Status.INVALID_INPUT * (i == 5) for i in range(16)]
    assert np.isfinite(solution.X).all() and np.isnan(solution.primal_objective[5])


@pytest.mark.parametrize("factor", [1e-200, 1e-100, 1e100, 1e200])
def test_constraints_of_extreme_size_get_no_false_answer(factor):
    C, A, b = dense()
    solution = jaxnt.solve(C, factor * A, factor * b)
    if 1e-140 < factor < 1e140:
        assert_close(solution.X, jaxnt.solve(C, A, b).X, 1e-7)
    else:
        assert (solution.status == Status.INVALID_INPUT).all()
