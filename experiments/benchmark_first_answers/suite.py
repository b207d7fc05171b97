"""Each task in a process of its own, and the table of their times."""

import os
import subprocess
import sys
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from tqdm import tqdm

from .. import harness
from ..machine import describe
from . import tasks
from .tasks import BATCH, TASKS

_ROOT = Path(__file__).resolve().parents[2]


@dataclass(frozen=True)
class Config:
    seed: int
    n: int  # the order of the matrices, and the number of constraints
    rounds: int  # processes for each task
    tasks: list[str]  # empty for all


def _process(name: str, config: Config) -> float:
    command = [sys.executable, "-m", tasks.__name__, name, str(config.n), str(config.seed)]
    settings = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "0"}
    done = subprocess.run(command, cwd=_ROOT, env=settings, check=True, stdout=subprocess.PIPE)
    return float(done.stdout)


def _cell(name: str, config: Config) -> str:
    if missing := [package for package in TASKS[name].needs if find_spec(package) is None]:
        return f"{missing[0]} is not installed"
    return f"{np.median([_process(name, config) for _ in range(config.rounds)]):.2f}"


def section(config: Config) -> str:
    if unknown := [name for name in config.tasks if name not in TASKS]:
        raise harness.ConfigError(f"key 'tasks' takes {', '.join(TASKS)}, got {unknown[0]!r}")
    if config.rounds < 1 or config.n < 2:
        raise harness.ConfigError("key 'rounds' must be at least 1, and key 'n' at least 2")
    names = tqdm(config.tasks or TASKS, "first answers")
    table = harness.table(["task", "seconds"], [[TASKS[x].title, _cell(x, config)] for x in names])
    n, median = config.n, f" Each is the median of {config.rounds}." * (config.rounds > 1)
    return (
        f"## First answers\n\nSeconds after the imports, in a new process with no cache.{median} "
        f"The problems are dense-{n}, or for CVXPY max-cut on {n} nodes, and a gradient is of "
        f"{BATCH} of them. The hard problem is degenerate, and takes the fallback in a "
        f"training step that is already compiled.\n\n{table}"
    )


def run(config: Config, out: Path) -> Path:
    """Time the first answer of a new process, for each way of using jaxnt."""
    path, text = out / "first-answers.md", section(config)
    source = "Written by `python -m experiments.benchmark_first_answers`."
    path.write_text(f"# Benchmark: first answers\n\n{source} {describe()}\n\n{text}", "utf-8")
    print(text)
    return path
