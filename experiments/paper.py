"""The method of Bouali and Kabbaj in numbers: its iterations and its δ against its theory."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from tqdm import tqdm

import jaxnt
from jaxnt import AdaptiveNT, FullNT, PredictorCorrector

from . import harness
from .generators import families
from .generators.families import Batch

# The analysis keeps δ below this after each feasibility step, and centres while it is above τ.
NEIGHBOURHOOD, TAU = 1 / math.sqrt(2), 1 / 16
# The paper bounds the Newton steps by this times n times the logarithm in K.
_NEWTON_STEP_FACTOR = 24


@dataclass(frozen=True)
class Sweeps:
    """Each changes one setting. A new n, p or θ is compiled anew; ζ and ε cost nothing."""

    n: list[int]
    p: list[float]
    theta: list[float]
    zeta: list[float]
    epsilon: list[float]


@dataclass(frozen=True)
class Config:
    seed: int
    batch: int
    n: int
    zeta: float
    epsilon: float
    sweeps: Sweeps


class Run(NamedTuple):
    """One setting. Each array has an entry for each problem."""

    finished: np.ndarray  # whether the paper's stopping rule was met
    iterations: np.ndarray
    bound: np.ndarray  # K
    newton_steps: np.ndarray
    newton_bound: np.ndarray
    delta: np.ndarray  # after each feasibility step, then NaN


class Findings(NamedTuple):
    sweeps: dict[str, dict[float, Run]]
    methods: dict[str, jaxnt.Solution]
    least_zeta: np.ndarray  # ‖X* + S*‖₂


def measure(
    data: Batch, solution: Any, theta: float, zeta: float, epsilon: float, scale: float = 1
) -> Run:
    """The paper's run on `data`, read from a run on `scale` times C and b from `scale`·ζ.

    The iterates of the two differ only by that factor, and ε only says where to stop.
    """
    (C, A, b), history = data, solution.history
    n = C.shape[-1]
    residual = np.maximum(history.primal_residual, history.dual_residual)
    met = np.maximum(np.asarray(history.gap) / scale**2, residual / scale) < epsilon
    iterations = np.where(met.any(1), met.argmax(1) + 1, solution.iterations)
    taken = np.arange(met.shape[1]) < iterations[:, None]

    first_primal = np.linalg.norm(b - zeta * np.trace(A, axis1=1, axis2=2), axis=1)
    first_dual = np.linalg.norm(C - zeta * np.eye(n), axis=(1, 2))
    logarithm = np.log(np.maximum(n * zeta**2, np.maximum(first_primal, first_dual)) / epsilon)
    return Run(
        np.asarray(met.any(1)),
        iterations,
        np.ceil(logarithm / -math.log1p(-theta)),
        iterations + np.where(taken, history.centering_steps, 0).sum(1),
        _NEWTON_STEP_FACTOR * n * logarithm,
        np.where(taken, history.delta, np.nan),
    )


def _plot_sweep(axes: Any, name: str, runs: dict[float, Run]) -> None:
    runs = dict(sorted(runs.items()))
    done = {x: r for x, r in runs.items() if r.finished.all()}
    failed = {x: r for x, r in runs.items() if x not in done}
    axes.plot([*runs], [r.newton_bound.max() for r in runs.values()], ":", c="0.4")
    axes.plot([*runs], [r.bound.max() for r in runs.values()], "-", c="0.4")
    axes.plot([*done], [r.newton_steps.max() for r in done.values()], "o", c="C0")
    # A run that broke down has no count to show, so it is marked along the foot of the panel.
    axes.plot([*failed], [0.05] * len(failed), "x", c="C3", transform=axes.get_xaxis_transform())
    axes.set(xlabel=name, xscale="linear" if name in ("n", "p") else "log", yscale="log")
    if name in ("n", "p", "θ"):
        axes.set_xticks([*runs], [f"{x:.2g}" for x in runs])
        axes.set_xticks([], minor=True)


def draw(config: Config, findings: Findings) -> Figure:
    figure = Figure(figsize=(11, 6.5), layout="constrained")
    top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=[1, 1.2])[:, 0]
    panels = top.subplots(1, len(findings.sweeps), sharey=True)
    for axes, (name, runs) in zip(panels, findings.sweeps.items(), strict=True):
        _plot_sweep(axes, name, runs)
    panels[0].set_ylabel("Newton steps")
    labels = ["the paper's 24n·log bound", "K", "measured", "broke down"]
    top.legend(panels[0].lines, labels, loc="outside upper center", ncols=4, frameon=False)

    left, right = bottom.subplots(1, 2)
    curves = {f"p = {p:g}": run for p, run in findings.sweeps["p"].items()}
    curves |= {f"θ = {theta:g}": findings.sweeps["θ"][theta] for theta in config.sweeps.theta}
    for label, run in curves.items():
        delta = run.delta[0, : run.iterations[0]]
        left.semilogy(np.linspace(0, 1, len(delta)), delta, label=label)
    for level, label in (NEIGHBOURHOOD, "1/√2"), (TAU, "τ"):
        left.axhline(level, c="0.4", ls=":")
        left.text(1, level, label, ha="right", va="bottom")
    left.set(xlabel="share of the run", ylabel="δ after the feasibility step", ylim=(None, 5))
    left.legend(ncols=2, fontsize="small", loc="lower left")

    for name, solution in findings.methods.items():
        assert solution.history is not None
        gap = np.asarray(solution.history.gap)[0, : solution.iterations[0]]
        right.loglog(np.arange(1, len(gap) + 1), gap / gap[0], ".-", ms=4, label=name)
    right.set(xlabel="main iteration", ylabel="Tr(XS), relative to the first iteration's")
    right.legend(fontsize="small")
    return figure


def _span(values: np.ndarray) -> str:
    return " to ".join(f"{x:.0f}" for x in np.unique([values.min(), values.max()]))


def tabulate(findings: Findings, data: Batch, out: Path) -> None:
    harness.report(
        out / "paper_sweeps.md",
        ["setting", "finished", "iterations", "K", "centering steps", "24n·log", "largest δ"],
        [
            [
                f"{name} = {value:.4g}",
                f"{run.finished.sum()} of {run.finished.size}",
                *map(_span, (run.iterations, run.bound, run.newton_steps - run.iterations)),
                _span(run.newton_bound),
                f"{np.nanmax(run.delta):.1e}" if run.finished.all() else "broke down",
            ]
            for name, runs in findings.sweeps.items()
            for value, run in sorted(runs.items())
        ],
    )
    rows = []
    for name, found in findings.methods.items():
        assert found.history is not None
        centering = np.nansum(found.history.centering_steps, 1)
        error = families.dimacs_error(*data, found.X, found.y, found.S).max()
        rows.append([name, _span(np.asarray(found.iterations)), _span(centering), f"{error:.0e}"])
    header = ["method", "iterations", "centering steps", "worst DIMACS error"]
    harness.report(out / "paper_methods.md", header, rows)
    print(f"‖X* + S*‖₂ is {findings.least_zeta.min():.1f} to {findings.least_zeta.max():.1f}")


def run(config: Config, out: Path) -> Findings:
    """Run the paper's method to the letter over n, p, θ, ζ and ε, and beside the other two."""
    sweeps, zeta, epsilon = config.sweeps, config.zeta, config.epsilon
    # Other values are read from the history of a run, which must go on for long enough.
    if not all(0 < value <= zeta for value in sweeps.zeta):
        raise harness.ConfigError(f"key 'sweeps.zeta' must hold values in (0, zeta = {zeta:g}]")
    if not all(value >= epsilon for value in sweeps.epsilon):
        raise harness.ConfigError(f"key 'sweeps.epsilon' must hold values ≥ epsilon = {epsilon:g}")
    count = 3 + sum(map(len, (sweeps.n, sweeps.p, sweeps.theta, sweeps.zeta)))
    progress = tqdm(desc="paper", total=count)

    def problems(n: int) -> Batch:
        return families.dense(np.random.default_rng(config.seed), config.batch, n)

    def solve(data: Batch, method: jaxnt.Method, scale: float = 1) -> jaxnt.Solution:
        C, A, b = data
        found = jaxnt.solve(scale * C, A, scale * b, method=method, tol=epsilon, history=True)
        progress.update()
        return found

    def vary(
        n: int = config.n, p: float = 1, theta: float | None = None, start: float = zeta
    ) -> Run:
        data, scale = problems(n), zeta / start
        found = solve(data, FullNT(p=p, theta=theta, zeta=zeta, scale=False), scale)
        return measure(data, found, theta or 1 / (8 * n), start, epsilon, scale)

    with progress:
        data, theta = problems(config.n), 1 / (8 * config.n)
        methods = {
            "FullNT": solve(data, FullNT(zeta=zeta, scale=False)),
            "AdaptiveNT": solve(data, AdaptiveNT(p=1, tau=TAU, zeta=zeta, scale=False)),
            "PredictorCorrector": solve(data, PredictorCorrector()),
        }
        stops = {
            value: measure(data, methods["FullNT"], theta, zeta, value)
            for value in [epsilon, *sweeps.epsilon]
        }
        base = stops[epsilon]
        runs: dict[str, dict[float, Run]] = {
            "n": {config.n: base, **{n: vary(n=n) for n in sweeps.n}},
            "p": {1: base, **{p: vary(p=p) for p in sweeps.p}},
            "θ": {theta: base, **{value: vary(theta=value) for value in sweeps.theta}},
            "ζ": {zeta: base, **{value: vary(start=value) for value in sweeps.zeta}},
            "ε": stops,
        }
    optimum = methods["PredictorCorrector"]
    findings = Findings(runs, methods, np.linalg.eigvalsh(optimum.X + optimum.S)[:, -1])
    tabulate(findings, data, out)
    harness.save(draw(config, findings), out / "paper.png")
    return findings


if __name__ == "__main__":
    harness.main("paper", Config, run)
