"""Each seed draws its own cones, sizes and batch. Answers are checked without the solver's code."""

import jax
import numpy as np
import pytest

import jaxnt
from experiments.generators import blocks, planted
from experiments.stress import examine
from jaxnt import PSD, Free, Hermitian, Nonnegative, Status

from ..problems import (
    around,
    assert_close,
    central_difference,
    random_like,
    random_shape,
    sparse_rows,
)

# The batch, and the batch axes of A.
BATCHES = [
    ((), ()),
    ((1,), ()),
    ((5,), ()),
    ((5,), (5,)),
    ((2, 3), (3,)),
    ((2, 3), (2, 1)),
    ((3, 1, 2), (3, 1, 2)),
    ((37,), ()),
]


def seeds(quick, in_all):
    """The first few run in every test run, and the rest in the thorough one."""
    cases = [pytest.param(k, marks=[pytest.mark.thorough] * (k >= quick)) for k in range(in_all)]
    return pytest.mark.parametrize("seed", cases)


def draw(seed, symmetric=False):
    rng = np.random.default_rng(seed)
    (cones, m), (batch, own) = random_shape(rng, symmetric), BATCHES[seed % len(BATCHES)]
    a = blocks.flatten(cones, blocks.gaussian(rng, cones, *own, m))
    return rng, cones, around(rng, cones, a, batch)


def assert_solved(cones, data, found, tolerance=1e-8):
    assert found.status.shape == data[2].shape[:-1]
    assert (found.status == Status.OPTIMAL).all()
    assert blocks.optimality_error(cones, *data, found).max() <= tolerance


@seeds(24, 96)
def test_any_cones_and_batch(seed):
    _, cones, data = draw(seed)
    assert_solved(cones, data, jaxnt.solve(*data, cones))


@seeds(8, 32)
def test_float32(seed):
    _, cones, data = draw(seed)
    data = jax.tree.map(lambda x: x.astype(np.complex64 if np.iscomplexobj(x) else "f4"), data)
    found = jaxnt.solve(*data, cones)
    assert found.y.dtype == np.float32
    assert_solved(cones, data, found, 1e-5)


@seeds(4, 16)
def test_adaptive_steps_keep_to_their_bound(seed):
    _, cones, data = draw(seed, symmetric=True)
    found = jaxnt.solve(*data, cones, method=jaxnt.AdaptiveNT())
    assert_solved(cones, data, found)
    assert (found.iterations <= jaxnt.iteration_bound(*data, cones)).all()


@seeds(13, 52)
def test_no_claim_is_false(seed):
    rng, (make, well_posed) = np.random.default_rng(seed), [*planted.KINDS.values()][seed % 13]
    m = 0
    # Three of the rows may be made from the others.
    while m < 5:
        cones, m = random_shape(rng)
    problem = make(rng, cones, 8, m)
    verdicts = examine(cones, problem, jaxnt.solve(*problem.data(cones), cones), well_posed)
    assert not verdicts.false_optimal.any() and not verdicts.false_certificate.any()
    assert verdicts.solved.all() or not well_posed


@seeds(6, 24)
def test_many_sparse_constraints(seed):
    rng = np.random.default_rng(seed)
    n, m, entries = rng.integers([12, 33, 1], [17, 65, 4]).tolist()
    cones = [(PSD, Hermitian)[seed % 2](n), Nonnegative(n), Free(2)][: 1 + seed % 3]
    a = sparse_rows(rng, cones, m, entries)
    # Every other problem of a kind has entries of its own, in the same places.
    a = a * rng.uniform(0.5, 2, (3, m, 1)) if seed % 4 > 1 else a
    data = around(rng, cones, a, (3,))
    assert_solved(cones, data, jaxnt.solve(*data, cones))


@seeds(4, 16)
def test_a_problem_does_not_depend_on_its_batch(seed):
    rng = np.random.default_rng(seed)
    cones, m = random_shape(rng)
    C, A, b = around(rng, cones, planted.random_rows(rng, cones, 1, m)[0], (4,))
    together, alone = jaxnt.solve(C, A, b, cones), jaxnt.solve([c[2] for c in C], A, b[2], cones)
    assert_close((alone.X, alone.y), jax.tree.map(lambda x: x[2], (together.X, together.y)), 1e-7)


@seeds(3, 16)
def test_derivative_against_finite_differences(seed):
    rng, cones, data = draw(seed)

    def point(*data):
        # Smoothed, so that no kink can lie between the two sides of a difference.
        found = jaxnt.solve(*data, cones, smoothing=0.1, throw=True)
        return found.X, found.y

    direction, on_numpy = random_like(rng, data), lambda *x: jax.device_get(point(*x))
    tangent = jax.jit(lambda *x: jax.jvp(point, *x)[1])(data, direction)
    assert_close(tangent, central_difference(on_numpy, data, direction), 1e-4)
