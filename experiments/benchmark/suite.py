"""The benchmark's parts, each of which gives one section of its page."""

import functools
import os
from dataclasses import dataclass, field
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure
from tqdm import tqdm

import jaxnt
from jaxnt._runtime.allowance import cores

from .. import harness
from ..generators.families import Batch, family, symmetric
from ..machine import describe
from . import card, plain, scale
from .peers import PEERS, Result, versions
from .timing import Entry, ours, peer, race, timed

# An answer of jaxnt's with a larger error than this stops the benchmark.
_WORST_ERROR = 1e-7
# For `FullNT` against the plain version: both start from ζI, and stop at ε.
_ZETA, _EPSILON = 100.0, 1e-7


@dataclass(frozen=True)
class Case:
    family: str
    batch: int


@dataclass(frozen=True)
class Config:
    name: str  # of the page that is written
    seed: int
    cores: int  # 0 for all
    rounds: int
    peer_seconds: float  # a peer gets as many problems as it solves in this time
    peers: list[str]
    families: list[Case]
    full_nt: list[Case]
    sweep: list[Case]
    sweep_peers: list[str]
    large: list[Case]
    on_card: list[card.Work] = field(default_factory=list)


def _data(config: Config, case: Case) -> Batch:
    return family(case.family)(np.random.default_rng(config.seed), case.batch)


def _check(entry: Entry) -> None:
    if not entry.error <= _WORST_ERROR:
        raise RuntimeError(f"{entry.name} has an error of {entry.error:.1e}")


def _gradient_difference(entry: Entry, reference: Entry) -> str:
    """The median relative difference in the gradient for C."""
    if entry.result.gradient is None or entry is reference:
        return ""
    found = np.asarray(entry.result.gradient[0])
    expected = np.asarray(reference.result.gradient[0])[: len(found)]
    difference, size = (np.linalg.norm(x, axis=(1, 2)) for x in (found - expected, expected))
    return f"{np.median(difference / size):.0e}"


def _flops(data: Batch) -> float:
    """A textbook count for one problem: forming and factoring the Schur matrix, and 30n³ more."""
    m, n = data[1].shape[:2]
    scaling = min(4 * m * n**3, 2 * np.count_nonzero(data[1]) * n**2)
    iterations = float(jaxnt.solve(*data).iterations.mean())
    return iterations * (scaling + m**2 * n * (n + 1) + m**3 / 3 + 30 * n**3)


def _peak_flops() -> float:
    M = jax.numpy.ones((2048, 2048))
    products = (lambda: M @ M, lambda: np.asarray(M) @ np.asarray(M))
    return 2 * len(M) ** 3 / min(timed(product)[0] for product in products for _ in range(3))


def compare(config: Config) -> str:
    summary, details, peak = [], [], _peak_flops()
    for case in tqdm(config.families, "families"):
        data, compiled = _data(config, case), 0.0
        weights = symmetric(np.random.default_rng(config.seed + 1).normal(size=data[0].shape))
        for task, cotangent in (("solve", None), ("gradient", weights)):
            own = [
                ours("jaxnt in jit", data, cotangent, jit=True),
                ours("jaxnt outside jit", data, cotangent),
            ]
            names = [name for name in config.peers if task in PEERS[name].tasks]
            others = [peer(name, data, cotangent, config.peer_seconds) for name in names]
            race(own + others, config.rounds)
            # The gradient reuses the solve's program, whose cost is counted again.
            own[0].first_call += compiled
            compiled = own[0].compile_seconds
            for entry in own:
                _check(entry)
            details += [
                [case.family, task, e.name, f"{e.microseconds:.1f}", f"{e.error:.0e}"]
                + [
                    _gradient_difference(e, own[0]),
                    "" if e in others else f"{e.compile_seconds:.1f}",
                ]
                for e in own + others
            ]
            if others:
                cost, rival = own[0].microseconds, min(others, key=lambda e: e.microseconds)
                rate = _flops(data) / cost / 1e3
                summary.append(
                    [case.family, case.batch, task, f"{cost:.1f}"]
                    + [
                        f"{rival.microseconds:.0f} {rival.name}",
                        f"{rival.microseconds / cost:.1f}x",
                    ]
                    + [
                        f"{compiled:.1f}",
                        f"{rate:.1f} of {peak / 1e9:.0f}" if task == "solve" else "",
                    ]
                )
    header = ["family", "batch", "task", "jaxnt in jit, µs", "fastest peer, µs", "speed-up"]
    first = harness.table([*header, "compile, s", "Gflop/s"], summary)
    header = [
        "family",
        "task",
        "solver",
        "µs",
        "worst error",
        "gradient against jaxnt",
        "compile, s",
    ]
    second = harness.table(header, details)
    return f"## Against the fastest peer\n\n{first}\n## Every solver\n\n{second}"


