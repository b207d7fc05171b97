"""The best measurement for telling two quantum states apart, against the Helstrom bound."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from numpy.random import Generator
from tqdm import tqdm

import jaxnt
from jaxnt import Hermitian, Status

from . import harness

_ROUNDING = np.finfo(float).eps


@dataclass(frozen=True)
class Config:
    seed: int
    dimension: int
    batch: int  # pairs of states at each level of noise
    noise: list[float]  # the share of each state that is replaced by a mixed one common to the pair


class Findings(NamedTuple):
    """A row for each level of noise, and in it an entry for each pair of states."""

    status: np.ndarray
    success: np.ndarray  # the probability that the measurement found names the right state
    helstrom: np.ndarray
    violation: np.ndarray  # of E₀ + E₁ = I and E ⪰ 0


def random_states(rng: Generator, batch: int, dimension: int, rank: int) -> np.ndarray:
    """Pairs of density matrices: `[2, batch, dimension, dimension]`."""
    G = rng.normal(size=(2, batch, dimension, rank, 2)) @ [1, 1j]
    return G @ G.mT.conj() / (abs(G) ** 2).sum((-2, -1), keepdims=True)


def discriminate(weighted: np.ndarray) -> jaxnt.Solution:
    """Maximise Σ Tr(p_i ρ_i E_i) subject to Σ E_i = I and E_i ⪰ 0, given each p_i ρ_i."""
    count, d = len(weighted), weighted.shape[-1]
    units = np.eye(d * d).reshape(-1, d, d)
    # A basis of the Hermitian matrices, so that there is one real equation for each.
    basis = (units + units.mT + 1j * (units - units.mT)) / 2
    return jaxnt.solve(list(-weighted), [basis] * count, np.eye(d).ravel(), [Hermitian(d)] * count)


def draw(config: Config, findings: Findings) -> Figure:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    low, high = np.percentile(findings.success, [5, 95], axis=1)
    left.fill_between(config.noise, low, high, alpha=0.2, label="SDP, 5th to 95th percentile")
    left.plot(config.noise, findings.success.mean(1), "o", label="SDP, mean")
    left.plot(config.noise, findings.helstrom.mean(1), "k", lw=1, label="Helstrom bound, mean")
    left.set(xlabel="noise", ylabel="probability of naming the right state")
    left.legend(fontsize="small", loc="lower left")
    errors = np.maximum(abs(findings.success - findings.helstrom), _ROUNDING / 2)
    right.hist(np.log10(errors).ravel(), np.arange(-16.5, max(np.log10(errors.max()) + 1, -7), 0.5))
    right.set(xlabel="log₁₀ |SDP − Helstrom bound|", ylabel="pairs of states", yscale="log")
    return figure


def run(config: Config, out: Path) -> Findings:
    """Find the best measurement for many pairs of states, and check it against Helstrom's."""
    if not config.noise or not all(0 <= noise <= 1 for noise in config.noise):
        raise harness.ConfigError("key 'noise' must hold one or more values in [0, 1]")
    rng, d = np.random.default_rng(config.seed), config.dimension
    pure, mixed = (random_states(rng, config.batch, d, rank) for rank in (1, d))
    prior = rng.uniform(size=(config.batch, 1, 1))
    rows = []
    for noise in tqdm(config.noise, "quantum"):
        weighted = np.stack([prior, 1 - prior]) * ((1 - noise) * pure + noise * mixed[0])
        solution = discriminate(weighted)
        E = np.array(solution.X)
        success = np.einsum("kbij,kbji->b", weighted, E).real
        helstrom = (1 + abs(np.linalg.eigvalsh(weighted[0] - weighted[1])).sum(-1)) / 2
        incomplete = abs(E.sum(0) - np.eye(d)).max((-2, -1))
        violation = np.maximum(incomplete, -np.linalg.eigvalsh(E).min((0, -1)))
        rows.append((solution.status, success, helstrom, violation))
    findings = Findings(*map(np.array, zip(*rows, strict=True)))

    harness.report(
        out / "quantum.md",
        ["noise", "OPTIMAL", "mean success", "worst distance from Helstrom", "worst violation"],
        [
            [
                noise,
                f"{(status == Status.OPTIMAL).sum()} of {status.size}",
                f"{success.mean():.4f}",
                f"{abs(success - helstrom).max():.1e}",
                f"{violation.max():.1e}",
            ]
            for noise, (status, success, helstrom, violation) in zip(
                config.noise, rows, strict=True
            )
        ],
    )
    harness.save(draw(config, findings), out / "quantum.png")
    return findings


if __name__ == "__main__":
    harness.main("quantum", Config, run)
