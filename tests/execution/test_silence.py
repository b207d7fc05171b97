"""On NumPy, as when compiled, bad data gives a status: no warning, no error, no changed input."""

import re

import jax
import numpy as np
import pytest

import jaxnt
from experiments.generators import blocks, planted
from jaxnt import PSD, AdaptiveNT, FullNT, Hermitian, Nonnegative, Status

from ..problems import EVERY_CONE, MIXED, around, sparse_rows

pytestmark = pytest.mark.filterwarnings("error")

INVALID = [np.nan, np.inf, -np.inf]
FACTORS = [0.0, 1e-320, 1e-160, 1e-30, 1e30, 1e160, 1e300]
SPARSE = [PSD(9), Hermitian(3), Nonnegative(4)]


@pytest.fixture(autouse=True)
def _strict_numpy():
    with jaxnt.execution("numpy"), np.errstate(all="warn", under="ignore"):
        yield


def spoiled(rng, cones, a, dtype=np.float64):
    """A batch with one fault in each problem but the last. The first nine are invalid."""
    count = 3 * len(INVALID + FACTORS) + 3
    C, _, b = around(rng, cones, a, (count,))
    parts = c, a, b = blocks.flatten(cones, C), np.repeat(a[None], count, 0), b
    faults = [(value, part) for value in INVALID + FACTORS for part in parts]
    with np.errstate(all="ignore"):
        for k, (value, part) in enumerate(faults):
            if np.isfinite(value):
                part[k] *= value
            else:
                part[k].flat[0] = value
        a[-3], (c[-2], a[-2], b[-2]) = a[-3, 0], (0, 0, 0)
        c, a, b = (part.astype(dtype) for part in parts)
        return blocks.unflatten(cones, c), blocks.unflatten(cones, a), b


def unchanged_by(function, *arguments):
    """The function's result. JAX cannot protect a NumPy array that it is given."""
    before = [np.asarray(x).tobytes() for x in jax.tree.leaves(arguments)]
    result = jax.block_until_ready(function(*arguments))
    assert [np.asarray(x).tobytes() for x in jax.tree.leaves(arguments)] == before
    return result


def assert_contained(found):
    status = np.asarray(found.status)
    assert (status[:9] == Status.INVALID_INPUT).all() and status[-1] == Status.OPTIMAL
    assert all(np.isfinite(x).all() for x in jax.tree.leaves((found.X, found.y, found.S)))


@pytest.mark.parametrize(
    "cones, dtype, options",
    [
        pytest.param([PSD(4)], np.float64, {}, id="matrix"),
        pytest.param(EVERY_CONE, np.float64, {"history": True}, id="every cone"),
        pytest.param(EVERY_CONE, np.float32, {}, id="float32"),
        pytest.param(EVERY_CONE, np.float64, {"smoothing": 0.1}, id="smoothing"),
        pytest.param([PSD(4)], np.float64, {"sense": ["=="] * 4 + ["<=", ">="]}, id="bounds"),
        pytest.param(MIXED, np.float64, {"method": AdaptiveNT()}, id="adaptive"),
        pytest.param([PSD(4)], np.float64, {"method": FullNT(theta=0.2)}, id="full"),
    ],
)
def test_solve(cones, dtype, options, rng):
    data = spoiled(rng, cones, planted.random_rows(rng, cones, 1, 6)[0], dtype)
    assert_contained(unchanged_by(lambda *data: jaxnt.solve(*data, cones, **options), *data))


@pytest.mark.parametrize("sparse", [False, True])
def test_warm_start_and_derivatives(sparse, rng):
    cones = SPARSE if sparse else EVERY_CONE
    a = sparse_rows(rng, cones, 34, 2) if sparse else planted.random_rows(rng, cones, 1, 6)[0]
    data = spoiled(rng, cones, a)
    found = jaxnt.solve(*data, cones)
    others = jax.tree.map(lambda x: np.asarray(x)[::-1].copy(), found)
    assert_contained(
        unchanged_by(lambda s, *data: jaxnt.solve(*data, cones, warm_start=s), others, *data)
    )
    found = jax.tree.map(np.array, found)
    residual = unchanged_by(lambda *x: jaxnt.derivative_residual(*x, cones), found, *data)
    assert np.isinf(np.asarray(residual)[:9]).all()

    def masked(b, C, A):
        found = jaxnt.solve(C, A, b, cones)
        return (found.y.sum(-1) * (found.status == Status.OPTIMAL)).sum()

    # The squares of some data underflow. Under `jit` such a gradient is NaN, and raises no error.
    db = np.asarray(unchanged_by(jax.jit(jax.grad(masked)), data[2], *data[:2]))
    assert not db[:9].any() and np.isfinite(db[-1]).all()


@pytest.mark.parametrize("value", INVALID + FACTORS)
@pytest.mark.parametrize("sparse", [False, True])
def test_shared_constraints(sparse, value, rng):
    cones = SPARSE if sparse else MIXED
    a = sparse_rows(rng, cones, 34, 2) if sparse else planted.random_rows(rng, cones, 1, 6)[0]
    C, A, b = around(rng, cones, a, (2,))
    with np.errstate(all="ignore"):
        A = [np.where(block != 0, value * block, 0) for block in A]
    status = unchanged_by(lambda *data: jaxnt.solve(*data, cones), C, A, b).status
    assert np.isfinite(value) or (status == Status.INVALID_INPUT).all()


def test_quadratic_term(rng):
    cones = [PSD(3), Nonnegative(4)]
    F0, F, c = spoiled(rng, cones, planted.random_rows(rng, cones, 1, 4)[0])
    L = rng.normal(size=(len(c), 4, 2))
    found = unchanged_by(lambda *x: jaxnt.solve_lmi(*x[:3], cones, P=x[3]), c, F0, F, L @ L.mT)
    status = np.asarray(found.status)
    assert (status[:9] == Status.INVALID_INPUT).all() and status[-1] == Status.OPTIMAL
    assert np.isfinite(found.x).all()


def test_xla_is_given_no_work_on_a_constant_batch_to_fold(rng):
    """It would do that one number at a time, and print a complaint."""
    cp = pytest.importorskip("cvxpy")
    from jaxnt.cvxpy import Layer

    x, state, cost = cp.Variable(5), cp.Parameter(3), cp.Parameter(5)
    rules = [x >= rng.normal(size=(5, 3)) @ state]
    layer = Layer(cp.Problem(cp.Minimize(cp.sum_squares(x) + cost @ x), rules), [state, cost], [x])
    states = rng.normal(size=(37, 3))
    gradient = jax.jit(jax.grad(lambda cost: (layer(states, cost)[0] ** 2).sum()))
    text = gradient.lower(np.ones(5)).compile().as_text()
    assert set(re.findall(r"f64\[(37,\d+|\d+,37)\]\S* constant", text)) == {"37,3"}
