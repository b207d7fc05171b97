"""A signal's handler may solve, or raise, wherever it interrupts a solve."""

import os
import signal
import sys
import threading

import jax
import numpy as np
import pytest
from threadpoolctl import threadpool_info

import jaxnt
from jaxnt._linalg import on_numpy
from jaxnt._runtime import cache, workers

from ..problems import assert_close, eigenvector, least_projector
from .toy import check, toy, toy_data

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="it has few signals")


def at_each_line(handler, function, folder):
    """Call `function` once for each line that it runs in `folder`, with `handler` at that line."""

    def trace(frame, event, _):
        if not frame.f_code.co_filename.startswith(folder):
            return None
        if event == "line" and next(lines) == chosen:
            reached.append(chosen)
            handler()
        return trace

    chosen, reached, earlier = 0, [], sys.gettrace()
    while len(reached) == chosen:
        lines = iter(range(10**6))
        sys.settrace(trace)
        try:
            function()
        finally:
            sys.settrace(earlier)
        chosen += 1
    return chosen


def test_threads_can_be_used_from_any_line_of_their_own_code():
    def work():
        done = []
        workers.spread(done.append, range(9))
        assert sorted(done) == list(range(9)) and cache.BackgroundTask(lambda: 3).result() == 3

    before = threadpool_info()
    assert at_each_line(work, work, os.path.dirname(workers.__file__)) > 20
    assert threadpool_info() == before


def test_a_helpers_error_reaches_the_caller():
    def work(item):
        if threading.current_thread() is not threading.main_thread():
            failed.set()
            raise ZeroDivisionError
        failed.wait(10)

    if workers.cores() == 1:
        pytest.skip("one core has no helpers")
    failed = threading.Event()
    with pytest.raises(ZeroDivisionError):
        workers.spread(work, range(9))


def test_a_task_runs_once_for_all_who_wait():
    calls, found = [], []
    task = cache.BackgroundTask(lambda: calls.append(1) or len(calls))
    threads = [threading.Thread(target=lambda: found.append(task.result())) for _ in range(8)]
    for action in (threading.Thread.start, threading.Thread.join):
        list(map(action, threads))
    assert found == [1] * 8


@pytest.fixture
def interrupt():
    """A function that has `handler` run a moment from now."""

    def soon(handler):
        signal.signal(signal.SIGALRM, lambda *_: handler())
        signal.setitimer(signal.ITIMER_REAL, 0.02)

    earlier = signal.getsignal(signal.SIGALRM)
    yield soon
    signal.setitimer(signal.ITIMER_REAL, 0)
    signal.signal(signal.SIGALRM, earlier)


@pytest.mark.parametrize("function", [toy, jax.jit(toy)], ids=["plain", "jit"])
def test_a_handler_solves_during_a_compiled_batch(compiled, interrupt, function):
    data, inner = toy_data(20_000), []
    check(function(*data), *data)
    interrupt(lambda: inner.append(jax.block_until_ready(toy(*data))))
    while not inner:
        outer = jax.block_until_ready(function(*data))
    check(outer, *data)
    check(*inner, *data)


def test_a_handler_takes_a_gradient_during_a_solve_on_numpy(interrupt):
    (C, A, b), inner = eigenvector(300, n=6), []

    def gradient(projector):
        return jax.grad(lambda C: projector(C)[:, 0, 1].sum())(C[:3])

    interrupt(lambda: inner.append(gradient(lambda C: jaxnt.solve(C, A, b).X)))
    while not inner:
        outer = jaxnt.solve(C, A, b)
    assert_close([outer.X, *inner], [least_projector(C), gradient(least_projector)], 1e-7)
    assert np.all(outer.status == jaxnt.Status.OPTIMAL)


def test_models_are_differentiated_in_the_middle_of_a_job_on_numpy():
    """That is where a handler can find itself."""
    cp = pytest.importorskip("cvxpy")
    from jaxnt.cvxpy import Layer

    x, target, (t,) = cp.Variable(), cp.Parameter(), jaxnt.poly.variables(1)
    layer = Layer(cp.Problem(cp.Minimize(cp.square(x - target)), [x >= 0]), [target], [x])
    with on_numpy():
        assert_close(jax.grad(lambda a: layer(a)[0])(2.0), np.ones(()), 1e-7)
        slope = jax.grad(lambda a: jaxnt.poly.minimize(t**2 - a * t).x[0])(2.0)
    assert_close(slope, np.array(0.5), 1e-7)
