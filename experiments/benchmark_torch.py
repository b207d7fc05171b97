"""Solve-and-gradient through `jaxnt.torch`, against jaxnt in JAX and cvxpylayers in PyTorch."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpylayers.torch.cvxpylayer import CvxpyLayer
from tqdm import tqdm

import jaxnt.cvxpy
import jaxnt.torch

from . import harness, layer_timing
from .benchmark.timing import race
from .generators.cvxpy_models import MODELS, Model, max_cut
from .layer_timing import Case, direct_max_cut, jax_entry, jitted_entry, symmetrised, torch_entry

# The `solver` argument of each of cvxpylayers' backends.
_BACKENDS = {"diffcp": "DIFFCP", "Moreau": "MOREAU"}
_HEADER = (
    "model",
    "µs a problem, JAX",
    "µs, PyTorch",
    "PyTorch / JAX",
    "µs, cvxpylayers",
    "cvxpylayers / PyTorch",
    "value difference from cvxpylayers",
    "gradient difference",
)
_SMALL_HEADER = (
    "model",
    "batch",
    "layer",
    "µs a call",
    "time / first",
    "value difference",
    _HEADER[-1],
)
# The policy has an input for this many states, and no input may exceed the limit.
_STATES_AN_INPUT, _INPUT_LIMIT = 4, 0.1


def _policy(n: int) -> Model:
    """A controller's quadratic program, which a simulation calls at every step."""
    rng, inputs = np.random.default_rng(n), max(n // _STATES_AN_INPUT, 1)
    drift, gain = rng.normal(size=(n, n)) / np.sqrt(n), rng.normal(size=(n, inputs))
    state, weights = cp.Parameter(n), cp.Parameter((n, n))
    action, following = cp.Variable(inputs), cp.Variable(n)

    def draw(rng: np.random.Generator, batch: int) -> list[np.ndarray]:
        return [rng.normal(size=(batch, n)) / 4, np.eye(n) + rng.normal(size=(batch, n, n)) / n]

    cost = cp.sum_squares(action) + cp.sum_squares(weights @ following)
    rules = [following == drift @ state + gain @ action, cp.abs(action) <= _INPUT_LIMIT]
    return Model(cp.Problem(cp.Minimize(cost), rules), [state, weights], [action], draw)


_SMALL_MODELS = MODELS | {"policy": _policy}


@dataclass
class Config(layer_timing.Config):
    small_batches: list[int]
    small_rounds: int
    small_cases: list[Case]

    def check(self) -> None:
        super().check()
        if unknown := [case.model for case in self.small_cases if case.model not in _SMALL_MODELS]:
            known = ", ".join(_SMALL_MODELS)
            raise harness.ConfigError(f"unknown model {unknown[0]!r}; there are {known}")
        if not all(0 < size <= self.batch for size in self.small_batches) or self.small_rounds < 1:
            raise harness.ConfigError("small_rounds must be positive, and small_batches 1 to batch")


def _compare(config: Config, model: Model, in_jax: Any, in_torch: Any, rival: Any) -> list[str]:
    data = config.draw(model)
    bare, ours = jax_entry("JAX", in_jax, data), torch_entry("PyTorch", in_torch, data)
    part = [x[: config.peer_batch] for x in data]
    peer = rival and torch_entry("cvxpylayers", symmetrised(rival, model), part)
    race([bare, ours, peer] if peer else [bare, ours], config.rounds)
    cells = [f"{bare.microseconds:.0f}", f"{ours.microseconds:.0f}", ours.ratio(bare)]
    if peer:
        cells += [f"{peer.microseconds:.0f}", peer.ratio(ours), *peer.differences(ours)]
    return cells + [""] * (len(_HEADER) - 1 - len(cells))


def _small_rows(config: Config, case: Case) -> list[list[Any]]:
    model, rows = _SMALL_MODELS[case.model](case.n), []
    in_jax, in_torch = jaxnt.cvxpy.Layer(*model[:3]), jaxnt.torch.Layer(*model[:3])
    for batch in config.small_batches:
        data, start = (
            [x[:batch] for x in config.draw(model)],
            [f"{case.model}, n = {case.n}", batch],
        )
        ours, failures = torch_entry("jaxnt, PyTorch", in_torch, data), []
        entries = [ours, jitted_entry("jaxnt, jitted JAX", in_jax, data)]
        for name, solver in ((f"cvxpylayers, {name}", x) for name, x in _BACKENDS.items()):
            try:
                rival = symmetrised(CvxpyLayer(*model[:3], solver=solver), model)
                entries.append(torch_entry(name, rival, data))
            except Exception as error:
                # A rival's failure is a result, and belongs in the table.
                cause = str(error).strip().splitlines()[-1:] or [type(error).__name__]
                failures.append([*start, name, f"fails ({cause[0]})", "", "", ""])
        race(entries, config.small_rounds)
        for entry in entries:
            differences = ["", ""] if entry is ours else entry.differences(ours)
            rows.append(
                [*start, entry.name, f"{1e6 * entry.best:.0f}", entry.ratio(ours), *differences]
            )
        rows += failures
    return rows


def run(config: Config, out: Path) -> None:
    """Time a solve and its gradient through PyTorch. Differences are median / worst."""
    config.check()
    # The tables are for a long run, which ends up compiled in any case.
    with jaxnt.execution("compiled"):
        _large_batches(config, out)
        cases = tqdm(config.small_cases, unit="model")
        rows = [row for case in cases for row in _small_rows(config, case)]
    harness.report(
        out / "benchmark_torch_small.md", _SMALL_HEADER, rows, "Benchmark: PyTorch, small batches"
    )


def _large_batches(config: Config, out: Path) -> None:
    rows = []
    for case in tqdm(config.cases, unit="model"):
        model = MODELS[case.model](case.n)
        kinds = jaxnt.cvxpy.Layer, jaxnt.torch.Layer, CvxpyLayer
        layers = (kind(*model[:3], solver=_BACKENDS["diffcp"]) for kind in kinds)
        rows.append([f"{case.model}, n = {case.n}", *_compare(config, model, *layers)])

    n = config.direct_n
    in_jax, in_torch = (direct_max_cut(solve, n) for solve in (jaxnt.solve, jaxnt.torch.solve))
    cells = _compare(config, max_cut(n), in_jax, in_torch, None)
    harness.report(
        out / "benchmark_torch.md",
        _HEADER,
        [*rows, [f"`solve`, n = {n}", *cells]],
        "Benchmark: PyTorch",
    )


if __name__ == "__main__":
    harness.main("benchmark_torch", Config, run)
