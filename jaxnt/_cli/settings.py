"""JAX's global settings, which the command may choose and the library may not."""

import contextlib
import os
import sys
import tempfile
from pathlib import Path

import jax

from .._common import unstable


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
