"""What the benchmarks of layers share: their settings, and timing a solve with its gradient."""

import importlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from . import harness
from .benchmark.timing import Timing
from .generators.cvxpy_models import MODELS, Model, hermitian_part

# A median difference this large is no matter of tolerance.
_DISAGREEMENT = 1e-2


@dataclass
class Case:
    model: str
    n: int


@dataclass
class Config:
    seed: int
    batch: int
    peer_batch: int
    rounds: int
    direct_n: int
    cases: list[Case]

    def check(self) -> None:
        if unknown := [case.model for case in self.cases if case.model not in MODELS]:
            known = ", ".join(MODELS)
            raise harness.ConfigError(f"unknown model {unknown[0]!r}; there are {known}")
        if not (0 < self.peer_batch <= self.batch and self.rounds > 0):
            raise harness.ConfigError("rounds must be positive, and peer_batch from 1 to batch")

    def draw(self, model: Model) -> list[np.ndarray]:
        """A batch of each parameter, and then of the first variable's cotangent."""
        rng = np.random.default_rng(self.seed)
        values = model.draw(rng, self.batch)
        return [*values, rng.normal(size=(self.batch, *model.variables[0].shape))]


class Entry(Timing):
    """One layer on one batch. Its result is a value, and then the gradients."""

    def _errors(self, reference: "Entry", part: slice) -> np.ndarray:
        """Each problem's relative difference in `part` of the results."""
        own, other = (
            np.hstack([x[: self.count].reshape(self.count, -1) for x in entry.result[part]])
            for entry in (self, reference)
        )
        return abs(own - other).max(1) / (1 + abs(other).max(1))

    def differences(self, reference: "Entry") -> list[str]:
        """The median and the worst, for the values and for the gradients."""
        found = (self._errors(reference, part) for part in (slice(1), slice(1, None)))
        return [f"{np.median(errors):.0e} / {errors.max():.0e}" for errors in found]

    def ratio(self, reference: "Entry") -> str:
        """Of the times, if they are times for the same answers."""
        agree = np.median(self._errors(reference, slice(1))) < _DISAGREEMENT
        return f"{self.microseconds / reference.microseconds:.2f}" if agree else "answers differ"


def symmetrised(layer: Callable[..., Any], model: Model) -> Callable[..., Any]:
    """cvxpylayers reads one triangle of a matrix. This gives it the gradient that jaxnt has."""

    def function(*values: Any) -> Any:
        pairs = zip(values, model.parameters, strict=True)
        return layer(*(hermitian_part(x) if p.ndim and p.is_symmetric() else x for x, p in pairs))

    return function


def jax_entry(name: str, layer: Callable[..., Any], data: list[np.ndarray]) -> Entry:
    def run() -> list[Any]:
        value, pullback = jax.vjp(lambda *values: layer(*values)[0], *inputs)
        return [value, *pullback(cotangent)]

    *inputs, cotangent = map(jnp.asarray, data)
    return Entry(name, run, len(cotangent))


def jitted_entry(name: str, layer: Callable[..., Any], data: list[np.ndarray]) -> Entry:
    @jax.jit
    def both(cotangent: Any, *inputs: Any) -> list[Any]:
        value, pullback = jax.vjp(lambda *values: layer(*values)[0], *inputs)
        return [value, *pullback(cotangent)]

    *inputs, cotangent = jax.device_put(data)
    return Entry(name, lambda: both(cotangent, *inputs), len(cotangent))


def torch_entry(
    name: str, layer: Callable[..., Any], data: list[np.ndarray], device: str = "cpu"
) -> Entry:
    def run() -> list[np.ndarray]:
        value = layer(*inputs)[0]
        gradients = torch.autograd.grad(value, inputs, cotangent)
        return [tensor.numpy(force=True) for tensor in (value, *gradients)]

    torch = importlib.import_module("torch")
    inputs = [torch.tensor(array, device=device, requires_grad=True) for array in data[:-1]]
    cotangent = torch.tensor(data[-1], device=device)
    return Entry(name, run, len(cotangent))


def direct_max_cut(solve: Callable[..., Any], n: int) -> Callable[..., Any]:
    """The model `max_cut` as a call of `solve`, with no CVXPY."""
    A, b = np.eye(n)[:, None] * np.eye(n), np.ones(n)
    return lambda W: [solve(W, A, b, throw=True).X]
