"""When a job runs on NumPy, and when it is compiled."""

import math
import threading
import time
from unittest import mock

import jax
import numpy as np
import pytest

import jaxnt
from jaxnt._runtime import cache, executors, modes, programs
from jaxnt._runtime.job import Effort

from ..problems import dense, exported_text
from .toy import Toy, check, toy, toy_data

pytestmark = pytest.mark.usefixtures("auto")

CALLS = 20
SMALL = toy_data(3, order=3, hard=0)


@pytest.fixture
def on_numpy(monkeypatch, made):
    """Whether each tile that NumPy ran was a fallback's. `CALLS` small calls cost a compilation."""
    tiles, fill = [], executors.OnNumPy.fill
    monkeypatch.setattr(
        executors.OnNumPy,
        "fill",
        lambda self, *x: tiles.append(self.job.is_fallback) or fill(self, *x),
    )
    trips = modes._COMPILING / modes._STEP / (CALLS + 0.5) - modes._OUTSIDE_LOOPS
    monkeypatch.setattr(Toy, "effort", Effort(1.0, trips))
    monkeypatch.setattr(executors, "loop_steps", iter(np.arange(10**5) * trips).__next__)
    return tiles


def calls_before_compiling(made, call):
    for count in range(10 * CALLS):
        call()
        if made:
            return count
    return math.inf


def test_a_shape_is_compiled_once_numpy_has_cost_as_much(on_numpy, made):
    assert calls_before_compiling(made, lambda: check(toy(*SMALL), *SMALL)) == CALLS
    check(toy(*SMALL), *SMALL)
    assert len(on_numpy) == CALLS and len(made) == 1


def test_no_clock_has_a_say(on_numpy, made, restart, monkeypatch):
    def run():
        restart(), made.clear(), on_numpy.clear()
        results = [np.asarray(toy(*SMALL, power=7).x).tobytes() for _ in range(CALLS + 2)]
        return results, len(on_numpy)

    first, ticks = run(), iter(range(0, 10**9, 100))
    for name in ("perf_counter", "process_time"):
        monkeypatch.setattr(time, name, lambda: next(ticks))
    assert run() == first and first[1] == CALLS


def test_a_large_batch_is_compiled_at_once(on_numpy, made):
    data = toy_data(2 * CALLS * executors._WIDEST, order=3, hard=0)
    check(toy(*data), *data)
    assert len(made) == 1 and not on_numpy


def test_problems_that_are_foreseen_count_too(on_numpy, made):
    with modes.foreseeing(3 * 2 * CALLS):
        check(toy(*SMALL), *SMALL)
    assert len(made) == 1 and not on_numpy


def test_a_batch_that_proves_dear_changes_its_way_midway(on_numpy, made, monkeypatch):
    monkeypatch.setattr(Toy, "effort", Effort(1.0, 1))
    data = toy_data(2 * CALLS * executors._WIDEST, order=3, hard=0)
    check(toy(*data), *data)
    assert len(made) == len(on_numpy) == 1


def test_under_jit_only_the_first_pass_is_compiled_at_once(on_numpy, made):
    data = toy_data(3, order=3, hard=1)
    jitted = jax.jit(lambda *data: toy(*data))
    check(jitted(*data), *data)
    assert [job.is_fallback for job in made] == [False] and on_numpy == [True]
    made.clear()
    assert calls_before_compiling(made, lambda: check(jitted(*data), *data)) == CALLS - 1
    assert [job.is_fallback for job in made] == [True]


def test_in_a_jitted_loop_too_a_fallback_starts_on_numpy(on_numpy, made):
    A, v = toy_data(3, order=3, hard=1)
    check(jax.jit(lambda v: jax.lax.map(lambda v: toy(A, v), v))(v), A, v)
    assert [job.is_fallback for job in made] == [False] and on_numpy == [True] * 3


@pytest.fixture
def gradient(monkeypatch):
    """A jitted function that differentiates the toy, and gives its results."""
    monkeypatch.setattr(Toy, "jvp", lambda *_: {})
    A, v = SMALL
    return jax.jit(lambda v: jax.jvp(lambda v: toy(A, v), (v,), (v,))[0])


