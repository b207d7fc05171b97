"""A signal's exception reaches the caller once, and as what it is."""

import _thread
import os
import signal
import subprocess
import sys

import jax
import jax.numpy as jnp
import pytest

from jaxnt._runtime import callback, host

from ..conftest import ROOT
from .toy import check, toy, toy_data

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="it has few signals")

DATA = toy_data(3, order=3, hard=0)
ERRORS = [KeyboardInterrupt(), SystemExit(3), TimeoutError("late")]


@pytest.fixture(params=ERRORS, ids=lambda error: type(error).__name__)
def error(request):
    """What the handler of SIGUSR1 raises."""

    def handler(*_):
        raise request.param

    earlier = signal.signal(signal.SIGUSR1, handler)
    yield request.param
    signal.signal(signal.SIGUSR1, earlier)


def in_a_loop(A, v):
    return jax.lax.map(lambda v: toy(A, v), jnp.stack([v] * 5))


@pytest.mark.parametrize("function", [toy, jax.jit(toy), jax.jit(in_a_loop)])
def test_a_handlers_exception_arrives_once(error, function, monkeypatch):
    fill, events, tracer = host.Pass.fill, [], sys.gettrace()
    monkeypatch.setenv("JAXNT_EXECUTION", "numpy")

    def signalled(*arguments):
        events.append("solve")
        signal.raise_signal(signal.SIGUSR1)

    # JAX's first call of a program takes another path than its later ones.
    for _ in range(2):
        monkeypatch.setattr(host.Pass, "fill", signalled)
        try:
            function(*DATA)
        except type(error) as caught:
            events.append(caught)
        finally:
            events.append("finally")
        monkeypatch.setattr(host.Pass, "fill", fill)
        jax.block_until_ready(function(*DATA))
    assert events == ["solve", error, "finally"] * 2 and sys.gettrace() is tracer
    check(toy(*DATA), *DATA)


def test_a_signal_that_came_before_the_call_back_is_kept_too(error, monkeypatch):
    """As under XLA, no Python runs between the signal and the call."""
    kept, guarded = [], callback.keeping_exceptions(lambda _: None)
    monkeypatch.setattr(callback, "_raise_in", lambda frame, error: kept.append(error))
    with pytest.raises(type(error)):
        list(map(guarded, map(_thread.interrupt_main, [signal.SIGUSR1])))
    assert kept == [error]


def test_a_debuggers_trace_function_is_put_back(monkeypatch):
    def tracer(*_):
        return None

    monkeypatch.setenv("JAXNT_EXECUTION", "numpy")
    monkeypatch.setattr(host.Pass, "fill", lambda *_: 1 / 0)
    earlier = sys.gettrace()
    sys.settrace(tracer)
    try:
        with pytest.raises(ZeroDivisionError):
            jax.jit(lambda *data: toy(*data))(*DATA)
        assert sys.gettrace() is tracer
    finally:
        sys.settrace(earlier)


_COMPILING = """
import os, signal, sys, time
from jaxnt._runtime import cache, programs
from tests.runtime.toy import toy, toy_data

def make(*key):
    if key[0] is programs._chunk:
        time.sleep(0.1)
        os.kill(os.getpid(), signal.SIGINT)
        cache._ending.wait()
        if sys.argv[1] == "twice":
            os.kill(os.getpid(), signal.SIGINT)
            time.sleep(100)
        print("compiled", flush=True)

signal.signal(signal.SIGINT, signal.default_int_handler)
programs._make = make
try:
    toy(*toy_data(3, order=3))
except KeyboardInterrupt:
    print("saved")
"""


@pytest.mark.thorough
@pytest.mark.parametrize(
    "times, printed, code", [("once", "saved compiled", 0), ("twice", "saved", -signal.SIGINT)]
)
def test_a_process_waits_for_its_compiler_unless_it_is_interrupted_again(times, printed, code):
    command, way = [sys.executable, "-c", _COMPILING, times], {"JAXNT_EXECUTION": "compiled"}
    ended = subprocess.run(
        command, cwd=ROOT, env=os.environ | way, capture_output=True, text=True, timeout=200
    )
    assert (ended.stdout.split(), ended.returncode) == (printed.split(), code)
