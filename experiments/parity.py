"""Learning the parity of some bits through a MAXSAT layer whose inputs are pinned."""

import itertools
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array
from matplotlib.figure import Figure
from tqdm import trange

from jaxnt import Status
from jaxnt.cvxpy import Layer

from . import harness


@dataclass(frozen=True)
class Config:
    seed: int
    bits: int
    hidden: int  # variables that are neither inputs nor the output
    smoothing: float
    learning_rate: float
    steps: int


class Findings(NamedTuple):
    """For each step."""

    losses: np.ndarray
    right: np.ndarray  # how many rows of the truth table get the right sign
    unsolved: np.ndarray


def maxsat_layer(bits: int, hidden: int) -> Layer:
    """X is the Gram matrix of unit vectors: for truth, the inputs, the hidden ones, the output.

    An input that is pinned to ±truth leaves X singular, so the problem has no interior point.
    """
    n = bits + hidden + 2
    X, C, inputs = cp.Variable((n, n), PSD=True), cp.Parameter((n, n)), cp.Parameter(bits)
    constraints = [cp.diag(X) == 1, X[0, 1 : bits + 1] == inputs]
    return Layer(cp.Problem(cp.Minimize(cp.trace(C @ X)), constraints), [C, inputs], [X])


def draw(findings: Findings) -> Figure:
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.semilogy(findings.losses)
    left.set(xlabel="step", ylabel="mean squared error")
    right.plot(findings.right)
    right.set(xlabel="step", ylabel="rows of the truth table that are right")
    return figure


def run(config: Config, out: Path) -> Findings:
    """Learn clauses whose relaxation gives the parity of its inputs."""
    layer, options = maxsat_layer(config.bits, config.hidden), {"smoothing": config.smoothing}
    inputs = np.array(list(itertools.product([-1.0, 1.0], repeat=config.bits)))
    parity, optimiser = inputs.prod(1), optax.adam(config.learning_rate)

    def loss(clauses: Array) -> tuple[Array, tuple[Array, Array]]:
        found = layer.solve(clauses.T @ clauses, inputs, solver_args=options)
        output = found.variables[0][:, 0, -1]
        counts = (jnp.sign(output) == parity).sum(), (found.status != Status.OPTIMAL).sum()
        return ((output - parity) ** 2).mean(), counts

    @jax.jit
    def step(clauses: Array, state: optax.OptState) -> tuple[Array, optax.OptState, tuple]:
        (value, counts), gradient = jax.value_and_grad(loss, has_aux=True)(clauses)
        change, state = optimiser.update(gradient, state)
        return clauses + jnp.asarray(change), state, (value, *counts)

    n = config.bits + config.hidden + 2
    clauses = jnp.asarray(np.random.default_rng(config.seed).normal(size=(n, n)) / n**0.5)
    state, records = optimiser.init(clauses), []
    for _ in trange(config.steps, desc="parity"):
        clauses, state, record = step(clauses, state)
        records.append(record)
    findings = Findings(*map(np.array, zip(*records, strict=True)))

    rows = [[k, f"{findings.losses[k]:.4f}", findings.right[k]] for k in (0, config.steps - 1)]
    harness.report(out / "parity.md", ["step", "loss", f"right, of {len(inputs)}"], rows)
    print(f"{findings.unsolved.sum()} of {config.steps * len(inputs)} problems were not solved")
    harness.save(draw(findings), out / "parity.png")
    return findings


if __name__ == "__main__":
    harness.main("parity", Config, run)
