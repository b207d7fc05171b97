"""Solve-and-gradient through `jaxnt.torch`, against jaxnt in JAX and cvxpylayers in PyTorch."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from cvxpylayers.torch.cvxpylayer import CvxpyLayer
from tqdm import tqdm

import jaxnt.cvxpy
import jaxnt.torch

from .. import harness
from ..generators.cvxpy_models import MODELS, Model, max_cut
from .benchmark.timing import race
from .layer_timing import Config, Entry, direct_max_cut, jax_entry, symmetrised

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


def _torch_entry(layer: Callable[..., Any], data: list[np.ndarray]) -> Entry:
    def run() -> list[np.ndarray]:
        value = layer(*inputs)[0]
        gradients = torch.autograd.grad(value, inputs, cotangent)
        return [tensor.numpy(force=True) for tensor in (value, *gradients)]

    inputs = [torch.tensor(array, requires_grad=True) for array in data[:-1]]
    cotangent = torch.tensor(data[-1])
    return Entry("PyTorch", run, len(cotangent))


def _compare(config: Config, model: Model, in_jax: Any, in_torch: Any, rival: Any) -> list[str]:
    data = config.draw(model)
    bare, ours = jax_entry("JAX", in_jax, data), _torch_entry(in_torch, data)
    peer = rival and _torch_entry(symmetrised(rival, model), [x[: config.peer_batch] for x in data])
    race([bare, ours, peer] if peer else [bare, ours], config.rounds)
    cells = [f"{bare.microseconds:.0f}", f"{ours.microseconds:.0f}", ours.ratio(bare)]
    if peer:
        cells += [f"{peer.microseconds:.0f}", peer.ratio(ours), *peer.differences(ours)]
    return cells + [""] * (len(_HEADER) - 1 - len(cells))


def run(config: Config, out: Path) -> None:
    """Time a solve and its gradient through PyTorch. Differences are median / worst."""
    config.check()
    rows = []
    for case in tqdm(config.cases, unit="model"):
        model = MODELS[case.model](case.n)
        layers = (kind(*model[:3]) for kind in (jaxnt.cvxpy.Layer, jaxnt.torch.Layer, CvxpyLayer))
        rows.append([f"{case.model}, n = {case.n}", *_compare(config, model, *layers)])

    n = config.direct_n
    in_jax, in_torch = (direct_max_cut(solve, n) for solve in (jaxnt.solve, jaxnt.torch.solve))
    cells = _compare(config, max_cut(n), in_jax, in_torch, None)
    harness.report(out / "benchmark_torch.md", _HEADER, [*rows, [f"`solve`, n = {n}", *cells]])


if __name__ == "__main__":
    harness.main("benchmark_torch", Config, run)
