"""From a configuration to its page, which has a row for each piece of work."""

import fnmatch
import itertools
import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path

from .. import harness
from ..machine import describe
from . import rows
from .contest import Work

# The distribution whose version the page gives for each peer.
_PEERS = {
    "Moreau": "moreau",
    "Clarabel": "clarabel",
    "SCS": "scs",
    "CVXOPT": "cvxopt",
    "SDPA": "sdpa-python",
    "diffcp": "diffcp",
    "cvxpylayers/diffcp": "cvxpylayers",
    "cvxpylayers/Moreau": "cvxpylayers",
}
_DEVICES = ("cpu", "xla", "fused")


@dataclass(frozen=True)
class Problems:
    name: str
    batch: int


@dataclass(frozen=True)
class Group:
    """It has a row for each combination of its problems, interfaces, tasks and devices."""

    problems: list[Problems]
    through: list[str]
    peers: list[str]  # each enters the rows whose work it can do
    tasks: list[str] = field(default_factory=lambda: ["solve"])
    devices: list[str] = field(default_factory=lambda: ["cpu"])

    def works(self) -> Iterator[Work]:
        for problems, *how in itertools.product(
            self.problems, self.through, self.tasks, self.devices
        ):
            yield Work(problems.name, problems.batch, *how)


@dataclass(frozen=True)
class Config:
    name: str  # of the page that is written
    seed: int
    groups: list[Group]
    first_answers: bool = False  # whether to time a new process, rather than a long run
    rounds: int = 2
    turn_seconds: float = 0.2  # a peer gets as many problems as it solves in this time
    most_seconds: float = math.inf  # no row is begun after this time


def _require(key: str, given: Sequence[str], known: Sequence[str]) -> None:
    if unknown := [name for name in given if name not in known]:
        raise harness.ConfigError(f"key {key!r} takes {', '.join(known)}, got {unknown[0]!r}")


def check(config: Config) -> None:
    """Before any time goes into it."""
    batches = [problems.batch for group in config.groups for problems in group.problems]
    if not min(config.rounds, config.turn_seconds, *batches) > 0:
        raise harness.ConfigError("keys 'rounds', 'turn_seconds' and 'batch' must be positive")
    for group in config.groups:
        _require("through", group.through, list(rows.CONTESTS))
        _require("peers", group.peers, list(_PEERS))
        _require("devices", group.devices, _DEVICES)
        for work in group.works():
            kind = rows.CONTESTS[work.through]
            _require("tasks", [work.task], kind.INTERFACES[work.through])
            kind.builder(work.problems)


def _preamble(config: Config) -> str:
    packages = dict.fromkeys(_PEERS[name] for group in config.groups for name in group.peers)
    try:
        versions = [f"{package} {metadata.version(package)}" for package in packages]
    except metadata.PackageNotFoundError as error:
        raise harness.ConfigError(f"{error.name} is missing: see the extra `benchmarks`") from None
    return (
        f"# Benchmark: {config.name.replace('-', ' ')}\n\n"
        "Written by `python -m experiments.benchmark`. The manual has "
        f"[the method](../performance.md#measurements). {describe(*versions)}\n\n"
    )


def _matches(work: Work, patterns: Sequence[str]) -> bool:
    return any(fnmatch.filter(map(str, work), pattern) for pattern in patterns)


def _cells(work: Work, peers: Sequence[str], config: Config) -> list[str]:
    try:
        if config.first_answers:
            return rows.first_answer(work, peers, config.seed)
        return rows.throughput(work, peers, config.seed, config.rounds, config.turn_seconds)
    except Exception as error:
        # One row that fails must not cost the others their time.
        cause = " ".join(f"{type(error).__name__}: {error}".replace("|", "/").split())
        return [f"fails ({cause[:200]})"]


def run(config: Config, out: Path, only: Sequence[str] | None = None) -> Path:
    """Time jaxnt beside other solvers, and compare their answers."""
    check(config)
    peers = {work: group.peers for group in config.groups for work in group.works()}
    if not (chosen := [work for work in peers if _matches(work, only or ["*"])]):
        raise harness.ConfigError(f"no row matches {' '.join(only or '*')}")
    path, preamble = out / f"{config.name}.md", _preamble(config)
    header = (*Work._fields, *(rows.FIRST_ANSWER if config.first_answers else rows.THROUGHPUT))

    found: dict[Work, list[str]] = {}
    earlier = path.read_text(encoding="utf-8") if only and path.exists() else ""
    # The other rows stay only if the page describes the same machine and versions.
    if earlier.startswith(preamble + harness.table(header, [])):
        for row in harness.read_table(earlier):
            name, batch, through, task, device, *cells = row.values()
            found[Work(name, int(batch), through, task, device)] = cells

    print(preamble + harness.table(header, []), end="", flush=True)
    deadline = time.monotonic() + config.most_seconds
    for work in chosen:
        cells = _cells(work, peers[work], config) if time.monotonic() < deadline else ["no time"]
        found[work] = cells + [""] * (len(header) - len(work) - len(cells))
        print(harness.table(header, [(*work, *found[work])]).splitlines()[-1], flush=True)
        # After each row, so that an interrupted run keeps its figures.
        table = harness.table(header, [(*x, *found[x]) for x in peers if x in found])
        path.write_text(preamble + table, encoding="utf-8")
    return path
