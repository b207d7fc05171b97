"""Going on after a failed compilation, with no room for a program, and without parts of JAX."""

import os
import subprocess
import sys

import jax
import pytest

import jaxnt
from jaxnt._common import unstable
from jaxnt._runtime import cache, cpu_client, modes, programs

from ..conftest import ROOT
from .toy import check, toy, toy_data

DATA = toy_data(9, order=3, hard=0.5)


@pytest.mark.parametrize("jit", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_a_failed_compilation_is_tried_again(compiled, restart, monkeypatch, jit):
    make, function = programs._make, jit(lambda *data: toy(*data))
    monkeypatch.setattr(programs, "_make", lambda *_: [][0])
    with pytest.raises(IndexError):
        function(*DATA)
    for task in list(cache._programs.values()):
        with pytest.raises(IndexError):
            task.result()
    monkeypatch.setattr(programs, "_make", make)
    check(function(*DATA), *DATA)


def test_without_room_for_a_program_numpy_goes_on(auto, made, monkeypatch):
    monkeypatch.setattr(modes, "_COMPILING", 0)
    monkeypatch.setattr(cache, "_others", None)
    monkeypatch.setattr(cache, "_mappings", lambda: 65_000)
    monkeypatch.setattr(cache, "_mapping_limit", lambda: 65_530)
    check(toy(*DATA), *DATA)
    check(jax.jit(lambda *data: toy(*data))(*DATA), *DATA)
    with jaxnt.execution("compiled"), pytest.raises(MemoryError, match="vm.max_map_count"):
        toy(*DATA)
    assert not made


@pytest.mark.parametrize("name", ["_buffer_callback", "make_cpu_client", "_set_xla_metadata"])
def test_an_optional_interface_may_go(compiled, restart, monkeypatch, name):
    monkeypatch.setattr(cpu_client, "_device", cache.BackgroundTask(cpu_client._new_device))
    monkeypatch.setattr(unstable if name.startswith("_") else cpu_client, name, None)
    data = toy_data(9, order=3, hard=0)
    for function in (toy, jax.jit(lambda *data: toy(*data))):
        check(function(*data), *data)


def test_an_option_that_xla_no_longer_has_is_left_out(compiled, restart, monkeypatch):
    monkeypatch.setitem(programs.COMPILER_OPTIONS, "xla_cpu_withdrawn", True)
    check(toy(*DATA), *DATA)


@pytest.mark.thorough
def test_a_new_process_finds_its_programs_in_jaxs_cache(tmp_path):
    program = "from tests.runtime.toy import *; x = toy_data(3, order=3); check(toy(*x), *x)"
    settings = {
        "JAXNT_EXECUTION": "compiled",
        "JAX_ENABLE_X64": "1",
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }

    def entries():
        subprocess.check_call([sys.executable, "-c", program], cwd=ROOT, env=os.environ | settings)
        return {path.name: path.stat().st_mtime_ns for path in tmp_path.glob("*chunk*cache")}

    first = entries()
    assert first and entries() == first
