"""NumPy and compiled programs give the same answers.

Their kernels round differently, so the bits differ. Each shape here is compiled, so there are few.
"""

import jax
import numpy as np
import pytest

import jaxnt
from experiments.fallbacks import counting
from experiments.generators import blocks, families, planted
from experiments.stress import examine
from jaxnt import PSD, AdaptiveNT, Free, FullNT, Hermitian, Nonnegative, Status

from ..problems import (
    EVERY_CONE,
    MIXED,
    around,
    assert_close,
    dense,
    outputs,
    random_like,
    sparse_rows,
    strictly_feasible,
)

pytestmark = pytest.mark.compiled

BATCH, ROWS = 16, 10


def both(function):
    """Its result on NumPy, and compiled."""
    results = []
    for way in ("numpy", "compiled"):
        with jaxnt.execution(way):
            results.append(jax.device_get(function()))
    assert jax.tree.structure(results[0]) == jax.tree.structure(results[1])
    for a, b in zip(*map(jax.tree.leaves, results), strict=True):
        assert (a.shape, a.dtype) == (b.shape, b.dtype)
    return results


def assert_same_ending(ours, theirs, status=Status.OPTIMAL):
    assert (ours.status == status).all() and (theirs.status == status).all()
    # Rounding can carry an iterate to either side of a threshold.
    assert abs(ours.iterations - theirs.iterations).max() <= 1


def assert_same_derivatives(function, data, rng, tolerance):
    def like(tree):
        return jax.tree.map(lambda d, x: d.astype(x.dtype), random_like(rng, tree), tree)

    direction, cotangent = like(data), like(function(*data))
    assert_close(*both(lambda: jax.jvp(function, data, direction)[1]), tolerance)
    assert_close(*both(lambda: jax.vjp(function, *data)[1](cotangent)), tolerance)


def assert_same_start(ours, theirs):
    """Of two histories. Later entries are mostly rounding, or are sensitive to it."""
    first = jax.tree.map(lambda x: x[..., :3], (ours, theirs))
    assert_close(*first, 1e-3)


def test_every_cone_and_its_derivative(rng):
    data = strictly_feasible(rng, EVERY_CONE, ROWS, BATCH)
    found = both(lambda: jaxnt.solve(*data, EVERY_CONE))
    assert_same_ending(*found)
    assert_close(*map(outputs, found), 1e-8)
    assert_same_derivatives(lambda *x: outputs(jaxnt.solve(*x, EVERY_CONE)), data, rng, 1e-6)


@pytest.mark.parametrize("kind", planted.KINDS)
def test_hard_problems_and_certificates(kind, rng):
    make, well_posed = planted.KINDS[kind]
    problem = make(rng, EVERY_CONE, BATCH, ROWS)
    for found in both(lambda: jaxnt.solve(*problem.data(EVERY_CONE), EVERY_CONE)):
        verdicts = examine(EVERY_CONE, problem, found, well_posed)
        assert not verdicts.false_optimal.any() and not verdicts.false_certificate.any()
        assert verdicts.solved.all() or not well_posed


def far_cost(rng):
    C, A, b = strictly_feasible(rng, EVERY_CONE, ROWS, BATCH)
    C[EVERY_CONE.index(Nonnegative(3))][:, 0] = 1e12
    return C, A, b


def faint_inequality(rng):
    """The first row has a slack, whose coefficient dwarfs the others."""
    x, s = planted.interior(rng, EVERY_CONE, BATCH)
    A, lines = blocks.gaussian(rng, EVERY_CONE, BATCH, ROWS), EVERY_CONE.index(Nonnegative(3))
    A[lines][..., 0] = 0
    for block in A:
        block[:, 0] *= 1e-8
    C, b = blocks.unflatten(EVERY_CONE, s), np.matvec(blocks.flatten(EVERY_CONE, A), x)
    A[lines][:, 0, 0], C[lines][:, 0] = 1, 0
    return C, A, b


@pytest.mark.parametrize("make, redone", [(far_cost, 0), (faint_inequality, BATCH)])
def test_awkward_scales_forward_and_backward(make, redone, rng):
    C, A, b = make(rng)

    def point(b):
        found = jaxnt.solve(C, A, b, EVERY_CONE, throw=True)
        return found.X, found.y

    def with_tangent():
        with counting() as fallbacks:
            found = jax.block_until_ready(jax.jvp(point, (b,), (direction,)))
        assert fallbacks.forward == fallbacks.backward == redone
        return found

    direction = b * rng.normal(size=b.shape)
    assert_close(*both(with_tangent), 1e-7)


