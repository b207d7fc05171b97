"""What first calls cost, each in a process of its own, and what `jit` changes."""

import io
import json
import os
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np

from ... import harness
from ...generators.families import Batch
from .timing import warm_way

_PROGRAM = Path(__file__).with_name("first_calls.py")
_ROOT = Path(__file__).resolve().parents[3]


def _unpack(commit: str, folder: Path) -> Path:
    command = ["git", "archive", "--format=zip", commit, "jaxnt"]
    try:
        archive = subprocess.run(command, cwd=_ROOT, check=True, capture_output=True).stdout
    except (OSError, subprocess.CalledProcessError):
        raise harness.ConfigError(
            f"key 'baseline' must be empty or a commit of this checkout, got {commit!r}"
        ) from None
    zipfile.ZipFile(io.BytesIO(archive)).extractall(folder)
    return folder


def _process(source: Path, data: Path, cache: Path, way: str, extent: str) -> dict[str, float]:
    settings = {
        "PYTHONPATH": str(source),
        "JAX_COMPILATION_CACHE_DIR": str(cache),
        "JAX_ENABLE_COMPILATION_CACHE": "1",
        "JAXNT_EXECUTION": way,
    }
    command = [sys.executable, "-P", _PROGRAM, data, extent]
    done = subprocess.run(command, env=os.environ | settings, check=True, stdout=subprocess.PIPE)
    return json.loads(done.stdout)


def measure(data: Batch, baseline: str) -> dict[str, float]:
    """Seconds, by the names of `first_calls`, with "auto", "cached" and perhaps "baseline" too."""
    with tempfile.TemporaryDirectory() as name:
        folder, (C, A, b) = Path(name), data
        np.savez(path := folder / "data.npz", C=C, A=A, b=b)
        found = _process(_ROOT, path, folder / "cache", warm_way(), "all")
        found["cached"] = _process(_ROOT, path, folder / "cache", warm_way(), "first")["first"]
        found["auto"] = _process(_ROOT, path, folder / "auto", "auto", "first")["first"]
        if baseline:
            source = _unpack(baseline, folder / "source")
            found["baseline"] = _process(source, path, folder / "empty", "auto", "first")["first"]
    return found


def section(found: dict[str, dict[str, float]], baseline: str) -> str:
    """The page's text, for each family's measurements."""
    firsts = {"baseline": f"cold, at {baseline}"} if baseline else {}
    firsts |= {
        "auto": "cold, by default",
        "first": "cold, compiled",
        "cached": "new process, with the cache",
        "function": "new jitted function",
        "batch": "new batch size in `jit`",
        "settings": "new `tol` and `max_steps`",
        "gradient": "first gradient",
    }
    rows = [[name, *(f"{times[key]:.2f}" for key in firsts)] for name, times in found.items()]
    first = harness.table(["family", *firsts.values()], rows)

    def ratio(times: dict[str, float], way: str) -> str:
        task, *_ = way.split()
        return f"{times[way] / times[f'{task} outside']:.2f}"

    ways = ["solve in jit", "gradient in jit", "gradient in scan"]
    rows = [[name, *(ratio(times, way) for way in ways)] for name, times in found.items()]
    second = harness.table(["family", *ways], rows)
    return (
        "## First calls\n\nSeconds, with the solve of the whole batch. A cold call is the first "
        "of a process with no cache, outside `jit`. By default it runs on NumPy, unless its batch "
        'is large enough to pay for compiling. The later columns are under `execution("compiled")`.'
        f"\n\n{first}\n"
        f"## Inside `jit`\n\nTimes as multiples of those outside it.\n\n{second}"
    )