def full_nt(config: Config) -> str:
    rows, method = [], jaxnt.FullNT(zeta=_ZETA, scale=False)
    for case in tqdm(config.full_nt, "FullNT"):
        data = _data(config, case)
        rounds = int(np.median(jaxnt.iteration_bound(*data, method=method, tol=_EPSILON)))
        own = ours("FullNT", data, method=method, tol=_EPSILON)
        simple = Entry("plain", lambda d=data, k=rounds: Result(plain.solve(*d, _ZETA, k)), data)
        race([own, simple], min(config.rounds, 2))
        _check(own)
        costs = own.microseconds, simple.microseconds
        rows.append(
            [case.family, case.batch, rounds, *(f"{cost:.0f}" for cost in costs)]
            + [f"{costs[1] / costs[0]:.1f}x", f"{own.error:.0e} / {simple.error:.0e}"]
        )
    header = ["family", "batch", "iterations", "FullNT, µs", "plain vmap, µs", "speed-up", "errors"]
    return f"## FullNT against a plain vmap\n\n{harness.table(header, rows)}"


def sweep(config: Config, path: Path) -> str:
    curves: dict[str, list[tuple[int, float]]] = {}
    for case in tqdm(config.sweep, "sizes"):
        data, kind = _data(config, case), case.family.partition("-")[0]
        entries = [ours("jaxnt", data)]
        if kind == "dense":
            entries += [
                peer(name, data, None, config.peer_seconds / 4) for name in config.sweep_peers
            ]
        race(entries, min(config.rounds, 3))
        _check(entries[0])
        for entry in entries:
            point = data[0].shape[-1], entry.microseconds
            curves.setdefault(f"{entry.name}, {kind}", []).append(point)
    figure = Figure(figsize=(7, 4.5))
    axes = figure.subplots()
    for label, points in curves.items():
        axes.loglog(*zip(*points, strict=True), "o-" if "jaxnt" in label else ".--", label=label)
    ticks = [2**k for k in range(1, 7)]
    axes.set_xticks(ticks, map(str, ticks))
    axes.set_xticks([], minor=True)
    axes.set(xlabel="n, with m = n", ylabel="µs a problem", title=f"Cost on {cores()} cores")
    axes.grid(alpha=0.3)
    axes.legend()
    harness.save(figure, path)
    return f"## Sizes\n\n![Cost against n]({path.name})\n"


def large(config: Config) -> str:
    rows = []
    for case in tqdm(config.large, "large batches"):
        cost = scale.measure(case.family, case.batch, config.seed)
        sizes = (f"{size / 1e9:.2f}" for size in (cost.data_bytes, cost.peak_bytes))
        rows.append(
            [case.family, case.batch, f"{cost.microseconds:.0f}", *sizes, f"{cost.worst_error:.0e}"]
        )
    header = ["family", "batch", "µs", "inputs and outputs, GB", "peak memory, GB", "worst error"]
    return f"## Large batches\n\n{harness.table(header, rows)}"


def _setup(config: Config) -> str:
    return (
        f"# Benchmark: {config.name}\n\nWritten by `python -m experiments.benchmark`. "
        f"Times in µs are for one problem.\n\n"
        f"{describe(*versions(config.peers + config.sweep_peers))}\n"
    )


def run(config: Config, out: Path) -> Path:
    """Time jaxnt beside other solvers, and check every answer."""
    if config.cores:
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: config.cores])
    release = ".".join(jax.__version__.split(".")[:2])
    path, sections = out / f"{config.name}-jax-{release}.md", [_setup(config)]
    if config.on_card:
        print(sections[0], flush=True)
        sections.append(card.section(config.on_card, config))
        path.write_text("\n".join(sections), encoding="utf-8")
    for cases, part in (
        (config.families, compare),
        (config.full_nt, full_nt),
        (config.sweep, functools.partial(sweep, path=path.with_suffix(".png"))),
        (config.large, large),
    ):
        if cases:
            sections.append(part(config))
            print(sections[-1], flush=True)
            path.write_text("\n".join(sections), encoding="utf-8")
    return path
