import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnt
from experiments.generators import families, planted
from jaxnt import Status

from ..problems import (
    MATRIX,
    MATRIX_ROWS,
    MIXED,
    MIXED_ROWS,
    assert_close,
    central_difference,
    dense,
    eigenvector,
    least_projector,
    outputs,
    point,
    random_like,
    relative_errors,
    strictly_feasible,
)


def assert_matches_closed_form(solved, closed_form, parameter, rng):
    X, pullback = jax.vjp(solved, parameter)
    expected, expected_pullback = jax.vjp(closed_form, parameter)
    assert abs(X - expected).max() <= 1e-9
    weights = rng.normal(size=X.shape)
    errors = relative_errors(pullback(weights)[0], expected_pullback(weights)[0])
    assert np.median(errors) <= 1e-9 and np.percentile(errors, 95) <= 1e-7


def test_least_eigenvector(rng):
    C, A, b = eigenvector(500)
    assert_matches_closed_form(lambda C: jaxnt.solve(C, A, b).X, least_projector, C, rng)


def test_procrustes_through_dependent_constraints(rng):
    A, b = families.rotation_constraints()

    def solved(M):
        C = jnp.zeros((len(M), 10, 10)).at[:, :9, 9].set(-M.mT.reshape(-1, 9))
        return jaxnt.solve(C, A, b).X

    def closed_form(M):
        U, _, Vt = jnp.linalg.svd(M)
        R = U.at[..., 2].multiply(jnp.sign(jnp.linalg.det(U @ Vt))[:, None]) @ Vt
        z = jnp.concatenate([R.mT.reshape(-1, 9), jnp.ones((len(M), 1))], 1)
        return z[:, :, None] * z[:, None]

    assert_matches_closed_form(solved, closed_form, rng.normal(size=(500, 3, 3)), rng)


def pairing(a, b):
    return sum((x * y).sum().real for x, y in zip(*map(jax.tree.leaves, (a, b)), strict=True))


@pytest.mark.parametrize("smoothing", [None, 0.05])
def test_every_cone_against_finite_differences_and_the_adjoint(smoothing, rng):
    data = *strictly_feasible(rng, MIXED, MIXED_ROWS), smoothing

    def function(C, A, b, mu):
        return outputs(jaxnt.solve(C, A, b, MIXED, smoothing=mu, throw=True))

    for moved in range(3 if smoothing is None else 4):
        direction = [jax.tree.map(np.zeros_like, part) for part in data]
        direction[moved] = random_like(rng, data[moved])
        value, tangent = jax.jvp(function, data, tuple(direction))
        assert_close(tangent, central_difference(function, data, tuple(direction)), 2e-5)
        cotangent = random_like(rng, value)
        pulled = jax.vjp(function, *data)[1](cotangent)
        np.testing.assert_allclose(pairing(pulled, direction), pairing(cotangent, tangent), 1e-9)


def test_smoothing_gives_the_central_path_point_in_the_callers_units(rng):
    C, A, b = strictly_feasible(rng, MIXED, MIXED_ROWS)
    mu = 10 ** np.linspace(-3, 6, 16)
    solution = jaxnt.solve([1e3 * c for c in C], A, b, MIXED, smoothing=mu, throw=True)
    products = [X @ S for X, S in zip(solution.X[:3], solution.S[:3], strict=True)]
    for product in [*products, (solution.X[4] * solution.S[4])[:, None] * np.eye(3)]:
        assert abs(product / mu[:, None, None] - np.eye(product.shape[-1])).max() <= 1e-6


@pytest.mark.parametrize("objective", ["primal_objective", "dual_objective"])
def test_gradient_of_the_optimal_value_is_the_solution(objective):
    C, A, b = dense()
    X, y, _ = point(jaxnt.solve(C, A, b))
    found = jax.grad(lambda *data: getattr(jaxnt.solve(*data), objective).sum(), (0, 1, 2))(C, A, b)
    assert_close(found, (X, -np.einsum("pk,pij->kij", y, X), y), 1e-10)


