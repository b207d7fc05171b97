"""The stability map of the damped Mathieu equation, from one Lyapunov LMI for each point."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from tqdm import tqdm

import jaxnt
from jaxnt import PSD, Status

from . import harness

# P = Σ x_i BASIS[i].
BASIS = np.array([[[1.0, 0], [0, 0]], [[0, 1], [1, 0]], [[0, 0], [0, 1]]])
# Runge-Kutta steps in a period: their error is far below what the grid can show.
_STEPS = 200


@dataclass(frozen=True)
class Axis:
    low: float
    high: float
    points: int


@dataclass(frozen=True)
class Config:
    seed: int
    damping: float
    stiffness: Axis
    forcing: Axis


class Findings(NamedTuple):
    """One entry for each point, with a row for each forcing."""

    status: np.ndarray
    trace: np.ndarray  # the least Tr(P)
    radius: np.ndarray  # the spectral radius of M
    trace_error: np.ndarray  # relative to the Lyapunov equation's solution, where OPTIMAL


def monodromy(damping: float, stiffness: np.ndarray, forcing: np.ndarray) -> np.ndarray:
    """M, which advances (x, x′) by one period of x″ + cx′ + (k + f·cos t)x = 0."""

    def slope(t: float, M: np.ndarray) -> np.ndarray:
        return np.stack([M[1], -damping * M[1] - (stiffness + forcing * np.cos(t)) * M[0]])

    M, h = np.multiply.outer(np.eye(2), np.ones_like(stiffness)), 2 * np.pi / _STEPS
    for t in h * np.arange(_STEPS):
        k1 = slope(t, M)
        k2 = slope(t + h / 2, M + h / 2 * k1)
        k3 = slope(t + h / 2, M + h / 2 * k2)
        M = M + h / 6 * (k1 + 2 * k2 + 2 * k3 + slope(t + h, M + h * k3))
    return np.moveaxis(M, (0, 1), (-2, -1))


def least_trace(M: np.ndarray) -> jaxnt.LMISolution:
    """Minimise Tr(P) subject to P ⪰ 0 and P − MᵀPM ⪰ I, which is feasible just if M is stable."""
    decrease = BASIS - M.mT[:, None] @ BASIS @ M[:, None]
    cost = np.trace(BASIS, axis1=1, axis2=2)
    return jaxnt.solve_lmi(cost, [np.zeros((2, 2)), -np.eye(2)], [BASIS, decrease], [PSD(2)] * 2)


def lyapunov_trace(M: np.ndarray) -> np.ndarray:
    """Tr(P) for P − MᵀPM = I. For a stable M, no feasible P is smaller."""
    operator = np.eye(4) - np.einsum("...ki,...lj->...ijkl", M, M).reshape(-1, 4, 4)
    return np.linalg.solve(operator, np.eye(2).ravel()) @ np.eye(2).ravel()


def draw(stiffness: np.ndarray, forcing: np.ndarray, findings: Findings) -> Figure:
    figure = Figure(figsize=(8, 4.6), layout="constrained")
    axes: Any = figure.subplots()
    axes.set(facecolor="0.88", xlabel="stiffness k", ylabel="forcing f")
    stable = findings.status == Status.OPTIMAL
    trace = np.where(stable, findings.trace, np.nan)
    figure.colorbar(axes.pcolormesh(stiffness, forcing, trace, norm=LogNorm()), label="least Tr(P)")
    axes.contour(stiffness, forcing, findings.radius, [1], colors="C3", linewidths=1)
    keys = [
        Patch(color="0.88", label="proved infeasible"),
        Line2D([], [], color="C3", label="spectral radius 1, from eigenvalues"),
    ]
    row, column = np.nonzero(~stable & (findings.status != Status.PRIMAL_INFEASIBLE))
    if len(row):
        keys += axes.plot(stiffness[column], forcing[row], "k.", ms=2, label="undecided")
    figure.legend(handles=keys, loc="outside upper center", ncols=3, frameon=False)
    return figure


def run(config: Config, out: Path) -> Findings:
    """Map where the Mathieu equation is stable by LMIs, and check each against eigenvalues."""
    rng = np.random.default_rng(config.seed)
    # A random offset keeps the grid off exact boundaries such as k = f = 0.
    stiffness, forcing = (
        axis.low + (axis.high - axis.low) * (np.arange(axis.points) + rng.uniform()) / axis.points
        for axis in (config.stiffness, config.forcing)
    )
    M = monodromy(config.damping, *np.meshgrid(stiffness, forcing))
    rows = [least_trace(row) for row in tqdm(M, "lyapunov")]
    status, trace = np.array([r.status for r in rows]), np.array([r.objective for r in rows])
    radius, solved = abs(np.linalg.eigvals(M)).max(-1), status == Status.OPTIMAL
    findings = Findings(status, trace, radius, abs(trace[solved] / lyapunov_trace(M[solved]) - 1))

    harness.report(
        out / "lyapunov.md",
        ["status", "spectral radius < 1", "spectral radius ≥ 1"],
        [
            [Status(s).name, (radius[status == s] < 1).sum(), (radius[status == s] >= 1).sum()]
            for s in np.unique(status)
        ],
    )
    print(f"nearest spectral radius to 1: {abs(radius - 1).min():.1e} away")
    print(f"worst relative error of Tr(P): {findings.trace_error.max(initial=0):.1e}")
    harness.save(draw(stiffness, forcing, findings), out / "lyapunov.png")
    return findings


if __name__ == "__main__":
    harness.main("lyapunov", Config, run)
