"""An embedding of handwritten digits, trained through a max-cut layer to split sets in two.

The images are scikit-learn's copy of E. Alpaydin and C. Kaynak's "Optical Recognition of
Handwritten Digits", from the UCI Machine Learning Repository.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float
from matplotlib.figure import Figure
from numpy.random import Generator
from sklearn.datasets import load_digits
from tqdm import trange

import jaxnt
from jaxnt.nn import maxcut, rank_one

from . import harness

# The data's pixels count the ink in 4 × 4 blocks.
_FULL_INK = 16


@dataclass(frozen=True)
class Config:
    seed: int
    half: int  # a set has this many images of each of two digits
    width: int
    features: int
    smoothing: float
    steps: int
    batch: int
    learning_rate: float
    held_out_share: float  # of the images
    held_out_sets: int
    evaluations: int  # of held-out accuracy along each training run


class Sets(NamedTuple):
    images: Float[np.ndarray, "batch size pixels"]
    sides: Float[np.ndarray, "batch size"]  # ±1


class Training(NamedTuple):
    losses: np.ndarray
    accuracy: dict[int, np.ndarray]  # of each held-out set, after so many steps


class Findings(NamedTuple):
    accuracy: dict[str, np.ndarray]  # of each held-out set, for each embedding
    trainings: dict[str, Training]


def split(rng: Generator, config: Config) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The images of each digit, for training and held out."""
    data: Any = load_digits()
    digits = [rng.permutation(data.data[data.target == d]) / _FULL_INK for d in data.target_names]
    parts = [np.split(images, [int(config.held_out_share * len(images))]) for images in digits]
    if not 1 <= config.half <= min(len(part) for pair in parts for part in pair):
        raise harness.ConfigError(
            "key 'half' must be at least 1, and 'held_out_share' must leave that many images of "
            "each digit on both sides"
        )
    return [pair[1] for pair in parts], [pair[0] for pair in parts]


def sample(rng: Generator, digits: list[np.ndarray], batch: int, half: int) -> Sets:
    images, sides = [], []
    for _ in range(batch):
        pair = rng.choice(len(digits), 2, replace=False)
        chosen = np.concatenate([rng.choice(digits[d], half, replace=False) for d in pair])
        order = rng.permutation(2 * half)
        images.append(chosen[order])
        sides.append(np.where(order < half, 1.0, -1.0))
    return Sets(np.array(images), np.array(sides))


@eqx.filter_jit
def distances(embedding: Any, images: Any) -> Float[Array, "batch size size"]:
    """Squared distances with mean 1 in each set, so that the network cannot outgrow μ."""
    points = jax.vmap(jax.vmap(embedding))(images)
    squares = ((points[:, :, None] - points[:, None]) ** 2).sum(-1)
    return squares / squares.mean((1, 2), keepdims=True)


def cut(embedding: Any, images: np.ndarray, smoothing: float | None = None) -> Array:
    return jaxnt.solve(**maxcut(distances(embedding, images)), smoothing=smoothing).X


def accuracy(embedding: Any, sets: Sets) -> np.ndarray:
    """The share of each set on its right side, under the better naming of the two sides."""
    agreement = (np.sign(rank_one(cut(embedding, sets.images))[0]) == sets.sides).mean(1)
    return np.maximum(agreement, 1 - agreement)


def train(
    config: Config,
    embedding: eqx.nn.MLP,
    smoothing: float | None,
    digits: list[np.ndarray],
    held_out: Sets,
) -> Training:
    # Outside `jit`, the solver uses every core, and one program for every batch size.
    @eqx.filter_value_and_grad
    def loss(embedding: eqx.nn.MLP, sets: Sets) -> Array:
        same = sets.sides[:, :, None] * sets.sides[:, None]
        return jnp.mean((cut(embedding, sets.images, smoothing) - same) ** 2)

    # Each training run sees the same sets.
    rng = np.random.default_rng([config.seed, 1])
    optimiser = optax.adam(optax.cosine_decay_schedule(config.learning_rate, config.steps))
    state, update = optimiser.init(eqx.filter(embedding, eqx.is_array)), jax.jit(optimiser.update)
    due = np.linspace(config.steps, 0, max(config.evaluations, 1), endpoint=False).round()
    losses, scores = [], {0: accuracy(embedding, held_out)}
    for step in trange(1, config.steps + 1, desc=f"digits, smoothing {smoothing}"):
        value, gradient = loss(embedding, sample(rng, digits, config.batch, config.half))
        updates, state = update(gradient, state)
        embedding = eqx.apply_updates(embedding, updates)
        losses.append(value)
        if step in due:
            scores[step] = accuracy(embedding, held_out)
    return Training(np.array(losses), scores)


def draw(findings: Findings) -> Figure:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    for name, (losses, scores) in findings.trainings.items():
        left.plot(np.arange(1, len(losses) + 1), losses, lw=0.8, label=name)
        right.plot(list(scores), [100 * (s == 1).mean() for s in scores.values()], "o-", label=name)
    pixels = 100 * (findings.accuracy["raw pixels"] == 1).mean()
    right.axhline(pixels, c="0.4", ls=":", label="raw pixels")
    left.set(xlabel="step", ylabel="mean squared error of X", title="Training")
    right.set(xlabel="step", ylabel="sets split without a mistake (%)", title="Held out")
    right.legend(fontsize="small")
    return figure


def run(config: Config, out: Path) -> Findings:
    """Train an embedding of digits through max-cut, with and without smoothing."""
    rng = np.random.default_rng(config.seed)
    seen, unseen = split(rng, config)
    held_out = sample(rng, unseen, config.held_out_sets, config.half)
    key = jax.random.key(config.seed)
    untrained = eqx.nn.MLP(seen[0].shape[1], config.features, config.width, 1, key=key)
    trainings = {
        "trained without smoothing": train(config, untrained, None, seen, held_out),
        "trained with smoothing": train(config, untrained, config.smoothing, seen, held_out),
    }
    scores = {
        "raw pixels": accuracy(eqx.nn.Identity(), held_out),
        "untrained": accuracy(untrained, held_out),
        **{name: training.accuracy[config.steps] for name, training in trainings.items()},
    }
    harness.report(
        out / "digits.md",
        ["embedding", "held-out images on the right side", "sets without a mistake"],
        [[name, f"{s.mean():.1%}", f"{(s == 1).mean():.1%}"] for name, s in scores.items()],
    )
    findings = Findings(scores, trainings)
    harness.save(draw(findings), out / "digits.png")
    return findings


if __name__ == "__main__":
    harness.main("digits", Config, run)
