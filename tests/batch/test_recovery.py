"""Going on after a failed compilation, with no room for a program, and without parts of JAX."""

import jax
import pytest

import jaxnt
from jaxnt._common import unstable
from jaxnt._runtime import cache, cpu_client, modes, programs, store
from jaxnt._runtime.store import folder

from .toy import check, toy, toy_data

DATA = toy_data(9, order=3, hard=0.5)


@pytest.mark.parametrize("jit", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_a_failed_compilation_is_tried_again(compiled, restart, monkeypatch, jit):
    make, function = programs._make, jit(lambda *data: toy(*data))
    monkeypatch.setattr(programs, "_make", lambda *_: [][0])
    with pytest.raises(IndexError):
        function(*DATA)
    for _, task in cache._programs._entries.values():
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


@pytest.mark.parametrize(
    "name", ["_buffer_callback", "make_cpu_client", "_serialize", "_least_cached_time"]
)
def test_an_optional_interface_may_go(compiled, restart, monkeypatch, name):
    monkeypatch.setattr(store, "folder", folder)
    monkeypatch.setattr(cpu_client, "_device", cache.BackgroundTask(cpu_client._new_device))
    monkeypatch.setattr(unstable if name.startswith("_") else cpu_client, name, None)
    data = toy_data(9, order=3, hard=0)
    for function in (toy, jax.jit(lambda *data: toy(*data))):
        check(function(*data), *data)


def test_a_call_needs_no_mark(monkeypatch):
    monkeypatch.setattr(unstable, "_set_xla_metadata", None)
    assert jax.jit(lambda x: unstable.through_call(x))(2.0) == 2
