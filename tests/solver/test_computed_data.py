"""Data as users compute it: rounding for zeros, tiny units, and variables that nothing holds."""

import warnings

import jax
import numpy as np
import pytest

import jaxnt
from experiments import stress
from experiments.generators import computed
from jaxnt import Free, Nonnegative, Status

from ..problems import MATRIX, MATRIX_ROWS

DTYPES = [np.float64, np.float32]


def half_turn():
    """Rows that say X is unchanged by a half turn. Row 2 is only the rounding of sin π."""
    c, s = np.cos(np.pi), np.sin(np.pi)
    R, entries = np.array([[c, -s], [s, c]]), np.eye(4).reshape(4, 2, 2)[[1]]
    return np.r_[[np.eye(2), np.diag([1.0, -1])], R.T @ entries @ R - entries], np.eye(3)[0]


def test_a_row_of_rounding_gets_a_warning_that_names_it():
    A, b = half_turn()
    for rows in (A, np.stack([A, A])):
        with pytest.warns(UserWarning, match="Constraint 2 of A .* rounding.* to zero") as said:
            jaxnt.solve(np.eye(2), rows, b)
        assert [warning.filename for warning in said] == [__file__]
    with pytest.warns(UserWarning, match="Constraint 2 of A"):
        jax.eval_shape(lambda b: jaxnt.solve(np.eye(2), A, b).X, b)
    with pytest.warns(UserWarning, match="Variable 2 of F"):
        jaxnt.solve_lmi(b, np.eye(2), A)


@pytest.mark.parametrize("dtype", DTYPES)
def test_an_lmi_s_constraint_of_rounding_gets_a_warning(dtype):
    F = np.array([[1, -1, np.finfo(dtype).eps]], dtype)
    with pytest.warns(UserWarning, match=r"constraint in entry 2 of F\[0\] .* rounding"):
        jaxnt.solve_lmi(np.ones(1, dtype), [np.array([1, 1, 0], dtype)], [F], [Nonnegative(3)])


@pytest.mark.parametrize("unit, side", [(1e-9, 0.0), (1e-30, 0.0), (0.0, 0.0), (1e-16, 1.0)])
def test_rows_that_are_not_ambiguous_get_no_warning(unit, side):
    A = np.stack([np.eye(2), unit * np.diag([1.0, -1])])
    with warnings.catch_warnings(action="error"):
        found = jaxnt.solve(np.diag([1.0, 2]), A, np.array([1, side]), sense=["==", "<="])
    assert found.status == Status.OPTIMAL
    assert abs(found.primal_objective - (1.5 if unit and not side else 1)) <= 1e-8


@pytest.mark.parametrize("dtype", DTYPES)
def test_noise_beside_its_own_row_counts_as_zero(dtype, rng):
    # If the noise counted, the first row would hold the other three variables too.
    A = np.array([[1, 0, 0, 0], [0, 1, 1, 1]]) + np.finfo(dtype).eps * rng.normal(size=(32, 2, 4))
    c, b = rng.normal(size=(32, 4)).astype(dtype), np.array([0, 1], dtype)
    found = jaxnt.solve(c, A.astype(dtype), b, Nonnegative(4))
    assert (found.status == Status.OPTIMAL).all()
    assert abs(found.primal_objective - c[:, 1:].min(1)).max() <= 1e-5


@pytest.mark.filterwarnings("error")
def test_a_small_coefficient_that_matters_is_kept_in_float32():
    # Minimise 1e7 z subject to x = 1 and x ≤ 1e7 z.
    data = [0, 1e7], [[1, 0], [1, -1e7]], [1, 0]
    found = jaxnt.solve(*map(np.float32, data), Nonnegative(2), sense=["==", "<="])
    assert found.status == Status.OPTIMAL and abs(found.primal_objective - 1) <= 1e-5


@pytest.mark.filterwarnings("ignore:.*probably rounding")
@pytest.mark.parametrize("dtype", DTYPES)
def test_an_inequality_in_tiny_units_binds_and_has_its_gradient(dtype, rng):
    # The least eigenvalue of a diagonal C, with at most a share t in its own direction.
    units, t = 10.0 ** -np.arange(3, 27, 3), rng.uniform(0.2, 0.8, 8)
    A = np.stack(np.broadcast_arrays(np.eye(2), units[:, None, None] * np.diag([1, 0])), 1)
    C, A, b = (v.astype(dtype) for v in (np.diag([1.0, 3]), A, np.c_[np.ones(8), units * t]))
    X, pull = jax.vjp(lambda b: jaxnt.solve(C, A, b, sense=["==", "<="]).X[:, 0, 0], b)
    assert abs(X - t).max() <= 1e-6
    assert abs(pull(np.ones(8, dtype))[0][:, 1] * units - 1).max() <= 1e-4


@pytest.mark.parametrize("kind", stress.COMPUTED)
def test_no_claim_is_false(kind, rng):
    solved, *false = stress.examine_computed(kind, rng, MATRIX, 12, MATRIX_ROWS)
    assert not np.any(false) and (solved.all() or not stress.COMPUTED[kind][1])


def test_a_missed_row_is_seen_beside_a_huge_one(rng):
    cones, problem = computed.adrift(rng, MATRIX, 4, MATRIX_ROWS)
    x = np.zeros_like(problem.c)
    x[:, -7] = problem.b[:, -4]
    assert computed.worst_row(cones, problem, problem._replace(c=x).data(cones)[0]).min() > 1e-3


def test_values_that_nothing_holds_stay_near_when_another_is_far(rng):
    # Only differences of the first three count. The first lies between 0 and the fourth.
    G = rng.normal(size=(8, 8, 3))
    G, h, F = G - G.mean(-1, keepdims=True), rng.uniform(1, 2, (8, 8)), np.zeros((8, 4, 11))
    F[:, :3, :8], F[:, 3, 8:10], F[:, 0, 9:] = G.mT, [-1, 1], [-1, 1]
    c = np.c_[np.vecmat(rng.random((8, 8)), G), -np.ones(8)]
    found = jaxnt.solve_lmi(c, np.c_[h, np.tile([1e15, 0, 0], (8, 1))], F, Nonnegative(11))
    assert (found.status == Status.OPTIMAL).all()
    assert (h + np.matvec(G, found.x[:, :3])).min() >= -1e-8 and abs(found.x[:, :3]).max() < 1e6


def test_the_rounding_of_a_size_that_the_data_forces_is_forgiven(rng):
    A, steps = np.array([[1.0, 0, 0], [0.3, -0.3, 0], [0, 0.7, -0.7]]), rng.random((8, 2))
    found = jaxnt.solve(np.ones(3), A, np.c_[np.full(8, 1e13), steps], Free(3))
    assert (found.status == Status.OPTIMAL).all() and abs(found.X / 1e13 - 1).max() <= 1e-12
