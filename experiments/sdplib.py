"""A folder of SDPLIB files, solved by jaxnt, CSDP and Clarabel.

Objectives and the words primal and dual follow the SDPA format, as published tables do. Every
error is measured here, in the same way, from the point that a solver returns.
"""

import importlib
import math
import multiprocessing
import os
import shutil
import subprocess
import tempfile
import time
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse as sparse
from tqdm import tqdm

import jaxnt
from jaxnt import PSD, Status

from . import harness
from .generators.blocks import Point, optimality_error
from .machine import describe

_SUFFIXES = (".dat-s", ".dat-s.gz")
_SWAPPED = {
    Status.PRIMAL_INFEASIBLE: "dual infeasible",
    Status.DUAL_INFEASIBLE: "primal infeasible",
}
# By exit code. CSDP's primal is ours.
_CSDP_STATUSES = {0: "optimal", 1: "dual infeasible", 2: "primal infeasible", 3: "inaccurate"}
_CLARABEL_STATUSES = {
    "Solved": "optimal",
    "AlmostSolved": "inaccurate",
    "PrimalInfeasible": "primal infeasible",
    "DualInfeasible": "dual infeasible",
    "AlmostPrimalInfeasible": "almost primal infeasible",
    "AlmostDualInfeasible": "almost dual infeasible",
}
# Time for a new process to import its libraries, which is not the peer's to answer for.
_START_SECONDS = 120
_NOTE = (
    "Written by `python -m experiments.sdplib`. jaxnt runs in its default way, `auto`, outside "
    "`jit`: on NumPy, until the work on a problem has paid for compiling. So either call may "
    "include compiling."
)


@dataclass(frozen=True)
class Config:
    folder: str  # relative to the working directory; the variable SDPLIB overrides it
    problems: list[str]  # empty for all in the folder
    peers: list[str]
    peer_seconds: float


class Outcome(NamedTuple):
    status: str
    objective: float = math.nan
    error: float = math.nan
    iterations: int | None = None
    seconds: float = math.nan
    repeat_seconds: float = math.nan


def measure(problem: Any, status: str, X: Any, y: Any, S: Any) -> tuple[float, float]:
    """The format's objective, and the worst DIMACS error. A certificate has neither."""
    if "infeasible" in status or not all(np.isfinite(part).all() for part in (*X, y, *S)):
        return math.nan, math.nan
    C, A, b, cones = problem
    return float(-b @ y), float(optimality_error(cones, C, A, b, Point(X, y, S)))


@jaxnt.execution("auto")
def run_jaxnt(problem: Any) -> Outcome:
    """As a user gets it: on NumPy, until the work on this shape has paid for compiling."""
    start = time.perf_counter()
    jax.block_until_ready(jaxnt.solve(*problem))
    middle = time.perf_counter()
    found = jax.device_get(jaxnt.solve(*problem))
    seconds = middle - start, time.perf_counter() - middle
    ending = Status(int(found.status))
    status = _SWAPPED.get(ending, ending.name.lower().replace("_", " "))
    quality = measure(problem, status, found.X, found.y, found.S)
    return Outcome(status, *quality, int(found.iterations), *seconds)


def _csdp_point(problem: Any, text: str) -> tuple[Any, Any, Any]:
    """CSDP saves −y, and then the entries of S as matrix 1 and of X as matrix 2."""
    first, *entries = text.splitlines()
    S, X = ([np.zeros(cone.shape) for cone in problem.cones] for _ in range(2))
    for entry in entries:
        *indices, value = entry.split()
        matrix, number, i, j = (int(index) - 1 for index in indices)
        block = (S, X)[matrix][number]
        block[(i, j)[: block.ndim]] = block[(j, i)[: block.ndim]] = float(value)
    return X, -np.array(first.split(), float), S


def run_csdp(problem: Any, limit: float) -> Outcome:
    """Its time includes starting the program and reading the file."""
    if (program := shutil.which("csdp")) is None:
        return Outcome("not installed")
    # CSDP reads only clean, uncompressed files, and takes settings from its working directory.
    with tempfile.TemporaryDirectory() as folder:
        source, answer = Path(folder, "problem.dat-s"), Path(folder, "answer")
        jaxnt.write_sdpa(source, *problem)
        start = time.perf_counter()
        try:
            done = subprocess.run(
                [program, source, answer], cwd=folder, capture_output=True, text=True, timeout=limit
            )
        except subprocess.TimeoutExpired:
            return Outcome("time limit")
        seconds = time.perf_counter() - start
        status = _CSDP_STATUSES.get(done.returncode, f"failed with code {done.returncode}")
        if not answer.exists():
            return Outcome(status, seconds=seconds)
        point = _csdp_point(problem, answer.read_text(encoding="ascii"))
    steps = [line[5:].split()[0] for line in done.stdout.splitlines() if line.startswith("Iter:")]
    return Outcome(status, *measure(problem, status, *point), int(["0", *steps][-1]), seconds)


