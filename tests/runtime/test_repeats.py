"""A call that is repeated outside `jit` becomes one program, and nothing else changes."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnt
from jaxnt import Nonnegative, SolveError
from jaxnt._api import repeats, request
from jaxnt._api.repeats import Call, Repeatable, Repeats

from ..problems import assert_close, eigenvector, least_projector

C, A, B = eigenvector(2, n=3)


@pytest.fixture(autouse=True)
def wholes(auto, made, monkeypatch):
    """The programs so far. One is made for the second call of its kind."""
    monkeypatch.setattr(request, "_PATIENCE", 1)
    yield request._repeats.programs
    assert not made


def test_values_and_gradients_stay_the_same(wholes, rng, log):
    def loss(projector):
        return jax.value_and_grad(lambda C: (projector(C) * weights).sum())

    weights = rng.normal(size=C.shape)
    for scale in (1.0, 2.0, 3.0):
        found = loss(lambda C, s=scale: jaxnt.solve(C, A, B / s).X)(C + scale * np.eye(3))
        assert_close(found, loss(lambda C, s=scale: least_projector(C) / s)(C), 1e-7)
    assert len(wholes) == 1
    assert log() == ["compiling the work around the solver in a solve, because 1 calls were alike"]


def test_a_warm_call_traces_nothing(monkeypatch):
    gradient = jax.grad(lambda C: jaxnt.solve(C, A, B, smoothing=next(mu)).X[0, 0, 1])
    mu = iter([0.1, 0.2, 0.3])
    _, second = gradient(C), gradient(C)
    monkeypatch.setattr(request.Request, "arguments", None)
    assert abs(gradient(C) - second).max() > 1e-4


def test_a_changing_A_keeps_its_job(wholes):
    rows, ones = np.eye(3)[:, None] * np.eye(3), np.ones(3)
    for given in (rows, rows, 2 * rows, rows + 0.1, rows):
        found = jaxnt.solve(C, given, ones)
        with jaxnt.execution("numpy"):
            assert_close(found, jaxnt.solve(C, given, ones), 0)
    ((_, whole),) = wholes._entries.values()
    assert len(whole.derived["sparsities"]) == 2


def test_errors_stay_the_same(wholes):
    def solve(c, P, **options):
        return jaxnt.solve_lmi(c, np.ones(2), np.eye(2), Nonnegative(2), P=P, **options)

    c, P = np.array([2.0, -1]), np.eye(2)
    for _ in range(2):
        assert_close(solve(c, P).x, np.array([-1.0, 1]), 1e-7)
    assert len(wholes) == 1
    with pytest.raises(ValueError, match="P must be positive semidefinite"):
        solve(c, -P)
    with pytest.raises(SolveError, match="INVALID_INPUT"):
        solve(c * np.nan, P, throw=True)
    for _ in range(3):
        with pytest.raises(ValueError, match="smoothing must be a positive number"):
            solve(c, P, smoothing=-1.0)
        with pytest.raises(TypeError, match="history must be True or False"):
            solve(c, P, history=0), solve(c, P, history=False)


def test_precision_and_its_warning_stay_the_same(wholes):
    with jax.enable_x64(False):
        for _ in range(3):
            wide = jaxnt.solve(C, A, B)
            assert type(wide.X) is np.ndarray and wide.X.dtype == np.float64
            assert wide.error.max() < 1e-8
            with warnings.catch_warnings(action="error"):
                assert jaxnt.solve(jnp.asarray(C), A, B).X.dtype == np.float32
            with pytest.warns(UserWarning, match="b is float64 and is rounded") as caught:
                jaxnt.solve(jnp.asarray(C), A, B / 3)
            assert [warning.filename for warning in caught] == [__file__]
    assert len(wholes) == 2


def test_the_warning_of_noise_stays(wholes):
    def solve(size):
        jaxnt.solve(C, np.stack([np.eye(3), size * np.diag([1, -1, 0])]), np.array([1.0, 0]))

    solve(1.0), solve(1.0)
    for _ in range(2):
        with pytest.warns(UserWarning, match="Constraint 1 of A") as caught:
            solve(1e-16)
        assert len(caught) == len(wholes) == 1


def test_numpy_compiles_no_whole(wholes):
    with jaxnt.execution("numpy"):
        for _ in range(4):
            jaxnt.solve(C, A, B)
    assert not wholes


def test_counts_and_programs_are_bounded(monkeypatch):
    monkeypatch.setattr(repeats, "_MOST_COUNTS", 3)
    monkeypatch.setattr(repeats, "_MOST_PROGRAMS", 2)
    owner = Repeats()
    for key in range(8):
        for _ in range(1 + key % 2):
            entry = Repeatable(owner, "a test", lambda *x: x, key, 1, lambda _: False)
            Call(entry, (), lambda _: False, False).whole()
    assert len(owner.counts) <= 3 and len(owner.programs) == 2


def test_an_array_like_is_read_at_every_call():
    class Buffer:
        def __array__(self, dtype=None, copy=None):
            return np.array([self.value])

    b, least = Buffer(), np.linalg.eigvalsh(C)[:, 0]
    for b.value in (1.0, 2.0, 3.0, 4.0):
        assert_close(jaxnt.solve(C, A, b).primal_objective, b.value * least, 1e-7)
        assert_close(jaxnt.solve(C, A, range(2, 3)).primal_objective, 2 * least, 1e-7)
