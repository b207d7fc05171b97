"""Inside `jit` on one CPU device, a job is a call back into the threads."""

import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxnt
from experiments.fallbacks import counting

from ..conftest import ROOT
from ..problems import assert_close, dense, exported_text
from .toy import check, toy, toy_data

pytestmark = [pytest.mark.thorough, pytest.mark.usefixtures("compiled")]


def test_jit_gives_the_same_bits():
    C, A, b = dense(300)
    assert_close(jax.jit(lambda C: jaxnt.solve(C, A, b))(C), jaxnt.solve(C, A, b), 0)


def test_one_program_serves_all_batches_functions_and_settings(made):
    for count, scale, power in [(20, 1.0, 1), (700, 0.5, 3), (33, 1e-9, 2)]:
        A, v = toy_data(count, hard=0)
        function = jax.tree_util.Partial(toy, scale=scale, power=power)
        for way in (function, jax.jit(function)):
            check(way(A, v), A, v, scale, power)
    assert [job.is_fallback for job in made] == [False]


def test_the_fallback_is_compiled_when_a_problem_needs_it(made):
    jitted = jax.jit(lambda *data: toy(*data))
    for hard, expected in [(0, [False]), (0.5, [False, True])]:
        data = toy_data(3, 40, hard=hard)
        check(jitted(*data), *data)
        assert [job.is_fallback for job in made] == expected


def test_a_new_shared_A_is_prepared_anew():
    (A, v), jitted = toy_data(40), jax.jit(toy)
    for given in (A, 2 * A, 2 * A, A):
        check(jitted(given, v), given, v)


@pytest.mark.parametrize("inner", [toy, jax.jit(toy)])
def test_a_loop_uses_the_same_programs(made, inner):
    loop = jax.jit(lambda A, v: jax.lax.map(lambda v: inner(A, v), v))
    for hard, expected in [(0, [False]), (0.5, [False, True])]:
        data = toy_data(30, order=4, hard=hard)
        check(loop(*data), *data)
        assert [job.is_fallback for job in made] == expected


def test_an_export_has_the_fallback_in_line():
    data = toy_data(70)
    assert "callback" not in exported_text(toy, *data)
    check(jax.export.export(jax.jit(toy))(*data).call(*data), *data)


def test_an_export_solves_a_problem_that_needs_the_fallback():
    """Its first pass is misled by the bound, so it is right only if the fallback came along."""
    cones, F = jaxnt.Nonnegative(3), np.array([[1.0, -1, 0], [0, 0, 1]])

    def solve(F0):
        found = jaxnt.solve_lmi(np.array([-1.0, 1]), F0, F, cones)
        return found.x, found.status

    F0 = np.array([1.0, 1e12, 2])
    with jaxnt.execution("numpy"), counting() as counts:
        solve(F0)
    assert counts.forward == 1
    stored = jax.export.export(jax.jit(solve))(F0)
    assert "_callback(" not in stored.mlir_module()
    x, status = stored.call(F0)
    assert status == jaxnt.Status.OPTIMAL
    np.testing.assert_allclose(x, [1e12, -2], 1e-8)


def test_float64_on_a_thread_without_x64():
    A, v = toy_data(2000)
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):
            for found in jax.jit(lambda v: [toy(A, v * s / s) for s in 2.0 ** np.arange(12)])(v):
                check(found, A, v)
    finally:
        jax.config.update("jax_enable_x64", True)


def test_the_callers_checks_do_not_see_the_first_pass():
    data = toy_data(40)
    placed = jax.device_put(data)
    with jax.debug_nans(True), jax.transfer_guard("disallow"):
        found = jax.block_until_ready(jax.jit(toy)(*placed))
    check(found, *data)


@pytest.mark.parametrize("cores", ["1", "2"])
def test_nothing_hangs(cores):
    command = [sys.executable, "-m", "tests.runtime.waiting_program", cores]
    assert subprocess.run(command, cwd=ROOT, timeout=200).returncode == 0
