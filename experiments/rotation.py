"""Certifiable rotation estimation, and a network that learns through it to ignore outliers."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float
from matplotlib.figure import Figure
from numpy.random import Generator
from tqdm import trange

from jaxnt import Status
from jaxnt.nn import SDPLayer, rank_one

from . import harness
from .generators import families

# X counts as rank one if all but this share of its trace is in one eigenvalue.
TIGHT = 1e-6


@dataclass(frozen=True)
class Config:
    seed: int
    certified: int  # problems in the batch whose tightness is measured
    points: int
    noise: float
    outliers: float  # the chance that a target is replaced by a random point
    width: int
    steps: int
    batch: int
    learning_rate: float
    held_out: int


class Scenes(NamedTuple):
    points: Float[np.ndarray, "batch points 3"]
    targets: Float[np.ndarray, "batch points 3"]
    inlier: np.ndarray
    truth: Float[np.ndarray, "batch 3 3"]


class Findings(NamedTuple):
    status: np.ndarray
    tightness: np.ndarray
    suboptimality: np.ndarray  # the cost of the rotation found, less the dual's lower bound
    losses: np.ndarray
    errors: dict[str, np.ndarray]  # in degrees, on held-out scenes, for each way of weighting


def scenes(rng: Generator, config: Config, batch: int) -> Scenes:
    truth = families.random_rotations(rng, batch)
    points, noise, strays = rng.normal(size=(3, batch, config.points, 3))
    inlier = rng.uniform(size=(batch, config.points)) >= config.outliers
    targets = np.where(inlier[..., None], points @ truth.mT + config.noise * noise, strays)
    return Scenes(points, targets, inlier, truth)


class Weigher(eqx.Module):
    """Weighs each match by how well it keeps its distances to the others, as a rotation would."""

    pair: eqx.nn.MLP
    match: eqx.nn.MLP

    def __init__(self, width: int, key: Array) -> None:
        first, second = jax.random.split(key)
        self.pair = eqx.nn.MLP("scalar", width, width, 1, key=first)
        self.match = eqx.nn.MLP(width, "scalar", width, 1, key=second)

    def __call__(self, points: Array, targets: Array) -> Float[Array, " points"]:
        before, after = (jnp.linalg.norm(x[:, None] - x, axis=-1) for x in (points, targets))
        pairs = jax.vmap(jax.vmap(self.pair))(abs(before - after))
        return jax.nn.softmax(jax.vmap(self.match)(pairs.mean(1)))


@eqx.filter_jit
def weigh(network: Weigher, data: Scenes) -> Float[Array, "batch points"]:
    return jax.vmap(network)(jnp.asarray(data.points), jnp.asarray(data.targets))


@jax.jit
def cost(weights: Array, data: Scenes) -> Float[Array, "batch 10 10"]:
    """The C with zᵀCz = Σ weight·‖R·point − target‖², for z = [R's columns; 1]."""
    turned = jnp.kron(data.points[:, :, None], jnp.eye(3))
    rows = jnp.concatenate([turned, -data.targets[..., None]], -1)
    return jnp.einsum("bk,bkai,bkaj->bij", weights, rows, rows)


def rotations(X: Array) -> Float[Array, "batch 3 3"]:
    return rank_one(X)[0][:, :9].reshape(-1, 3, 3).mT


def certify(layer: SDPLayer, C: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    solution = layer(C)
    # The nearest true rotation, so that its cost is an upper bound whatever X is.
    U, _, Vt = np.linalg.svd(rotations(solution.X))
    U[..., 2] *= np.linalg.det(U @ Vt)[:, None]
    z = np.concatenate([(U @ Vt).mT.reshape(-1, 9), np.ones((len(C), 1))], 1)
    excess = np.einsum("bi,bij,bj->b", z, C, z) - np.asarray(solution.dual_objective)
    return np.asarray(solution.status), np.asarray(rank_one(solution.X)[1]), excess


def train(
    rng: Generator, config: Config, network: Weigher, layer: SDPLayer
) -> tuple[Weigher, np.ndarray]:
    """Only the true rotation is shown to the network, never which matches are outliers."""

    # Outside `jit`, the layer uses every core, and one program for training and evaluation.
    @eqx.filter_value_and_grad
    def loss(network: Weigher, data: Scenes) -> Array:
        found = rotations(layer(cost(weigh(network, data), data)).X)
        return jnp.linalg.norm(found - data.truth, axis=(1, 2)).mean()

    optimiser = optax.adam(optax.cosine_decay_schedule(config.learning_rate, config.steps))
    state, losses = optimiser.init(eqx.filter(network, eqx.is_array)), []
    update = jax.jit(optimiser.update)
    for _ in trange(config.steps, desc="rotation"):
        value, gradient = loss(network, scenes(rng, config, config.batch))
        updates, state = update(gradient, state)
        network = eqx.apply_updates(network, updates)
        losses.append(value)
    return network, np.array(losses)


def draw(findings: Findings) -> Figure:
    figure = Figure(figsize=(11, 3.5), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    slack = np.log10(np.maximum(abs(1 - findings.tightness), np.finfo(float).eps))
    left.hist(slack, np.arange(-16, 0.5, 0.5), log=True)
    left.axvline(np.log10(TIGHT), c="0.4", ls=":")
    left.text(np.log10(TIGHT), 0.9, "← tight ", ha="right", transform=left.get_xaxis_transform())
    left.set(xlabel="log₁₀ |1 − λ₁/Tr X|", ylabel="problems", title="Tightness")
    middle.plot(findings.losses)
    middle.set(xlabel="step", ylabel="mean ‖R − true R‖", title="Training", ylim=(0, None))
    for name, errors in findings.errors.items():
        right.ecdf(errors, label=name, ls="--" if "network" in name else "-")
    right.set(xlabel="error in degrees", ylabel="share of scenes", xscale="log", title="Held out")
    figure.legend(handles=right.lines, loc="outside right center", fontsize="small", frameon=False)
    return figure


def run(config: Config, out: Path) -> Findings:
    """Certify a batch of rotations, then learn through the layer to down-weight outliers."""
    certifying, training, testing = np.random.default_rng(config.seed).spawn(3)
    layer = SDPLayer(None, *families.rotation_constraints())
    status, tightness, excess = certify(layer, families.rotation(certifying, config.certified)[0])
    untrained = Weigher(config.width, jax.random.key(config.seed))
    trained, losses = train(training, config, untrained, layer)

    data, errors = scenes(testing, config, config.held_out), {}
    for name, weights in {
        "unweighted": np.ones(data.inlier.shape),
        "untrained network": weigh(untrained, data),
        "trained network": weigh(trained, data),
        "true inliers": data.inlier.astype(float),
    }.items():
        cosine = ((rotations(layer(cost(weights, data)).X) * data.truth).sum((1, 2)) - 1) / 2
        errors[name] = np.degrees(np.arccos(np.clip(cosine, -1, 1)))

    counts = [len(status), (status == Status.OPTIMAL).sum(), (tightness > 1 - TIGHT).sum()]
    harness.report(
        out / "rotation_tightness.md",
        ["problems", "OPTIMAL", "tight", "worst 1 − λ₁/Tr X", "worst cost above the lower bound"],
        [[*counts, f"{1 - tightness.min():.1e}", f"{excess.max():.1e}"]],
    )
    harness.report(
        out / "rotation_errors.md",
        ["weights", "median error", "mean", "95th percentile"],
        [
            [name, *(f"{x:.2f}°" for x in (np.median(e), e.mean(), np.percentile(e, 95)))]
            for name, e in errors.items()
        ],
    )
    findings = Findings(status, tightness, excess, losses, errors)
    harness.save(draw(findings), out / "rotation.png")
    return findings


if __name__ == "__main__":
    harness.main("rotation", Config, run)