def _clarabel(problem: Any) -> Outcome:
    """Solve our dual, which is the format's primal, in Clarabel's packed triangles."""
    library = importlib.import_module("clarabel")
    cones, packings = [], []
    for cone in problem.cones:
        if isinstance(cone, PSD):
            i, j = np.tril_indices(cone.size)
            cones.append(library.PSDTriangleConeT(cone.size))
            packings.append(((i, j), np.where(i == j, 1, np.sqrt(2))))
        else:
            cones.append(library.NonnegativeConeT(cone.size))
            packings.append(((np.arange(cone.size),), np.ones(cone.size)))

    def pack(blocks: Any) -> np.ndarray:
        parts = [M[..., *at] * scale for M, (at, scale) in zip(blocks, packings, strict=True)]
        return np.concatenate(parts, -1)

    def unpack(vector: Any) -> list[np.ndarray]:
        blocks = [np.zeros(cone.shape) for cone in problem.cones]
        parts = np.split(np.asarray(vector), np.cumsum([len(scale) for _, scale in packings])[:-1])
        for M, part, (at, scale) in zip(blocks, parts, packings, strict=True):
            M[at] = M[at[::-1]] = part / scale
        return blocks

    settings, m = library.DefaultSettings(), len(problem.b)
    settings.verbose = False
    # With it, Clarabel 0.11 calls control1 solved at an objective that is 1.5% off.
    settings.chordal_decomposition_enable = False
    data = -problem.b, sparse.csc_matrix(pack(problem.A).T), pack(problem.C)
    start = time.perf_counter()
    found = library.DefaultSolver(sparse.csc_matrix((m, m)), *data, cones, settings).solve()
    seconds = time.perf_counter() - start
    status = _CLARABEL_STATUSES.get(str(found.status), f"failed with {found.status}")
    quality = measure(problem, status, unpack(found.z), np.asarray(found.x), unpack(found.s))
    return Outcome(status, *quality, found.iterations, seconds)


def _clarabel_process(problem: Any, parent: Connection) -> None:
    parent.send("started")
    parent.send(_clarabel(problem))


def run_clarabel(problem: Any, limit: float) -> Outcome:
    """In a process of its own, since one of its iterations can outlast the limit or the memory."""
    try:
        importlib.import_module("clarabel")
    except ImportError:
        return Outcome("not installed")
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_clarabel_process, args=(problem, sender))
    process.start()
    sender.close()
    try:
        started = receiver.poll(_START_SECONDS) and receiver.recv()
        return receiver.recv() if started and receiver.poll(limit) else Outcome("time limit")
    except EOFError:
        return Outcome("crashed")
    finally:
        process.kill()
        process.join()
        receiver.close()


PEERS = {"csdp": run_csdp, "clarabel": run_clarabel}


def find_files(config: Config) -> dict[str, Path]:
    folder = Path(os.environ.get("SDPLIB") or config.folder)
    files = {
        path.name.removesuffix(suffix): path
        for suffix in _SUFFIXES
        for path in folder.glob(f"*{suffix}")
    }
    if not files:
        raise harness.ConfigError(
            f"{folder} has no .dat-s files: set the key 'folder' or the variable SDPLIB"
        )
    if missing := [name for name in config.problems if name not in files]:
        raise harness.ConfigError(f"key 'problems' names {missing[0]!r}, which is not in {folder}")
    return {name: files[name] for name in config.problems or sorted(files)}


def _cells(outcome: Outcome) -> list[str]:
    formats = (".9g", ".1e", "d", ".3f", ".3f")
    return [outcome.status] + [
        "" if value is None or math.isnan(value) else format(value, spec)
        for value, spec in zip(outcome[1:], formats, strict=True)
    ]


def run(config: Config, out: Path) -> dict[tuple[str, str], Outcome]:
    """Solve a folder of SDPLIB files with jaxnt and its peers, and tabulate the answers."""
    if unknown := [peer for peer in config.peers if peer not in PEERS]:
        raise harness.ConfigError(f"key 'peers' takes {' and '.join(PEERS)}, got {unknown[0]!r}")
    if not 0 < config.peer_seconds < math.inf:
        raise harness.ConfigError(f"key 'peer_seconds' must be positive, got {config.peer_seconds}")
    outcomes = {}
    for name, path in (bar := tqdm(find_files(config).items(), "sdplib")):
        bar.set_postfix_str(name)
        try:
            problem = jaxnt.read_sdpa(path)
        except (OSError, ValueError) as error:
            bar.write(str(error))
            outcomes[name, "jaxnt"] = Outcome("file refused")
            continue
        try:
            outcomes[name, "jaxnt"] = run_jaxnt(problem)
        except (MemoryError, jax.errors.JaxRuntimeError) as error:
            bar.write(f"{path}: {error}")
            outcomes[name, "jaxnt"] = Outcome("crashed")
        for peer in config.peers:
            outcomes[name, peer] = PEERS[peer](problem, config.peer_seconds)
    table = harness.table(
        [
            "problem",
            "solver",
            "status",
            "objective",
            "error",
            "iterations",
            "first call, s",
            "second call, s",
        ],
        [[*key, *_cells(outcome)] for key, outcome in outcomes.items()],
    )
    page = f"# Benchmark: SDPLIB\n\n{_NOTE} {describe()}\n\n{table}"
    (out / "sdplib.md").write_text(page, encoding="utf-8")
    print(table)
    return outcomes


if __name__ == "__main__":
    # A program in the cache would be loaded, which a first call elsewhere cannot do.
    jax.config.update("jax_enable_compilation_cache", False)
    harness.main("sdplib", Config, run)
