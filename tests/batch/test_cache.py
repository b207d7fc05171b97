"""A process may solve any number of shapes, although each one's program takes memory mappings."""

import subprocess
import sys
from collections import OrderedDict

import jax
import pytest

from jaxnt._batch import cache

from ..conftest import ROOT


@pytest.fixture
def machine(monkeypatch):
    """A process with room for three programs, and a record of what happens in it."""
    state = {"others": 0, "compiled": []}
    monkeypatch.setattr(cache, "_programs", OrderedDict())
    monkeypatch.setattr(cache, "_mapping_limit", lambda: 2400 / cache._MAPPINGS_SHARE)
    monkeypatch.setattr(cache, "_mappings", lambda: 1000 * len(cache._programs) + state["others"])
    monkeypatch.setattr(jax, "clear_caches", lambda: state.update(others=0))
    return cache.cached(lambda name: state["compiled"].append(name) or name), state


def test_the_program_unused_for_longest_goes_first(machine):
    program, state = machine
    state["others"] = 1
    assert "".join(map(program, "abcadacb")) == "abcadacb"
    assert state == {"others": 1, "compiled": list("abcdb")}


def test_jax_caches_go_when_nothing_else_helps(machine):
    program, state = machine
    state["others"] = 2900
    assert program("a") == "a" and state["others"] == 0


def test_a_system_that_does_not_tell_has_a_limit_on_programs(machine, monkeypatch, tmp_path):
    program, state = machine
    monkeypatch.setattr(cache, "_mapping_limit", (tmp_path / "missing").read_text)
    monkeypatch.setattr(cache, "_MOST_PROGRAMS", 4)
    assert "".join(map(program, "abcdaeb")) == "abcdaeb"
    assert state["compiled"] == list("abcdeb")


_MANY_SHAPES = """
import jax, numpy as np, jaxnt
from jaxnt._batch import cache

def solve(n):
    function = lambda C: jaxnt.solve(C, np.eye(n)[None], np.ones(1)).primal_objective
    kept.append({wrap}(function))
    assert abs(kept[-1](np.diag(np.arange(1.0, n + 1))) - 1) < 1e-8
    return cache._mappings()

jax.config.update("jax_enable_x64", True)
kept = []
first, second = solve(2), solve(3)
cache._mapping_limit = lambda: first
assert max(map(solve, (4, 5, 2))) < (first + second) / 2
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux reports mappings")
@pytest.mark.parametrize("wrap", ["", "jax.jit"])
def test_mappings_are_given_back(wrap):
    program = _MANY_SHAPES.format(wrap=wrap)
    assert subprocess.run([sys.executable, "-c", program], cwd=ROOT).returncode == 0
