"""The command's own process: its exit codes, its complaints, its timing and JAX's settings."""

import contextlib
import enum
import os
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from .._common import unstable
from .._runtime import execution, execution_mode


class Exit(enum.IntEnum):
    """The largest that applies is returned. The last two are a shell's codes for those signals."""

    SOLVED = 0
    NOT_SOLVED = 1
    BAD_INPUT = 2  # as `argparse` has it
    INTERRUPTED = 130
    BROKEN_PIPE = 141


def complain(message: str) -> None:
    print(f"jaxnt: {message}", file=sys.stderr)


def discard_output() -> None:
    """After a failed write, keep later ones from failing too, including Python's last flush."""
    with open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), sys.stdout.fileno())


def as_in_a_long_run() -> contextlib.AbstractContextManager[None]:
    """Compiled from the first call, unless NumPy was chosen."""
    return execution("numpy" if execution_mode() == "numpy" else "compiled")


def timed(function: Callable[[], Any]) -> tuple[Any, float, float]:
    """The result, the seconds of a first call, and those of a second."""
    start = time.perf_counter()
    jax.block_until_ready(function())
    middle = time.perf_counter()
    result = jax.block_until_ready(function())
    return result, middle - start, time.perf_counter() - middle


def _user_cache() -> Path:
    chosen = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME", "")
    if os.path.isabs(chosen):
        return Path(chosen)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def configure_jax() -> None:
    jax.config.update("jax_enable_x64", True)
    chosen = unstable.options()
    if chosen.get("jax_enable_compilation_cache") and not chosen.get("jax_compilation_cache_dir"):
        # With no home or no right to write there, each run compiles afresh.
        with contextlib.suppress(OSError, RuntimeError):
            folder = _user_cache() / "jaxnt"
            # JAX runs what it finds there, so the folder is the user's alone.
            folder.mkdir(0o700, parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            jax.config.update("jax_compilation_cache_dir", str(folder))
