"""`solve_lmi` with P, against planted optima and the conditions on their active sets."""

import jax
import numpy as np
import pytest

import jaxnt
from jaxnt import PSD, Nonnegative, Status

from ..problems import assert_close, relative_errors

M, ROWS, ACTIVE, BATCH = 4, 6, 2, 32
CONES = [PSD(2), Nonnegative(ROWS)]


def planted(rng, rank=M):
    """Arguments with the optimum x, where two rows are active and the matrix is not."""
    L, x = rng.normal(size=(BATCH, M, rank)), rng.normal(size=(BATCH, M))
    G, F = rng.normal(size=(BATCH, M, ROWS)), rng.normal(size=(BATCH, M, 2, 2))
    active, F, P = np.arange(ROWS) < ACTIVE, F + F.mT, L @ L.mT
    z, s = rng.uniform(0.1, 1, (2, BATCH, ROWS)) * np.array([active, ~active])[:, None]
    F0 = [np.eye(2) - np.einsum("bk,bkij->bij", x, F), s - np.vecmat(x, G)]
    return {"c": np.matvec(G, z) - np.matvec(P, x), "F0": F0, "F": [F, G], "P": P}, x


def solve(arguments, **options):
    return jaxnt.solve_lmi(**arguments, cones=CONES, **options)


def response(arguments):
    """dx/dc, from the equations of the active rows."""
    G = arguments["F"][1][..., :ACTIVE]
    system = np.block([[arguments["P"], G], [G.mT, np.zeros((BATCH, ACTIVE, ACTIVE))]])
    return -np.linalg.inv(system)[:, :M, :M]


@pytest.mark.parametrize("rank", [M, M - 1])
@pytest.mark.parametrize("x_unit", [1e-6, 1, 1e4, 1e9])
@pytest.mark.parametrize("P_unit", [1e-6, 1, 1e6])
def test_optimum_and_gradients_in_any_units(rank, x_unit, P_unit, rng):
    data, x = planted(rng, rank)
    c, P, x = data["c"] * x_unit * P_unit, data["P"] * P_unit, x * x_unit
    data |= {"c": c, "F0": [x_unit * block for block in data["F0"]], "P": P}
    found = solve(data, throw=True)
    assert relative_errors(found.x, x).max() <= 1e-8
    value = np.vecdot(c + np.matvec(P, x) / 2, x)
    np.testing.assert_allclose(found.objective, value, 1e-8)

    weights = rng.normal(size=M)
    dc, dP = jax.grad(lambda *v: (solve(data | {"c": v[0], "P": v[1]}).x @ weights).sum(), (0, 1))(
        c, P
    )
    expected = response(data) @ weights
    outer = expected[:, :, None] * x[:, None]
    assert relative_errors(dc, expected).max() <= 1e-6
    assert relative_errors(dP, (outer + outer.mT) / 2).max() <= 1e-6
    residual = jaxnt.derivative_residual(found, c, data["F0"], data["F"], CONES, P=P)
    assert residual.max() <= 1e-6


def test_derivatives_of_the_value_in_p(rng):
    data, x = planted(rng)
    direction = rng.normal(size=(M, M))
    direction += direction.T
    gradient = jax.grad(lambda P: solve(data | {"P": P}).objective.sum())
    found, second = jax.jvp(gradient, (data["P"],), (direction + 0 * data["P"],))
    moved = np.matvec(response(data), x @ direction)[:, :, None] * x[:, None]
    assert_close((found, second), (x[:, :, None] * x[:, None] / 2, (moved + moved.mT) / 2), 1e-7)


def test_second_derivative_of_x_in_p(rng):
    data, x = planted(rng)
    D = rng.normal(size=(M, M)) + 0 * data["P"]
    D += D.mT

    def tangent(P):
        return jax.jvp(lambda P: solve(data | {"P": P}).x, (P,), (D,))[1]

    K = response(data) @ D
    assert_close(jax.jvp(tangent, (data["P"],), (D,))[1], 2 * np.matvec(K @ K, x), 1e-6)


def test_certificates(rng):
    data, _ = planted(rng, rank=M - 1)
    (F0, h), (F, G) = data["F0"], data["F"]
    G[..., -1], h[:, -1] = -G[..., 0], -h[:, 0] - 10 ** rng.uniform(-3, 0, BATCH)
    found = solve(data)
    assert (found.status == Status.PRIMAL_INFEASIBLE).all()
    Z, z = found.Z
    pushed = np.einsum("bkij,bij->bk", F, Z) + np.matvec(G, z)
    assert (np.linalg.norm(pushed, axis=1) <= 1e-7 * np.linalg.norm(z, axis=1)).all()
    assert_close((F0 * Z).sum((1, 2)) + np.vecdot(h, z), -np.ones(BATCH), 1e-8)

    # Along P's null vector, every constraint loosens and the cost falls.
    data, _ = planted(rng, rank=M - 1)
    ray, (F, G) = np.linalg.eigh(data["P"])[1][..., 0], data["F"]
    G *= np.sign(np.vecmat(ray, G))[:, None]
    F += ray[..., None, None] * (np.eye(2) - np.einsum("bk,bkij->bij", ray, F))[:, None]
    found = solve(data | {"c": -ray + np.matvec(data["P"], data["c"])})
    assert (found.status == Status.DUAL_INFEASIBLE).all()
    assert_close(found.x, ray, 1e-6)


def test_warm_start(rng):
    data, _ = planted(rng)
    moved = data | {"c": data["c"] * (1 + 0.001 * rng.normal(size=M))}
    cold, warm = solve(moved), solve(moved, warm_start=solve(data), throw=True)
    assert warm.iterations.mean() <= 0.6 * cold.iterations.mean()
    assert_close(warm.x, cold.x, 1e-8)


def test_smoothing_minimises_the_barrier(rng):
    (data, _), mu = planted(rng), 0.05

    def barrier_gradient(x, c, F0, F, P):
        def barrier(x):
            matrix, rows = (F0[i] + jax.numpy.tensordot(x, F[i], 1) for i in range(2))
            logs = jax.numpy.linalg.slogdet(matrix)[1] + jax.numpy.log(rows).sum()
            return c @ x + x @ P @ x / 2 - mu * logs

        return jax.grad(barrier)(x)

    found = solve(data, smoothing=mu, throw=True)
    assert abs(jax.vmap(barrier_gradient)(found.x, **data)).max() <= 1e-8

    def outputs(t):
        found = solve(data | {"P": t * data["P"]}, smoothing=t * mu)
        return found.x, found.objective

    expected = jax.tree.map(lambda a, b: (a - b) / 2e-6, outputs(1 + 1e-6), outputs(1 - 1e-6))
    assert_close(jax.jvp(outputs, (1.0,), (1.0,))[1], expected, 1e-5)


def test_a_traced_p_that_is_not_convex_is_invalid(rng):
    data, _ = planted(rng)
    data["P"][3] -= 100 * np.eye(M)
    status = jax.vmap(lambda data: solve(data).status)(data)
    assert status.tolist() == [Status.INVALID_INPUT * (i == 3) for i in range(BATCH)]


def test_refusals_name_the_cause(rng):
    data, _ = planted(rng)
    with pytest.raises(ValueError, match=r"P\[0\] must be positive semidefinite"):
        solve(data | {"P": -data["P"]})
    with pytest.raises(ValueError, match=r"P must have shape \[\.\.\., 4, 4\]"):
        solve(data | {"P": np.eye(3)})
    for method in (jaxnt.FullNT(), jaxnt.AdaptiveNT()):
        with pytest.raises(ValueError, match="takes no quadratic term P"):
            solve(data, method=method)
