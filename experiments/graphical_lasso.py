"""Sparse inverse covariances from a few wines each, with the penalty learned through the layer."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.figure import Figure
from sklearn.covariance import graphical_lasso as reference_lasso
from sklearn.datasets import load_wine
from tqdm import tqdm

from jaxnt.cvxpy import Layer

from . import harness
from .generators import cvxpy_models

# scikit-learn's own tolerances leave about four digits.
_REFERENCE_OPTIONS: dict[str, Any] = {"tol": 1e-10, "enet_tol": 1e-11, "max_iter": 1000}
# A smaller entry of a precision matrix is no edge.
_ZERO = 1e-8


@dataclass(frozen=True)
class Config:
    seed: int
    problems: int
    features: int
    samples: int  # the wines that each problem is fitted to
    first_penalty: float
    steps: int
    learning_rate: float
    grid: list[float]  # the penalties that scikit-learn tries, for comparison


class Moments(NamedTuple):
    """Each problem's second moments, in the units of its own few wines, on three sets of wines."""

    fit: np.ndarray
    validation: np.ndarray
    test: np.ndarray


class Findings(NamedTuple):
    penalties: np.ndarray  # before each step, and after the last
    losses: np.ndarray  # on the validation wines, before each step
    grid_losses: np.ndarray  # the same, for scikit-learn's solutions on the grid
    test_losses: dict[str, float]
    status: np.ndarray  # this and the rest are for each problem, at the learned penalty
    difference: np.ndarray  # from scikit-learn's solution, relative to its largest entry
    same_graph: np.ndarray
    residual: np.ndarray  # of the optimality conditions


def draw_problems(config: Config) -> Moments:
    """Each problem has its own features and wines. No held-out wine is in any problem's fit."""
    rng = np.random.default_rng(config.seed)
    wines: Any = load_wine()
    pool, *held_out = np.array_split(rng.permutation(wines.data), 3)
    if not (
        2 <= config.features <= pool.shape[1] and config.features < config.samples <= len(pool)
    ):
        raise harness.ConfigError(
            f"features must be from 2 to {pool.shape[1]}, and samples above that, up to {len(pool)}"
        )

    def one() -> list[np.ndarray]:
        features = rng.choice(pool.shape[1], config.features, replace=False)
        fit = rng.choice(pool, config.samples, replace=False)
        scores = [((x - fit.mean(0)) / fit.std(0))[:, features] for x in (fit, *held_out)]
        return [z.T @ z / len(z) for z in scores]

    return Moments(*np.stack([one() for _ in range(config.problems)], 1))


def loss(precision: Any, moments: np.ndarray) -> jax.Array:
    """The mean negative log-likelihood of a wine, in nats, without the Gaussian's constant."""
    return ((precision * moments).sum((1, 2)) - jnp.linalg.slogdet(precision)[1]).mean() / 2


def reference(moments: np.ndarray, penalty: float) -> np.ndarray:
    return np.array([reference_lasso(S, penalty, **_REFERENCE_OPTIONS)[1] for S in moments])


def residual(precision: np.ndarray, moments: np.ndarray, penalty: float) -> np.ndarray:
    """How far X⁻¹ − S is from a subgradient of the penalty. It tells which of two X is right."""
    pull, weights = np.linalg.inv(precision) - moments, penalty * (1 - np.eye(moments.shape[-1]))
    edge = abs(precision) > _ZERO
    return np.where(edge, abs(pull - weights * np.sign(precision)), abs(pull) - weights).max((1, 2))


def learn(config: Config, layer: Layer, moments: Moments) -> tuple[np.ndarray, np.ndarray]:
    """Adam on the penalty's logarithm. Gives the penalties and their validation losses."""

    @jax.value_and_grad
    def validate(logarithm: jax.Array) -> jax.Array:
        return loss(layer(moments.fit, jnp.exp(logarithm))[0], moments.validation)

    optimiser = optax.adam(optax.cosine_decay_schedule(config.learning_rate, config.steps), b1=0.5)
    logarithms: list[Any] = [jnp.log(config.first_penalty)]
    state, losses = optimiser.init(logarithms[0]), []
    for _ in tqdm(range(config.steps), "graphical lasso"):
        value, gradient = validate(logarithms[-1])
        update, state = optimiser.update(gradient, state)
        logarithms.append(logarithms[-1] + update)
        losses.append(value)
    return np.exp(logarithms), np.array(losses)


