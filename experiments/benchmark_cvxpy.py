"""Solve-and-gradient through `jaxnt.cvxpy.Layer`, cvxpylayers, and the direct call."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from cvxpy.reductions.solvers.conic_solvers.moreau_conif import MOREAU
from cvxpylayers.interfaces import moreau_if
from cvxpylayers.jax import CvxpyLayer
from tqdm import tqdm

import jaxnt
from jaxnt.cvxpy import Layer

from . import harness
from .benchmark.timing import Timing, race
from .cvxpy_models import MODELS, Model, hermitian_part, max_cut

# The `solver` argument of each of cvxpylayers' backends.
_BACKENDS = {"default": None, "Moreau": "MOREAU"}
# A median difference this large is no matter of tolerance.
_DISAGREEMENT = 1e-2
_HEADER = (
    "model",
    "solver",
    "batch",
    "µs a problem",
    "time / Layer's",
    "compile s",
    "value difference",
    "gradient difference",
    "standard form",
)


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


class Entry(Timing):
    """One layer's values and gradients on one batch."""

    def __init__(self, name: str, function: Callable[..., Any], model: Model, data: list) -> None:
        def first_variable(*values: Any) -> Any:
            # cvxpylayers reads one triangle. This gives all solvers the same gradient to find.
            values = tuple(
                hermitian_part(value) if parameter.is_symmetric() else value
                for value, parameter in zip(values, model.parameters, strict=True)
            )
            return function(*values)[0]

        def run() -> list[Any]:
            value, pullback = jax.vjp(first_variable, *inputs)
            return [value, *pullback(cotangent)]

        *inputs, cotangent = map(jnp.asarray, data)
        super().__init__(name, run, len(cotangent))

    def differences(self, reference: "Entry", part: slice) -> np.ndarray:
        """Each problem's relative difference in `part` of the results."""
        own, other = (
            np.hstack([x[: self.count].reshape(self.count, -1) for x in entry.result[part]])
            for entry in (self, reference)
        )
        return abs(own - other).max(1) / (1 + abs(other).max(1))

    def cells(self, reference: "Entry") -> list[Any]:
        values, gradients = (self.differences(reference, p) for p in (slice(1), slice(1, None)))
        ratio = f"{self.microseconds / reference.microseconds:.2f}"
        return [
            self.name,
            self.count,
            f"{self.microseconds:.0f}",
            ratio if np.median(values) < _DISAGREEMENT else "answers differ",
            f"{self.compile_seconds:.1f}",
            *(
                "" if self is reference else f"{np.median(errors):.0e} / {errors.max():.0e}"
                for errors in (values, gradients)
            ),
        ]


@contextlib.contextmanager
def _mended_moreau_backend() -> Iterator[None]:
    """As released, cvxpylayers 1.2 tells Moreau nothing of PSD cones, and gets wrong answers.

    It leaves them out of the list of cones, and ignores the cones that CVXPY moves onto variables.
    """
    convert = moreau_if._cvxpy_dims_to_moreau_cones

    def with_psd(dims: dict) -> Any:
        return convert(dims).model_copy(update={"psd_dims": list(dims["s"])})

    with (
        mock.patch.object(moreau_if, "_cvxpy_dims_to_moreau_cones", with_psd),
        mock.patch.object(MOREAU, "DIR_CONE_KINDS", frozenset()),
    ):
        yield


def _compare(
    config: Config, title: str, model: Model, rivals: dict[str, Any], batch: int
) -> list[list[Any]]:
    """Rows for the layer, and for `rivals` on the first `batch` of its problems."""
    rng, layer = np.random.default_rng(config.seed), Layer(*model[:3])
    data = model.draw(rng, config.batch)
    data.append(rng.normal(size=(config.batch, *model.variables[0].shape)))
    ours = Entry("jaxnt Layer", layer, model, data)
    entries, failures = [ours], []
    for name, rival in rivals.items():
        try:
            entries.append(Entry(name, rival, model, [x[:batch] for x in data]))
        except Exception as error:
            # A rival's failure is a result, and belongs in the table.
            cause = str(error).strip().splitlines()[-1:] or [type(error).__name__]
            failures.append([title, name, batch, f"fails ({cause[0]})", *[""] * (len(_HEADER) - 4)])
    race(entries, config.rounds)
    return [[title, *e.cells(ours), layer if e is ours else ""] for e in entries] + failures


def run(config: Config, out: Path) -> None:
    """Time a solve and its gradient through CVXPY layers. Differences are median / worst."""
    if unknown := [case.model for case in config.cases if case.model not in MODELS]:
        raise harness.ConfigError(f"unknown model {unknown[0]!r}; there are {', '.join(MODELS)}")
    if not (0 < config.peer_batch <= config.batch and config.rounds > 0):
        raise harness.ConfigError("rounds must be positive, and peer_batch from 1 to batch")

    rows = []
    with _mended_moreau_backend(), tqdm(total=len(config.cases) + 1, unit="model") as progress:
        for case in config.cases:
            model = MODELS[case.model](case.n)
            peers = {
                f"cvxpylayers, {name}": CvxpyLayer(*model[:3], solver=solver)
                for name, solver in _BACKENDS.items()
            }
            rows += _compare(config, f"{case.model}, n = {case.n}", model, peers, config.peer_batch)
            progress.update()

        n = config.direct_n
        A, b = np.eye(n)[:, None] * np.eye(n), np.ones(n)
        direct = {"jaxnt.solve": lambda W: [jaxnt.solve(W, A, b, throw=True).X]}
        rows += _compare(config, f"max_cut, n = {n}", max_cut(n), direct, config.batch)
        progress.update()
    harness.report(out / "benchmark_cvxpy.md", _HEADER, rows)


if __name__ == "__main__":
    harness.main("benchmark_cvxpy", Config, run)
