"""Bounds far from the rest of a problem change nothing, and hide nothing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnt
from jaxnt import PSD, Nonnegative, Status

from ..problems import assert_close, eigenvector, least_projector

FAR = np.array([1e2, 1e5, 1e8, 1e11, 1e16, 1e25, 1e100, np.inf])
CONES = [PSD(2), Nonnegative(6)]


def box(c, rows, sides, lower, upper, matrix=1.0):
    """Minimise cᵀx for x in a box, with `rows` x ≥ `sides` and x₀² ≤ `matrix`²."""
    sides, lower, upper = (v + np.zeros((len(FAR), 2)) for v in (sides, lower, upper))
    F0 = [
        np.multiply.outer(matrix + np.zeros(len(FAR)), np.eye(2)),
        jnp.hstack([-sides, -lower, upper]),
    ]
    F = [
        np.array([1 - np.eye(2), np.zeros((2, 2))]),
        np.c_[np.transpose(rows), np.eye(2), -np.eye(2)],
    ]
    return jaxnt.solve_lmi(c, F0, F, CONES)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_idle_box_and_its_gradient(unit):
    far = FAR[:, None] * unit

    def corner(sides, upper):
        return box([3.0, 4], [[2, 1], [1, 3]], sides, -far, upper, 10 * unit)

    sides, upper = unit * np.array([4.0, 7]), far * np.ones(2)
    found = corner(sides, upper)
    assert (found.status == Status.OPTIMAL).all()
    assert_close(found.x / unit, np.tile([1.0, 2], (len(FAR), 1)), 1e-9)
    gradients = jax.grad(lambda *v: corner(*v).x[:, 0].mean(), (0, 1))(sides, upper)
    assert_close(gradients, (np.array([0.6, -0.2]), np.zeros_like(upper)), 1e-9)


def test_idle_matrix_bound():
    found = box([3.0, 4], [[2, 1], [1, 3]], [4, 7], -9, 9, np.minimum(FAR, 1e120))
    assert (found.status == Status.OPTIMAL).all()
    assert_close(found.x, np.tile([1.0, 2], (len(FAR), 1)), 1e-9)


@pytest.mark.parametrize("gap", [1e-5, 1e-2, 1])
def test_contradiction_in_a_wide_box(gap):
    far = FAR[:, None]
    found = box([1.0, 0], [[1, 1], [-1, -1]], [gap, 0], -far, far, np.minimum(FAR, 1e120))
    assert (found.status == Status.PRIMAL_INFEASIBLE).all()


def test_far_bound_that_is_active():
    found = box([1.0, -1], [[1, 0], [0, 1]], [0.5, 0], -FAR[:, None], FAR[:, None])
    solved = found.status == Status.OPTIMAL
    # Further out, x₀ is below the objective's rounding, and the solve may fail.
    assert solved[FAR <= 1e11].all() and found.status[-1] == Status.DUAL_INFEASIBLE
    np.testing.assert_allclose(found.x[solved, 1], FAR[solved], 1e-8)
    np.testing.assert_allclose(found.x[solved, 0], 0.5, 1e-8)


@pytest.mark.parametrize("lower, upper", [(np.inf, 1), (0, -np.inf), (np.nan, np.inf)])
def test_other_infinities_are_invalid(lower, upper):
    found = box([3.0, 4], [[2, 1], [1, 3]], [4, 7], lower, upper)
    assert (found.status == Status.INVALID_INPUT).all()


def bounded_eigenvector(C, least, most):
    """The least eigenvector's problem, with `least` ≤ X₀₀ and X₀₁ ≤ `most`."""
    unit = np.eye(3)
    A = np.array([unit, np.outer(unit[0], unit[0]), np.outer(unit[0], unit[1])])
    b = np.stack(np.broadcast_arrays(1.0, least, most), -1)
    return (C, A, b), {"sense": ["==", ">=", "<="]}


def test_idle_inequalities_and_the_gradient(rng):
    C, weights = eigenvector(len(FAR), n=3)[0], rng.normal(size=(3, 3))
    (_, A, b), options = bounded_eigenvector(C, -FAR[::-1], FAR)
    found = jaxnt.solve(C, A, b, **options, throw=True)
    assert_close((found.X, found.y[:, 1:]), (least_projector(C), np.zeros((len(FAR), 2))), 1e-9)
    dC, db = jax.grad(lambda C, b: (jaxnt.solve(C, A, b, **options).X * weights).sum(), (0, 1))(
        C, b
    )
    assert_close(dC, jax.grad(lambda C: (least_projector(C) * weights).sum())(C), 1e-8)
    assert abs(db[:, 1:]).max() <= 1e-15 and db[0, 1] == db[-1, 2] == 0
    assert jaxnt.derivative_residual(found, C, A, b, **options).max() <= 1e-10


def test_a_huge_side_does_not_hide_a_contradiction():
    data, options = bounded_eigenvector(eigenvector(len(FAR), n=3)[0], 1.0001, FAR)
    assert (jaxnt.solve(*data, **options).status == Status.PRIMAL_INFEASIBLE).all()


TINY = 10.0 ** np.arange(-27, 0, 3)


def test_an_inequality_in_tiny_units_stops_a_ray():
    C = eigenvector(1, n=3)[0][0] - 5 * np.eye(3)
    A = TINY[:, None, None, None] * np.eye(3)
    found = jaxnt.solve(C, A, TINY[:, None], sense="<=")
    solved = found.status == Status.OPTIMAL
    assert np.isin(found.status[~solved], [Status.INACCURATE, Status.NUMERICAL_ERROR]).all()
    assert solved[-1] and np.allclose(found.X[solved], least_projector(C), atol=1e-8)


def test_a_block_in_tiny_units_stops_a_ray():
    # x ≥ 0, and in tiny units x₀ + x₁ ≤ 1.
    F0 = [np.zeros((2, 2)), TINY[:, None, None] * np.eye(2)]
    F = [np.eye(2)[:, None] * np.eye(2), -F0[1][:, None] * np.ones((2, 1, 1))]
    found = jaxnt.solve_lmi([-1.0, -1.5], F0, F, [PSD(2), PSD(2)])
    solved = found.status == Status.OPTIMAL
    # Far smaller coefficients pass for rounding noise when units are chosen, and may fail.
    assert solved[TINY >= 1e-18].all() and (found.status[~solved] == Status.NUMERICAL_ERROR).all()
    assert_close(found.x[solved], np.tile([0.0, 1], (solved.sum(), 1)), 1e-8)


@pytest.mark.parametrize("slope", [1e-9, 1e-11])
def test_a_slope_below_the_tolerance_is_followed_to_a_far_bound(slope):
    """Maximise x, with 0 ≤ x ≤ slope·v and 0 ≤ v ≤ 1/slope."""
    F0, F = np.array([0, 0, 0, 1 / slope]), np.array([[1, -1, 0, 0], [0, slope, 1, -1]])
    found = jaxnt.solve_lmi([-1.0, 0], F0, F, jaxnt.Nonnegative(4), throw=True)
    np.testing.assert_allclose(found.objective, -1, 1e-7)
