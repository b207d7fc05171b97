"""Programs that are kept on disk, and what must not be trusted there."""

import os
import subprocess
import sys

import jax
import pytest

import jaxnt
from jaxnt._runtime import cache, programs, store
from jaxnt._runtime.store import shortcut_name

from ..conftest import ROOT
from ..problems import dense
from .toy import Toy, check, toy, toy_data

pytestmark = [pytest.mark.thorough, pytest.mark.usefixtures("compiled")]


@pytest.fixture
def run(monkeypatch, tmp_path):
    """Solve as a new process would, and say how many programs that traced and compiled."""
    events, describe, compile_ = [], store._describe, store.unstable.compile_uncached
    text = jax.stages.Lowered.as_text
    monkeypatch.setattr(store, "folder", lambda: tmp_path / "programs")
    monkeypatch.setattr(store, "shortcut_name", shortcut_name)
    # The toy is not of jaxnt's source, so it would have no shortcut.
    monkeypatch.setattr(
        store,
        "_describe",
        lambda x: repr(x) if isinstance(x, Toy) else "L" if x is Toy.prepare else describe(x),
    )
    monkeypatch.setattr(jax.stages.Lowered, "as_text", lambda x: events.append("trace") or text(x))
    monkeypatch.setattr(
        store.unstable, "compile_uncached", lambda *x: events.append("compile") or compile_(*x)
    )

    def solve(**settings):
        monkeypatch.setattr(cache, "_programs", cache.Recent())
        events.clear()
        data = toy_data(3, order=3, hard=0)
        check(toy(*data, **settings), *data, **settings)
        return events.count("trace"), events.count("compile")

    return solve


def test_a_new_process_does_not_trace(run):
    assert [run(), run(), run(scale=0.1)] == [(2, 2), (0, 0), (0, 0)]


def test_new_source_is_traced_and_new_flags_are_compiled(run, monkeypatch):
    run()
    monkeypatch.setattr(store, "_SOURCE", "edited")
    assert [run(), run()] == [(2, 0), (0, 0)]
    monkeypatch.setattr(store, "_processor", lambda: ["another"])
    assert run() == (2, 2)
    monkeypatch.setitem(programs.COMPILER_OPTIONS, "xla_cpu_prefer_vector_width", 128)
    assert [run(), run()] == [(2, 2), (0, 0)]


def test_an_option_that_xla_no_longer_has_is_left_out(run, monkeypatch):
    monkeypatch.setitem(programs.COMPILER_OPTIONS, "xla_cpu_withdrawn", True)
    assert [run(), run()] == [(2, 2), (0, 0)]


@pytest.mark.parametrize("kind, remade", [("shortcut", 0), ("program", 2)])
def test_damaged_entries_are_made_again(run, tmp_path, kind, remade):
    run()
    paths = sorted(tmp_path.glob(f"programs/jaxnt-{kind}-*"))
    for damage in (
        lambda own, other: b"",
        lambda own, other: own[: len(own) // 2],
        lambda own, other: own[:-9] + bytes([own[-9] ^ 1]) + own[-8:],
        lambda own, other: other,
    ):
        contents = [path.read_bytes() for path in paths]
        for path, own, other in zip(paths, contents, contents[::-1], strict=True):
            path.write_bytes(damage(own, other))
        assert [run(), run()] == [(2, remade), (0, 0)]


def test_a_folder_that_cannot_be_written_does_no_harm(run, tmp_path):
    (tmp_path / "programs").write_text("a file, which stops root too")
    assert [run(), run()] == [(2, 2), (2, 2)]


def test_only_jaxnts_own_jobs_have_shortcuts(monkeypatch):
    class Mine(jaxnt.PredictorCorrector):
        pass

    def refuse(*key):
        raise InterruptedError(shortcut_name(key))

    def name(**options):
        with pytest.raises(InterruptedError) as stop:
            jaxnt.solve(*dense(), **options)
        return stop.value.args[0]

    monkeypatch.setattr(cache, "_programs", cache.Recent())
    monkeypatch.setattr(
        programs, "_make", lambda build, *key: build is programs._chunk and refuse(build, *key)
    )
    names = [name(), name(history=True), name(smoothing=0.1), name(method=jaxnt.FullNT())]
    assert all(names) and len(set(names)) == len(names)
    assert name(method=Mine()) is None


_PROGRAM = """
from tests.batch.toy import check, toy, toy_data
import jax
jax.config.update("jax_enable_x64", True)
check(toy(*toy_data(20)), *toy_data(20))
"""


def test_processes_share_a_folder(tmp_path):
    """JAX's own cache would take these programs too, and give them back unfit to be stored."""
    settings = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }

    def start():
        return subprocess.Popen(
            [sys.executable, "-c", _PROGRAM], cwd=ROOT, env=os.environ | settings
        )

    assert [process.wait(200) for process in (start(), start())] == [0, 0]
    written = {path: path.stat().st_mtime_ns for path in tmp_path.iterdir()}
    assert written and not [path for path in written if "to_store" in path.name]
    assert start().wait(200) == 0
    assert {path: path.stat().st_mtime_ns for path in tmp_path.iterdir()} == written
