"""Ways to state a problem, each against a closed form."""

import jax
import numpy as np

import jaxnt
from jaxnt import Free, Nonnegative, SecondOrder, Status

from ..problems import assert_close, eigenvector


def test_lists_of_integers():
    solution = jaxnt.solve([[2, 1], [1, 2]], [[[1, 0], [0, 1]]], [1])
    assert_close(solution.X, np.array([[0.5, -0.5], [-0.5, 0.5]]), 1e-12)
    assert repr(solution).startswith("Solution(OPTIMAL, objective 1, error")


def test_lmi_gives_the_largest_eigenvalue_and_its_gradient():
    M, identity, one = eigenvector()
    values, vectors = np.linalg.eigh(M)
    solution = jaxnt.solve_lmi(one, -M, identity)
    assert_close((solution.x[:, 0], solution.objective), (values[:, -1],) * 2, 1e-10)
    assert_close(solution.slack, values[:, -1, None, None] * identity - M, 1e-10)
    gradient = jax.grad(lambda M: jaxnt.solve_lmi(one, -M, identity).x.sum())(M)
    assert_close(gradient, vectors[..., -1:] * vectors[..., -1:].mT, 1e-9)
    assert (jaxnt.solve_lmi(-one, -M, identity).status == Status.DUAL_INFEASIBLE).all()


def test_inequalities_need_no_slacks():
    # Minimise ±x over 1 ≤ x ≤ 3, or over an empty interval. This is also the case n = 1.
    C, A = np.array([1.0, -1, 1])[:, None, None], np.ones((2, 1, 1))
    b = np.array([[1.0, 3], [1, 3], [3, 1]])
    solution = jaxnt.solve(C, A, b, sense=[">=", "<="])
    assert solution.status.tolist() == [Status.OPTIMAL] * 2 + [Status.PRIMAL_INFEASIBLE]
    assert_close((solution.X[:2].ravel(), solution.y[:2]), (np.r_[1, 3], np.diag([1, -1])), 1e-10)
    gradient = jax.grad(lambda b: jaxnt.solve(C, A, b, sense=[">=", "<="]).X[:2].sum())(b)
    assert_close(gradient, np.eye(3, 2), 1e-9)


def test_no_constraints():
    solution = jaxnt.solve([[1.0, 2], [1, -1]], np.zeros((0, 2)), [], Nonnegative(2))
    assert solution.status.tolist() == [Status.OPTIMAL, Status.DUAL_INFEASIBLE]
    assert solution.y.shape == (2, 0) and abs(solution.X[0]).max() <= 1e-9


def test_least_squares_with_free_variables_and_a_second_order_cone(rng):
    M, target = rng.normal(size=(5, 2)), rng.normal(size=(3, 5))
    costs, rows = [np.eye(6)[0], np.zeros(2)], [np.eye(6)[1:], M]
    solution = jaxnt.solve(costs, rows, target, [SecondOrder(6), Free(2)], throw=True)
    assert_close(solution.X[1], np.linalg.lstsq(M, target.T)[0].T, 1e-9)


def test_only_free_variables():
    costs, A = [[1.0, 1], [1, 0]], [[1.0, 1]]
    solution = jaxnt.solve(costs, A, [2.0], Free(2))
    assert solution.status.tolist() == [Status.OPTIMAL, Status.DUAL_INFEASIBLE]
    assert_close(solution.primal_objective[0], 2.0, 1e-9)


def test_complex_data_with_sparse_constraints(rng):
    # Phase synchronisation without noise: the diagonal is fixed, and X = zzᴴ.
    z = np.exp(1j * rng.uniform(0, 6, (8, 3, 1)))
    A = np.array([*map(np.diag, np.eye(3)), [[0, 1j, 0], [-1j, 0, 0], [0, 0, 0]]])
    X = z @ z.mT.conj()
    b = np.einsum("kij,pji->pk", A, X).real
    assert_close(jaxnt.solve(-X, A, b, throw=True).X, X, 1e-7)
