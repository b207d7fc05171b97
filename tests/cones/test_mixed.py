"""The cones beside each other and the symmetric ones, in both forms."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxnt
from jaxnt import Status

from .models import BATCH, MIXED, MIXED_M, flat, planted

both_forms = pytest.mark.parametrize("lmi", [False, True])


def solve(C, A, b, lmi, **options):
    """X, y and S, and the solution that holds them."""
    if lmi:
        found = jaxnt.solve_lmi(b, C, A, MIXED, **options)
        return (flat(found.Z), -found.x, flat(found.slack)), found
    found = jaxnt.solve(C, A, b, MIXED, **options)
    return (flat(found.X), found.y, flat(found.S)), found


def members(cone, block):
    if isinstance(cone, jaxnt.Exponential):
        return [cp.ExpCone(block[:, 0], block[:, 1], block[:, 2])]
    if isinstance(cone, jaxnt.Power):
        return [cp.PowCone3D(block[:, 0], block[:, 1], block[:, 2], list(cone.alphas))]
    return [block == block.T, block >> 0] if isinstance(cone, jaxnt.PSD) else []


def clarabel(C, A, b):
    X = [cp.Variable(cone.shape) for cone in MIXED]

    def inner(blocks):
        return sum(cp.sum(cp.multiply(block, x)) for block, x in zip(blocks, X, strict=True))

    constraints = [inner([a[i] for a in A]) == b[i] for i in range(MIXED_M)]
    constraints += [c for cone, x in zip(MIXED, X, strict=True) for c in members(cone, x)]
    return cp.Problem(cp.Minimize(inner(C)), constraints).solve(solver=cp.CLARABEL)


def barrier(blocks):
    total = 0
    for cone, block in zip(MIXED[:-1], blocks, strict=False):
        log = jax.numpy.log
        if isinstance(cone, jaxnt.PSD):
            total -= jax.numpy.linalg.slogdet(block)[1].sum()
            continue
        x, y, z = block.T
        if isinstance(cone, jaxnt.Exponential):
            total -= (log(y * log(z / y) - x) + log(y) + log(z)).sum()
        else:
            a = np.array(cone.alphas)[:, None]
            gap = x ** (2 * a) * y ** (2 - 2 * a) - z**2
            total -= (log(gap) + (1 - a) * log(x) + a * log(y)).sum()
    return total


def difference(f, point, direction, step=1e-6):
    sides = (jax.tree.map(lambda x, d, h=h: x + h * d, point, direction) for h in (step, -step))
    return jax.tree.map(lambda a, b: (a - b) / (2 * step), *(f(*side) for side in sides))


def close(found, expected, tolerance):
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_allclose(a, b, atol=tolerance * abs(b).max())


@both_forms
def test_planted_solution_and_its_derivative(lmi, rng):
    data, (X, y, S) = planted(rng, lmi)
    direction = jax.tree.map(lambda x: rng.normal(size=x.shape), data)

    def point(*data):
        return solve(*data, lmi)[0]

    found, tangents = jax.jvp(point, data, direction)
    close(found, (flat(X), y, flat(S)), 1e-10)
    close(tangents, difference(point, data, direction), 1e-6)


@both_forms
def test_derivative_residual_and_warm_start(lmi, rng):
    (C, A, b), _ = planted(rng, lmi)
    cold = solve(C, A, b, lmi)[1]
    data = (b, C, A) if lmi else (C, A, b)
    assert jaxnt.derivative_residual(cold, *data, MIXED).max() < 1e-9
    expected, cold_again = solve(C, A, 1.001 * b + 1e-3, lmi)
    found, warm = solve(C, A, 1.001 * b + 1e-3, lmi, warm_start=cold)
    close(found, expected, 1e-9)
    assert warm.iterations.mean() < 0.7 * cold_again.iterations.mean()


@both_forms
@pytest.mark.thorough
def test_smoothing_follows_the_barrier(lmi, rng):
    (C, A, b), _ = planted(rng, lmi)
    mu = np.logspace(-5, 2, BATCH)
    found = solve(C, A, b, lmi, smoothing=mu)[1]
    assert (found.status == Status.OPTIMAL).all()
    inner, outer = (found.slack, found.Z) if lmi else (found.X, found.S)
    gradient = flat(jax.grad(barrier)(inner)[:-1])
    assert_allclose(flat(outer[:-1]), -mu[:, None] * gradient, rtol=1e-7, atol=1e-8)

    def point(b, mu):
        return solve(C, A, b, lmi, smoothing=mu)[0]

    def slope(*data):
        return jax.jvp(point, data, direction)[1]

    direction = rng.normal(size=b.shape), mu
    close(slope(b, mu), difference(point, (b, mu), direction), 1e-6)
    close(jax.jvp(slope, (b, mu), direction)[1], difference(slope, (b, mu), direction), 1e-5)


def test_values_and_certificates_agree_with_clarabel(rng):
    (C, A, b), _ = planted(rng)
    C = [c + 0.2 * rng.normal(size=c.shape) for c in C]
    inside = [[1.0, 1, 0], [-1.0, 1, 1], np.eye(2), [1.0, 1, 0], 0.0]
    for c, a, point in zip(C, A, inside, strict=True):
        # A constraint that is positive on the cones, and a cost that is negative on them.
        a[:2, 0], c[2:4] = point, -np.array(point)
    b[:2, 0] = -1
    found = jaxnt.solve(C, A, b, MIXED)
    expected = [clarabel(*jax.tree.map(lambda x, k=k: x[k], (C, A, b))) for k in range(BATCH)]
    assert_allclose(found.primal_objective, expected, rtol=1e-6)
    assert set(found.status.tolist()) == {0, Status.PRIMAL_INFEASIBLE, Status.DUAL_INFEASIBLE}

    # The certificates, by the definitions of the cones and their duals.
    u, v, w = np.asarray(found.S[1])[:2].T
    assert (u < 0).all() and (-u * np.exp(v / u - 1) <= w).all()
    assert_allclose((b * found.y).sum(-1)[:2], 1)
    unbounded = np.asarray(found.status) == Status.DUAL_INFEASIBLE
    x, y, z = np.asarray(found.X[1])[unbounded].T
    assert (y > 0).all() and (y * np.exp(x / y) <= z).all()
    assert_allclose((flat(C) * flat(found.X)).sum(-1)[unbounded], -1)