def draw(config: Config, findings: Findings) -> Figure:
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    axes: Any = figure.subplots(1, 2)
    axes[0].plot(config.grid, findings.grid_losses, "s-", c="0.6", label="scikit-learn, on a grid")
    axes[0].plot(findings.penalties[:-1], findings.losses, ".", label="steps through the layer")
    axes[0].axvline(findings.penalties[-1], c="C3", lw=1, label="learned")
    axes[0].set(xscale="log", xlabel="penalty", ylabel="validation loss, nats")
    axes[0].set_xticks(config.grid, [f"{penalty:g}" for penalty in config.grid])
    axes[0].minorticks_off()
    axes[0].legend(frameon=False)
    axes[1].hist(np.log10(np.maximum(findings.difference, np.finfo(float).eps)), 30)
    axes[1].set(xlabel="log₁₀ of the difference from scikit-learn", ylabel="problems")
    return figure


def run(config: Config, out: Path) -> Findings:
    """Learn the graphical lasso's penalty on held-out likelihood, and check with scikit-learn."""
    counts = config.problems, config.steps, config.first_penalty, min(config.grid, default=0)
    if min(counts) <= 0:
        raise harness.ConfigError("problems, steps, first_penalty and the grid must be positive")
    moments = draw_problems(config)
    layer = Layer(*cvxpy_models.graphical_lasso(config.features)[:3])
    penalties, losses = learn(config, layer, moments)

    found, expected = layer.solve(moments.fit, penalties[-1]), reference(moments.fit, penalties[-1])
    learned = np.asarray(found.variables[0])
    grid = [reference(moments.fit, penalty) for penalty in tqdm(config.grid, "scikit-learn")]
    grid_losses = np.array([loss(precision, moments.validation) for precision in grid])
    best = int(grid_losses.argmin())
    estimates = {
        "none": np.linalg.inv(moments.fit),
        f"{penalties[0]:.3g}, at the start": layer(moments.fit, penalties[0])[0],
        f"{config.grid[best]:.3g}, the best of the grid": grid[best],
        f"{penalties[-1]:.3g}, learned": learned,
    }
    findings = Findings(
        penalties,
        losses,
        grid_losses,
        {name: float(loss(precision, moments.test)) for name, precision in estimates.items()},
        np.asarray(found.status),
        abs(learned - expected).max((1, 2)) / abs(expected).max((1, 2)),
        ((abs(learned) > _ZERO) == (abs(expected) > _ZERO)).all((1, 2)),
        residual(learned, moments.fit, penalties[-1]),
    )

    pairs = np.triu_indices(config.features, 1)
    harness.report(
        out / "graphical_lasso.md",
        ["penalty", "validation loss", "test loss", "edges kept"],
        [
            [
                name,
                f"{loss(precision, moments.validation):.4f}",
                f"{findings.test_losses[name]:.4f}",
                f"{np.mean(abs(precision[:, *pairs]) > _ZERO):.0%}",
            ]
            for name, precision in estimates.items()
        ],
    )
    print(f"OPTIMAL: {(findings.status == 0).sum()} of {config.problems}")
    print(f"the same graph as scikit-learn's: {findings.same_graph.sum()}")
    print(f"worst relative difference from scikit-learn: {findings.difference.max():.1e}")
    theirs = residual(expected, moments.fit, penalties[-1]).max()
    print(f"worst optimality residual: {findings.residual.max():.1e}; scikit-learn's: {theirs:.1e}")
    harness.save(draw(config, findings), out / "graphical_lasso.png")
    return findings


if __name__ == "__main__":
    harness.main("graphical_lasso", Config, run)
