"""A call outside `jit` looks at its values each time, and keeps nothing of them."""

import gc
import warnings
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnt
from jaxnt._api import FlatProblem

from ..problems import assert_close, eigenvector

C, A, B = eigenvector(2, n=3)


def test_precision_and_its_warning():
    with jax.enable_x64(False):
        wide = jaxnt.solve(C, A, B)
        assert type(wide.X) is np.ndarray and wide.X.dtype == np.float64
        assert wide.error.max() < 1e-8
        with warnings.catch_warnings(action="error"):
            assert jaxnt.solve(jnp.asarray(C), A, B).X.dtype == np.float32
        with pytest.warns(UserWarning, match="b is float64 and is rounded") as caught:
            jaxnt.solve(jnp.asarray(C), A, B / 3)
        assert [warning.filename for warning in caught] == [__file__]


def test_an_array_like_is_read_at_every_call():
    class Buffer:
        def __array__(self, dtype=None, copy=None):
            return np.array([self.value])

    b, least = Buffer(), np.linalg.eigvalsh(C)[:, 0]
    for b.value in (1.0, 2.0):
        assert_close(jaxnt.solve(C, A, b).primal_objective, b.value * least, 1e-7)
        assert_close(jaxnt.solve(C, A, range(2, 3)).primal_objective, 2 * least, 1e-7)


def test_a_layer_restarts_and_dies():
    cp = pytest.importorskip("cvxpy")
    from jaxnt.cvxpy import Layer

    x, target, targets = cp.Variable(3), cp.Parameter(3), np.array([[1.0, -2, 3], [-1, 0.5, 4]])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [x >= 0, x <= 2])
    layer = Layer(problem, [target], [x])
    with jax.enable_x64(False):
        cold = layer.solve(targets)
        warm = layer.solve(targets, warm_start=cold)
    assert warm.variables[0].dtype == np.float64 and (warm.iterations < cold.iterations).all()
    assert_close([x.variables for x in (cold, warm)], [targets.clip(0, 2)] * 2, 1e-7)
    alive = weakref.ref(layer)
    del layer
    gc.collect()
    assert alive() is None


def test_the_first_call_of_a_warm_loop_is_cold_but_shares_its_job(monkeypatch):
    cp = pytest.importorskip("cvxpy")
    from jaxnt.cvxpy import Layer

    X, W = cp.Variable((3, 3), PSD=True), cp.Parameter((3, 3))
    layer = Layer(cp.Problem(cp.Minimize(cp.trace(W @ X)), [cp.trace(X) == 1]), [W], [X])
    cold, jobs, run = layer.solve(C), [], FlatProblem.run
    monkeypatch.setattr(FlatProblem, "run", lambda *x: jobs.append(x[1]) or run(*x))

    @jax.jit
    def loop(C):
        first = layer.solve(C, warm_start=True)
        last, _ = jax.lax.scan(lambda s, _: (layer.solve(C, warm_start=s), None), first, length=2)
        return first, last

    first, last = loop(C)
    assert len(jobs) > 1 and len(set(jobs)) == 1
    assert (first.iterations == cold.iterations).all() and (last.iterations < cold.iterations).all()
    assert_close([first.variables, last.variables], [cold.variables] * 2, 1e-7)
