"""A layer's repeated call becomes one program, and nothing else changes."""

import gc
import pickle
import weakref

import jax
import numpy as np
import pytest

from jaxnt import SolveError, Status

from ..problems import assert_close

cp = pytest.importorskip("cvxpy")

TARGETS = np.array([[1.0, -2, 3], [-1, 0.5, 4]])


@pytest.fixture
def build(auto, restart, monkeypatch):
    """A layer that clips to [0, top], and has a program from its second call of a kind."""
    from jaxnt.cvxpy import Layer, _layer

    monkeypatch.setattr(_layer, "_PATIENCE", 1)
    monkeypatch.setattr(_layer, "_PATIENCE_IF_PLAIN", 1)
    x, target, top = cp.Variable(3), cp.Parameter(3), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [x >= 0, x <= top])
    return lambda: Layer(problem, [target, top], [x])


def test_values_gradients_and_errors_stay_the_same(build):
    layer = build()
    gradient = jax.value_and_grad(lambda target, top: layer(target, top)[0].sum(), (0, 1))
    for top in np.array([2.0, 2.5, 3.5]):
        inside = (TARGETS > 0) & (top > TARGETS)
        expected = TARGETS.clip(0, top).sum(), 1.0 * inside, (top < TARGETS).sum()
        assert_close(gradient(TARGETS, top), expected, 1e-6)
    assert len(layer._repeats.programs) == 1
    with pytest.raises(SolveError) as failure:
        gradient(TARGETS, np.float64(-1))
    assert (failure.value.status == Status.PRIMAL_INFEASIBLE).all()


def test_a_warm_layer_restarts_is_pickled_and_dies(build):
    layer = build()
    with jax.enable_x64(False):
        cold, again = (layer.solve(TARGETS, np.float64(2)) for _ in range(2))
        warm = layer.solve(TARGETS, np.float64(2), warm_start=again)
    assert len(layer._repeats.programs) == 1 and type(again) is type(cold)
    assert again.variables[0].dtype == np.float64 and (warm.iterations < cold.iterations).all()
    assert_close([x.variables for x in (cold, again, warm)], [TARGETS.clip(0, 2)] * 3, 1e-7)
    assert not pickle.loads(pickle.dumps(layer))._repeats.programs
    alive = weakref.ref(layer)
    del layer
    gc.collect()
    assert alive() is None
