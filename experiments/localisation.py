"""Localisation from ranges, with the beacons' positions learned through the minimiser.

The beacons stand nearly in a line, so each position has a mirror image that fits almost as well.
"""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from matplotlib.figure import Figure
from numpy.random import Generator
from tqdm import trange

from jaxnt import poly

from . import harness

_BEACONS = np.array([[-3.0, 0.4], [-1.5, -0.5], [0.0, 0.5], [1.5, -0.4], [3.0, 0.3]])
_ROOM = 4.0  # positions are within this of the origin on each axis
_LOST = 1.0  # an estimate this far off is in the wrong minimum
_LOCAL_STEPS, _DAMPING = 30, 1.0  # of Levenberg and Marquardt's method

Locate = Callable[[Array, Array], Array]


@dataclass(frozen=True)
class Config:
    seed: int
    noise: float  # of a range
    survey_error: float  # of a beacon's coordinate, before training
    steps: int
    batch: int
    learning_rate: float
    test_batches: int


class Score(NamedTuple):
    errors: np.ndarray  # of each held-out position
    survey_error: float  # the root mean square distance of the beacons from their true places


def global_minimum(beacons: Array, ranges: Array) -> poly.Minimum:
    """Of Σ (‖p − beacon‖² − range²)², which is a quartic in p."""
    x, y = poly.variables(2)
    pairs = zip(beacons, ranges.T, strict=True)
    misfit: Any = sum(((x - a) ** 2 + (y - b) ** 2 - r**2) ** 2 for (a, b), r in pairs)
    return poly.minimize(misfit)


def local_minimum(beacons: Array, ranges: Array) -> Array:
    """Of the same quartic, by unrolled steps from one fixed guess."""

    def step(p: Array, _: None) -> tuple[Array, None]:
        offsets = p[:, None] - beacons
        J, residuals = 2 * offsets, (offsets**2).sum(-1) - ranges**2
        (a, b), (_b, c) = jnp.einsum("nki,nkj->ijn", J, J) + _DAMPING * jnp.eye(2)[..., None]
        g, h = jnp.einsum("nki,nk->in", J, residuals)
        return p - jnp.stack([c * g - b * h, a * h - b * g], -1) / (a * c - b * b)[:, None], None

    guess = jnp.broadcast_to(jnp.array([0, _ROOM / 2]), (len(ranges), 2))
    return jax.lax.scan(step, guess, length=_LOCAL_STEPS)[0]


SOLVERS: dict[str, Locate] = {
    "global": lambda beacons, ranges: global_minimum(beacons, ranges).x,
    "local": local_minimum,
}


def scenes(rng: Generator, config: Config) -> tuple[np.ndarray, np.ndarray]:
    positions = rng.uniform(-_ROOM, _ROOM, (config.batch, 2))
    ranges = np.linalg.norm(positions[:, None] - _BEACONS, axis=-1)
    return positions, ranges + config.noise * rng.normal(size=ranges.shape)


def study(name: str, config: Config) -> tuple[Score, Score, list[float]]:
    """One solver's scores before and after training through it, and the losses between."""
    rng = np.random.default_rng(config.seed)
    beacons: Any = _BEACONS + config.survey_error * rng.normal(size=_BEACONS.shape)
    tests = [scenes(rng, config) for _ in range(config.test_batches)]

    def loss(beacons: Array, positions: Array, ranges: Array) -> tuple[Array, Array]:
        errors = jnp.linalg.norm(SOLVERS[name](beacons, ranges) - positions, axis=-1)
        return errors.mean(), errors

    evaluate = jax.jit(jax.grad(loss, has_aux=True))

    def score(beacons: Array) -> Score:
        errors = np.concatenate([evaluate(beacons, *test)[1] for test in tests])
        return Score(errors, float(np.sqrt(((beacons - _BEACONS) ** 2).sum(-1).mean())))

    optimiser = optax.adam(optax.cosine_decay_schedule(config.learning_rate, config.steps))
    before, state, losses = score(beacons), optimiser.init(beacons), []
    for _ in trange(config.steps, desc=name):
        gradient, errors = evaluate(beacons, *scenes(rng, config))
        updates, state = optimiser.update(gradient, state)
        beacons = np.asarray(optax.apply_updates(beacons, updates))
        losses.append(float(errors.mean()))
    return before, score(beacons), losses


def run(config: Config, out: Path) -> dict[str, tuple[Score, Score]]:
    """Learn where beacons stand, through the global minimiser and through a local one."""
    figure, scores = Figure(figsize=(9, 3.6), layout="constrained"), {}
    left, right = figure.subplots(1, 2)
    for name in SOLVERS:
        before, after, losses = study(name, config)
        scores[name] = before, after
        left.semilogy(losses, label=name)
        right.ecdf(after.errors, label=name)
    left.set(xlabel="step", ylabel="mean error in training")
    right.set(xlabel="held-out error", ylabel="share of positions", xscale="log")
    left.legend(title="minimiser")
    harness.report(
        out / "localisation.md",
        ["minimiser", "beacons", "their error", "median error", f"off by more than {_LOST:g}"],
        [
            [name, stage, f"{survey:.3f}", f"{np.median(e):.3f}", f"{(e > _LOST).mean():.1%}"]
            for name, pair in scores.items()
            for stage, (e, survey) in zip(("surveyed", "learned"), pair, strict=True)
        ],
    )
    harness.save(figure, out / "localisation.png")
    return scores


if __name__ == "__main__":
    harness.main("localisation", Config, run)