def test_hessian_of_the_optimal_value():
    C, A, b = eigenvector(8)
    found = jax.hessian(lambda C: jaxnt.solve(C, A, b).primal_objective.sum())(C)
    assert_close(found, jax.hessian(lambda C: jnp.linalg.eigvalsh(C)[:, 0].sum())(C), 1e-8)


@pytest.mark.thorough
def test_second_derivative_of_the_solution(rng):
    data, weights = dense(), rng.normal(size=(4, 4))
    gradient = jax.grad(lambda *data: (jaxnt.solve(*data).X ** 2 * weights).sum(), (0, 1, 2))
    direction = random_like(rng, data)
    expected = central_difference(gradient, data, direction)
    assert_close(jax.jvp(gradient, data, direction)[1], expected, 1e-4)
    assert_close(jax.vjp(gradient, *data)[1](direction), expected, 1e-4)


def test_jacobians_compose_with_vmap():
    C, A, b = eigenvector(8)
    expected = jax.vmap(jax.jacfwd(least_projector))(C)
    for jacobian in (jax.jacfwd, jax.jacrev):
        assert_close(jax.vmap(jacobian(lambda C: jaxnt.solve(C, A, b).X))(C), expected, 1e-8)


def test_gradient_through_scan_vmap_and_jit():
    C, A, b = eigenvector(3, n=2)

    def loss(projector, C):
        def step(C, _):
            return C + jax.vmap(projector)(C) * C, None

        return (jax.lax.scan(step, C, length=2)[0] ** 3).sum()

    found = jax.jit(jax.grad(lambda C: loss(lambda C: jaxnt.solve(C, A, b).X, C)))(C)
    assert_close(found, jax.grad(lambda C: loss(least_projector, C))(C), 1e-8)


def test_backward_pass_keeps_only_the_problem_and_its_solution():
    C, A, b = dense(64)
    pullback = jax.vjp(lambda C, b: jaxnt.solve(C, A, b).X, C, b)[1]
    assert sum(x.size for x in jax.tree.leaves(pullback)) <= 8 * C.size


def test_masked_problems_contribute_nothing():
    C, A, b = dense()
    A[0], b = np.eye(4), np.tensordot(np.eye(4) + 0 * C, np.concatenate([[np.eye(4)], A[1:]]).T, 2)
    b[1, 0], C[2], b[3] = -1, np.nan, np.inf

    def gradient(C, b):
        def loss(A, shift):
            solution = jaxnt.solve(C + shift, A, b)
            each = sum((x**2).reshape(len(C), -1).sum(1) for x in outputs(solution))
            return jax.numpy.where(solution.status == Status.OPTIMAL, each, 0).sum()

        return jax.grad(loss, (0, 1))(A, np.zeros((4, 4)))

    solved = np.asarray(jaxnt.solve(C, A, b).status == Status.OPTIMAL)
    assert np.flatnonzero(~solved).tolist() == [1, 2, 3]
    assert_close(gradient(C, b), gradient(C[solved], b[solved]), 1e-10)


@pytest.mark.parametrize("kind", ["degenerate", "dependent rows", "no interior"])
def test_degenerate_problems_have_finite_gradients(kind, rng):
    data = planted.KINDS[kind][0](rng, MATRIX, 200, MATRIX_ROWS).data(MATRIX)

    def loss(*data):
        return sum(x.sum() for x in jax.tree.leaves(outputs(jaxnt.solve(*data, MATRIX))))

    assert all(np.isfinite(x).all() for x in jax.tree.leaves(jax.grad(loss, (0, 1, 2))(*data)))


def test_derivative_residual_tells_where_there_is_no_derivative():
    C, A, b = eigenvector(8)
    C[0], C[1] = np.diag([1.0, 1, 2, 3, 4]), np.nan
    residual = jaxnt.derivative_residual(jaxnt.solve(C, A, b), C, A, b)
    assert residual[0] > 1e-3 and residual[1] == np.inf and residual[2:].max() < 1e-12
