"""Settings for all tests.

The solver runs on NumPy, in the processes that tests start too, unless a test is marked `compiled`
or JAXNT_EXECUTION says otherwise. Workers share compiled programs through JAX's cache.
"""

import contextlib
import os
from collections import OrderedDict
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pytest
from hypothesis import settings

import jaxnt
from jaxnt._runtime import cache as memory
from jaxnt._runtime import programs

ROOT = Path(__file__).resolve().parents[1]
# Those of tests/runtime that have the solver compiled, which takes too long for `make test`.
_COMPILING_FIXTURES = {"compiled", "auto", "accelerator", "one_size"}

# Through the environment, so that subprocesses follow.
os.environ.setdefault("JAXNT_EXECUTION", "numpy")
cache = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(ROOT / ".cache" / "jax"))
jax.config.update("jax_compilation_cache_dir", cache)
jax.config.update("jax_enable_x64", True)

settings.register_profile("seeded", deadline=None, derandomize=True, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--optimise", action="store_true", help="compile as users do")


def pytest_configure(config):
    """Skipping LLVM's optimisations saves a quarter of the time spent compiling.

    The programs that tests start always compile as users do.
    """
    if not config.getoption("optimise"):
        jax.config.update("jax_disable_most_optimizations", True)
        programs.COMPILER_OPTIONS["xla_backend_optimization_level"] = 0


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if _COMPILING_FIXTURES.intersection(item.fixturenames):
            item.add_marker(pytest.mark.thorough)


@pytest.fixture(autouse=True)
def _compiled_if_marked(request):
    if request.node.get_closest_marker("compiled") is None:
        yield
        return
    # The environment reaches other threads and processes. The context is part of a trace's key.
    with mock.patch.dict(os.environ, JAXNT_EXECUTION="compiled"), jaxnt.execution("compiled"):
        yield


@pytest.fixture(autouse=True, scope="module")
def _room_for_programs():
    """JAX keeps every jitted program, and a whole suite's would use up Linux's memory mappings."""
    yield
    with contextlib.suppress(OSError):
        if memory._mappings() > memory._mapping_limit() / 3:
            jax.clear_caches()


@pytest.fixture
def own_programs(monkeypatch):
    """For a test that patches the solver: no program is taken from other tests or left to them."""
    monkeypatch.setattr(memory, "_programs", OrderedDict())
    jax.clear_caches()
    yield
    jax.clear_caches()


@pytest.fixture
def rng():
    return np.random.default_rng(2012)


@pytest.fixture(scope="session")
def sdplib():
    """A folder of SDPLIB files. Their licence keeps them out of this repository."""
    folder = Path(os.environ.get("SDPLIB", ROOT.parent / "shared" / "sdplib"))
    if not folder.is_dir():
        pytest.skip("set SDPLIB to a folder of SDPLIB files")
    return folder
