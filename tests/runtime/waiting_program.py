"""Ways in which a jitted program that waits for the threads might hang: CORES.

It is a program of its own because XLA sizes its thread pools when it starts.
"""

import itertools
import os
import signal
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxnt._runtime import executors as threads

from .toy import check, toy, toy_data

A, V = toy_data(600, hard=0.01)


def many_in_one_program():
    """They are independent, so XLA gives one to each of its threads. A fallback compiles in one."""
    scales = np.arange(1.0, 17)
    found = jax.jit(lambda v: [toy(A, jnp.sin(v) * scale) for scale in scales])(V)
    for each, scale in zip(found, scales, strict=True):
        check(each, A, np.sin(V) * scale)


def a_long_queue():
    """Each step is queued behind the last, until JAX's client will take no more."""
    slow = jax.jit(lambda M: jnp.linalg.matrix_power(M, 16)[0, 0])
    step, v = jax.jit(lambda v: toy(A, v).x - v @ np.linalg.cholesky(A).T + v), jnp.asarray(V)
    step(v), slow(jnp.eye(600))
    v = v * slow(jnp.eye(600))
    for _ in range(80):
        v = step(v) * 1
    np.testing.assert_allclose(v, V, atol=1e-10)


def python_threads():
    jitted = jax.jit(toy)

    def work(number):
        v = V[: 200 + number % 2]
        check((jitted if number % 3 else toy)(A, v), A, v)

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(work, range(32)))


def nested_vmap_in_a_scan():
    v = V.reshape(3, 10, 20, -1)
    nested = jax.vmap(jax.vmap(lambda v: toy(A, v)), 1, 1)
    check(jax.jit(lambda v: jax.lax.map(nested, v))(v), A, v)


def within_a_callback_of_the_callers():
    solve = lambda v: np.asarray(toy(A, np.asarray(v)).x)  # noqa: E731
    v = V[:20]
    found = jax.jit(lambda v: jax.pure_callback(solve, jax.typeof(v), v))(v)
    np.testing.assert_array_equal(found, solve(v))


def stopped_by(stop, error, message=None):
    jitted, modes, calls = jax.jit(toy), threads.running_modes, itertools.count()

    def stopping():
        if next(calls) == 2:
            stop()
        return modes()

    check(jitted(A, V), A, V)
    with pytest.MonkeyPatch.context() as patch, pytest.raises(error, match=message):
        patch.setattr(threads, "running_modes", stopping)
        jax.block_until_ready(jitted(A, V))
    check(jitted(A, V), A, V)


def an_error():
    # Only on one of XLA's own threads does it become XLA's error.
    errors = ZeroDivisionError, jax.errors.JaxRuntimeError, ValueError
    stopped_by(lambda: 1 / 0, errors, "division by zero")


def an_interrupt():
    stopped_by(lambda: signal.raise_signal(signal.SIGINT), KeyboardInterrupt)


def main(cores):
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(cores)])
    signal.signal(signal.SIGINT, signal.default_int_handler)
    jax.config.update("jax_enable_x64", True)
    os.environ["JAXNT_EXECUTION"] = "compiled"
    many_in_one_program()
    a_long_queue()
    python_threads()
    nested_vmap_in_a_scan()
    within_a_callback_of_the_callers()
    an_error()
    an_interrupt()
    # The process must end too, with a call still on its way.
    jax.jit(toy)(A, jnp.asarray(V) @ jnp.eye(len(A)))


if __name__ == "__main__":
    main(*sys.argv[1:])
