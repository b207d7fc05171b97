"""A process may solve any number of shapes, although each one's program takes memory mappings."""

import gc
import subprocess
import sys
from collections import OrderedDict

import jax
import pytest

from jaxnt._runtime import cache
from jaxnt._runtime.cpu_client import own_device

from ..conftest import ROOT
from .toy import check, toy, toy_data


@pytest.fixture
def machine(monkeypatch):
    """A process with room for three programs, and a record of what happens in it."""
    state = {"own": 0, "compiled": []}

    def start(name):
        state["compiled"].append(name)
        return cache.BackgroundTask(lambda: name)

    def mappings():
        return 1000 * len(cache._programs) + state["own"]

    monkeypatch.setattr(cache, "_programs", OrderedDict())
    monkeypatch.setattr(cache, "_others", None)
    monkeypatch.setattr(cache, "_LEAST_FREE", 100)
    monkeypatch.setattr(cache, "_mapping_limit", lambda: 4000)
    monkeypatch.setattr(cache, "_mappings", mappings)
    monkeypatch.setattr(jax, "clear_caches", None)
    find = cache.cached(start)
    return lambda name: find(name).result(), state


def test_the_program_unused_for_longest_goes_first(machine):
    program, state = machine
    assert "".join(map(program, "abcadacb")) == "abcadacb"
    assert state["compiled"] == list("abcdb")


def test_a_process_that_is_full_is_told_what_to_do(machine):
    program, state = machine
    program("a")
    state["own"] = 3950
    with pytest.raises(MemoryError, match="jax.clear_caches"):
        program("b")


@pytest.mark.parametrize("early", [True, False])
@pytest.mark.parametrize("own", [26_000, 33_000])
def test_the_callers_own_mappings_cause_no_thrashing(machine, monkeypatch, early, own):
    program, state = machine
    monkeypatch.setattr(cache, "_mapping_limit", lambda: 40_000)
    if not early:
        program("z")
    state["own"] = own
    assert "".join(map(program, "abcabcabc")) == "abcabcabc"
    assert state["compiled"][-3:] == list("abc") and len(state["compiled"]) == 4 - early


def test_a_system_that_does_not_tell_has_a_limit_on_programs(machine, monkeypatch, tmp_path):
    program, state = machine
    monkeypatch.setattr(cache, "_mapping_limit", (tmp_path / "missing").read_text)
    monkeypatch.setattr(cache, "_MOST_PROGRAMS", 4)
    assert "".join(map(program, "abcdaeb")) == "abcdaeb"
    assert state["compiled"] == list("abcdeb")


def test_a_dropped_program_is_freed(compiled, restart):
    def alive():
        gc.collect()
        return len(own_device().client.live_executables())

    before, data = alive(), toy_data(20, order=3, hard=0)
    check(toy(*data), *data)
    assert alive() > before
    cache._programs.clear()
    assert alive() <= before


_MANY_SHAPES = """
import jax, numpy as np, jaxnt
from jaxnt._runtime import cache

def solve(n):
    found = jaxnt.solve(np.diag(np.arange(1.0, n + 1)), np.eye(n)[None], np.ones(1))
    assert abs(found.primal_objective - 1) < 1e-8
    return cache._mappings()

jax.config.update("jax_enable_x64", True)
first, second = solve(2), solve(3)
cache._mapping_limit, cache._LEAST_FREE = lambda: first, -first
assert max(map(solve, (4, 5, 2))) < (first + second) / 2
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux reports mappings")
def test_mappings_are_given_back(compiled):
    assert subprocess.run([sys.executable, "-c", _MANY_SHAPES], cwd=ROOT).returncode == 0
