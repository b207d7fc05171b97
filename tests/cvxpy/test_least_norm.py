"""What a model leaves undetermined has the least norm."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxnt.cvxpy import Layer, Solver


@pytest.mark.parametrize("n", [2, 5, 12])
@pytest.mark.parametrize("complex_", [False, True])
def test_a_plain_matrix_in_a_cone_comes_back_symmetric(n, complex_, rng):
    X = cp.Variable((n, n), complex=complex_)
    H = cp.Parameter((n, n), **{"hermitian" if complex_ else "symmetric": True})
    real = cp.real if complex_ else lambda x: x
    problem = cp.Problem(cp.Minimize(real(cp.trace(H @ X))), [X >> 0, real(cp.trace(X)) == 1])
    layer = Layer(problem, [H], [X])
    given = rng.normal(size=(n, n)) + (1j * rng.normal(size=(n, n)) if complex_ else 0)
    H.value = given = given + given.conj().T

    def projector(H):
        ground = jnp.linalg.eigh(H)[1][:, :1]
        return (ground @ ground.conj().T,)

    problem.solve(Solver())
    assert_allclose(X.value, projector(given)[0], atol=1e-7)
    assert_allclose(layer(given)[0], projector(given)[0], atol=1e-7)
    found, right = (jax.grad(lambda H, f=f: f(H)[0][0, 1].real)(given) for f in (layer, projector))
    assert_allclose(found, right, atol=1e-6)


def test_potentials_of_which_only_differences_count(rng):
    x, drops, D = cp.Variable(5), rng.normal(size=4), np.diff(np.eye(5), axis=0)
    for cost, rules in [
        (cp.sum_squares(D @ x - drops), []),
        (cp.norm1(D @ x - drops), []),
        (cp.sum(D @ x), [D @ x >= drops]),
        (0, [D @ x == drops]),
    ]:
        cp.Problem(cp.Minimize(cost), rules).solve(Solver())
        assert_allclose(x.value, np.linalg.pinv(D) @ drops, atol=1e-7)


@pytest.mark.parametrize("real, atol", [(np.float64, 1e-7), (np.float32, 1e-3)])
@pytest.mark.parametrize("as_constraint", [False, True])
def test_a_wide_matrix_that_is_a_parameter(real, atol, as_constraint, rng):
    x, y, A, b = cp.Variable(5), cp.Variable(), cp.Parameter((3, 5)), cp.Parameter(3)
    cost, rules = (0, [A @ x == b]) if as_constraint else (cp.sum_squares(A @ x - b), [])
    layer = Layer(cp.Problem(cp.Minimize(cost + y), [*rules, y >= 1]), [A, b], [x])
    values = (np.eye(3, 5) + rng.uniform(0, 0.2, (4, 3, 5))).astype(real), np.ones(3, real)

    def exact(A, b):
        return (jnp.linalg.pinv(A) @ b,)

    def with_gradients(function):
        return jax.value_and_grad(lambda *v: (function(*v)[0] ** 3).sum(), (0, 1))

    assert_allclose(layer(*values)[0], exact(*values)[0], atol=atol)
    found, right = jax.jit(with_gradients(layer))(*values), with_gradients(exact)(*values)
    for ours, theirs in zip(*map(jax.tree.leaves, (found, right)), strict=True):
        assert_allclose(ours, theirs, atol=10 * atol)


def test_a_direction_that_is_only_nearly_unseen_stays():
    x = cp.Variable(2)
    cp.Problem(cp.Minimize(0), [np.array([[1, 1], [1, 1 + 1e-8]]) @ x == [1, 1]]).solve(Solver())
    assert_allclose(x.value, [1, 0], atol=1e-6)