def test_a_jitted_gradient_that_is_taken_once_compiles_nothing(on_numpy, made, gradient):
    check(gradient(SMALL[1]), *SMALL)
    assert on_numpy == [False] and not cache._programs


@pytest.mark.parametrize("compiler", ["quick", "slow"])
def test_a_jitted_gradient_changes_over_at_a_counted_call(on_numpy, made, gradient, compiler):
    make, may_end = programs._make, threading.Event()
    with mock.patch.object(programs, "_make", lambda *key: may_end.wait(60) and make(*key)):
        if compiler == "quick":
            may_end.set()
        for _ in range(CALLS // 4):
            check(gradient(SMALL[1]), *SMALL)
            while compiler == "quick" and not all(x.done for x in list(cache._programs.values())):
                time.sleep(0.01)
        assert len(on_numpy) == CALLS // 4 and len(made) == (compiler == "quick")
        assert cache._programs
        may_end.set()
        for _ in range(2):
            check(gradient(SMALL[1]), *SMALL)
    assert len(on_numpy) == CALLS // 4 and len(made) == 1


def test_numpy_is_never_left_when_it_is_chosen(on_numpy, made):
    with jaxnt.execution("numpy"):
        assert calls_before_compiling(made, lambda: toy(*SMALL)) == math.inf


def test_a_way_that_is_chosen_around_a_jitted_function(on_numpy, made):
    jitted = jax.jit(lambda *data: toy(*data))
    for way, tiles, compilations in [("numpy", 1, 0), ("compiled", 1, 1), ("numpy", 2, 1)]:
        with jaxnt.execution(way):
            check(jitted(*SMALL), *SMALL)
        assert (len(on_numpy), len(made)) == (tiles, compilations)


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_a_way_that_is_chosen_inside_holds_for_derivatives_and_batches(made, transform):
    C, A, b = dense(2)

    def objective(C, b):
        with jaxnt.execution("numpy"):
            return jaxnt.solve(C, A, b).primal_objective

    with jaxnt.execution("compiled"):
        gradients = transform(jax.vmap(jax.grad(objective)))(C, b)
    np.testing.assert_allclose(gradients, jaxnt.solve(C, A, b).X, atol=1e-12)
    assert not made


def test_exports_and_meshes_are_compiled_in_any_way(on_numpy):
    (A, v), mesh = toy_data(4, order=3, hard=0.5), jax.make_mesh((1,), ("batch",))
    with jaxnt.execution("numpy"):
        assert "callback" not in exported_text(toy, A, v)
        check(toy(A, jax.device_put(v, jax.NamedSharding(mesh, jax.P("batch")))), A, v)
    assert not on_numpy


def test_the_log_says_what_is_compiled_and_why(on_numpy, made, log):
    toy(*SMALL)
    assert log() == []
    calls_before_compiling(made, lambda: toy(*SMALL))
    start, end = log()
    assert start.startswith("compiling a job on 3 rows") and "NumPy has had" in start
    assert end.startswith("compiled a job on 3 rows") and end.endswith(" s")
    jax.jit(lambda *data: toy(*data))(*toy_data(3, order=4, hard=0))
    assert log()[0].endswith("because it is called under jit")
    with jaxnt.execution("compiled"):
        toy(*toy_data(3, order=5, hard=0))
    assert log()[0].endswith("because that was chosen")


@pytest.mark.parametrize("way", ["NumPy", "training", None, 1])
def test_a_bad_way_is_refused(way):
    with pytest.raises(ValueError, match="way must be 'auto', 'numpy' or 'compiled', got"):
        jaxnt.execution(way).__enter__()


def test_a_bad_way_in_the_environment_is_refused(monkeypatch):
    monkeypatch.setenv("JAXNT_EXECUTION", "fast")
    with pytest.raises(ValueError, match="JAXNT_EXECUTION must be .* got 'fast'"):
        jaxnt.solve(*dense(1))