@pytest.mark.parametrize(
    "status, options", [(Status.MAX_STEPS, {"max_steps": 2}), (Status.INACCURATE, {"tol": 1e-18})]
)
def test_limits(status, options, rng):
    data = strictly_feasible(rng, EVERY_CONE, ROWS, BATCH)
    found = both(lambda: jaxnt.solve(*data, EVERY_CONE, **options))
    assert all((solution.status == status).all() for solution in found)
    if status == Status.INACCURATE:
        assert_close(*(solution.primal_objective for solution in found), 1e-12)
    # No polish meets that tolerance, and an iterate is right only to the root of its gap.
    assert_close(*map(outputs, found), 1e-2 if status == Status.MAX_STEPS else 1e-6)


def test_invalid_input(rng):
    C, A, b = strictly_feasible(rng, EVERY_CONE, ROWS, BATCH)
    C[0][:4], A[3][4:8], b[8:12] = np.nan, np.inf, -np.inf
    A[2][12:] *= 1e200
    found = both(lambda: jaxnt.solve(C, A, b, EVERY_CONE))
    assert_same_ending(*found, Status.INVALID_INPUT)
    assert_close(*found, 0)


def test_numerical_error(rng):
    """The data is valid, but the square of the solution is beyond float64."""
    C, A, b = strictly_feasible(rng, EVERY_CONE, ROWS, BATCH)
    found = both(lambda: jaxnt.solve(C, [1e-130 * a for a in A], 1e100 * b, EVERY_CONE))
    assert all((solution.status == Status.NUMERICAL_ERROR).all() for solution in found)


def test_quadratic_term_with_smoothing_and_history(rng):
    cones = [PSD(2), Nonnegative(4)]
    F0, F, c = strictly_feasible(rng, cones, 4, BATCH)
    L = rng.normal(size=(BATCH, 4, 3))

    def solve(c, P, mu):
        return jaxnt.solve_lmi(c, F0, F, cones, P=P, smoothing=mu, history=True)

    data = c, L @ L.mT, np.geomspace(1e-3, 1, BATCH)
    found = both(lambda: solve(*data))
    assert_same_ending(*found)
    assert_close(*((s.x, s.Z, s.slack, s.objective) for s in found), 1e-8)
    assert_same_start(*(s.history for s in found))
    assert_same_derivatives(lambda *x: solve(*x).x, data, rng, 1e-6)


def test_float32_from_a_warm_start(rng):
    C, A, b = (x.astype(np.float32) for x in dense())
    with jaxnt.execution("numpy"):
        earlier, cold = jaxnt.solve(C, A, 1.001 * b), jaxnt.solve(C, A, b)
    found = both(lambda: jaxnt.solve(C, A, b, warm_start=earlier))
    assert_same_ending(*found)
    assert all(s.iterations.mean() < cold.iterations.mean() for s in found)
    assert_close(*map(outputs, found), 1e-5)
    assert_same_derivatives(lambda C: jaxnt.solve(C, A, b, warm_start=earlier).X, (C,), rng, 1e-3)


def test_many_sparse_constraints_under_jit(rng):
    cones = [PSD(9), Hermitian(4), Free(1)]
    C, A, b = around(rng, cones, sparse_rows(rng, cones, 34, 3), (BATCH,))
    solve = jax.jit(lambda C: jaxnt.solve(C, A, b, cones))
    found = both(lambda: solve(C))
    assert_same_ending(*found)
    assert_close(*((s.X, s.S, s.primal_objective) for s in found), 1e-7)
    assert_same_derivatives(lambda C: solve(C).X, (C,), rng, 1e-5)


def test_adaptive_steps(rng):
    data = strictly_feasible(rng, MIXED[1:], 8, BATCH)
    found = both(lambda: jaxnt.solve(*data, MIXED[1:], method=AdaptiveNT(), history=True))
    assert_same_ending(*found)
    assert_close(*map(outputs, found), 1e-6)
    assert_same_start(*(s.history for s in found))


@pytest.mark.parametrize("size, status", [(1, Status.OPTIMAL), (1e6, Status.ZETA_TOO_SMALL)])
def test_full_steps(size, status, rng):
    (C, A, b), method = families.dense(rng, 4, 3), FullNT(zeta=100.0, scale=False)
    data, options = (size * C, A, size * b), {"method": method, "tol": 1e-6}
    found = both(lambda: jaxnt.solve(*data, **options, history=True))
    assert_same_ending(*found, status)
    assert_close(*map(outputs, found), 1e-6)
    assert_same_start(*(s.history for s in found))
    assert_close(*both(lambda: jaxnt.iteration_bound(*data, **options)), 0)
