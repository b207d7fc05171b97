"""Each model inside `jit`, beside its peers, and the page of their figures."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from tqdm import tqdm

from jaxnt import Status
from jaxnt.cvxpy import Layer

from .. import harness
from ..benchmark.peers import versions
from ..benchmark.timing import Timing, race
from ..fallbacks import Fallbacks, counting
from ..generators.cvxpy_models import Model
from ..machine import describe
from . import models, rivals
from .rivals import Rival

# CVXPY installs these two, so they are what its users have.
_DEFAULTS = ("Clarabel", "SCS")
# With optimal values further apart than this, a lead would compare different answers.
_AGREEMENT = 1e-5
_HEADER = (
    "model",
    "batch",
    "form",
    "m",
    "µs a problem",
    "lead over Clarabel and SCS",
    "lead over the fastest peer",
    "with gradient / solve",
    "fallback, forward",
    "fallback, backward",
    "optimal",
    "values differ by",
)
_METHOD = """\
jaxnt solves the whole batch through `Layer.solve` inside `jit`, in float64 at tolerance 1e-8. Its
time is the best of {0.rounds} calls after the first. The gradient is for a random cotangent of the
model's variable. "Fallback" is the share of problems that take it.

A peer solves the first {0.peer_problems} problems twice through CVXPY, or as many as it begins in
{0.peer_seconds:g} s. It is timed by its own clock on one core, and credited with all cores.
SCS stops at 20,000 iterations, Moreau's set-up is not counted, and SDPA gets only linear
objectives. A lead below 1 is a loss. Optimal values are compared, relative to 1 + |value|, with
those of the peer that is nearest on each problem.
"""


@dataclass(frozen=True)
class Case:
    model: str
    batch: int


@dataclass(frozen=True)
class Config:
    seed: int
    rounds: int
    peers: list[str]
    peer_problems: int
    peer_seconds: float  # for each peer and model
    models: list[Case]


class Figures(NamedTuple):
    case: Case
    form: str
    m: int
    microseconds: float
    with_gradient: float  # microseconds too
    fallbacks: Fallbacks
    optimal: float  # the share
    optima: np.ndarray
    peers: dict[str, Rival]

    def differences(self, peer: Rival) -> np.ndarray:
        theirs = np.nan_to_num(peer.optima)
        return abs(self.optima[: len(theirs)] - theirs) / (1 + abs(theirs))

    @property
    def difference(self) -> float:
        """NaN if no peer gave an answer."""
        nearest: dict[int, float] = {}
        for peer in self.peers.values():
            for k, difference in enumerate(self.differences(peer)):
                nearest[k] = min(difference, nearest.get(k, np.inf))
        return float(np.max(list(nearest.values()) or [np.nan]))

    def lead(self, names: Any) -> str:
        times = {x: peer.microseconds for x, peer in self.peers.items() if x in names}
        if not np.isfinite(min(times.values(), default=np.inf)):
            return ""
        if not self.difference <= _AGREEMENT:
            return "answers differ"
        best = min(times, key=times.__getitem__)
        return f"{times[best] / self.microseconds:.3g}x {best}"

    def row(self) -> list[Any]:
        batch, fallbacks = self.case.batch, self.fallbacks
        shares = fallbacks.forward / batch, fallbacks.backward / batch, self.optimal
        return [
            *(self.case.model, batch, self.form, self.m, f"{self.microseconds:,.0f}"),
            *(self.lead(_DEFAULTS), self.lead(self.peers)),
            f"{self.with_gradient / self.microseconds:.2f}",
            *(f"{share:.1%}" for share in shares),
            f"{self.difference:.0e}",
        ]

    def peer_cell(self, name: str) -> str:
        if (peer := self.peers.get(name)) is None:
            return ""
        if not len(peer.optima):
            return "fails"
        return f"{peer.microseconds:,.0f} ({self.differences(peer).max():.0e})"


def measure(case: Case, model: Model, config: Config) -> Figures:
    rng, layer = np.random.default_rng(config.seed), Layer(*model[:3])
    values = model.draw(rng, case.batch)

    def solve(*values: Any) -> tuple[Any, tuple[Any, Any]]:
        found = layer.solve(*values)
        return found.variables[0], (found.objective, found.status)

    def with_gradient(cotangent: Any, *values: Any) -> Any:
        value, pullback, rest = jax.vjp(solve, *values, has_aux=True)
        return value, rest, pullback(cotangent.astype(value.dtype))

    cotangent = rng.normal(size=(case.batch, *model.variables[0].shape))
    forward, both = jax.jit(solve), jax.jit(with_gradient)
    alone = Timing("solve", lambda: forward(*values), case.batch, jitted=True)
    with counting() as fallbacks:
        pulled = Timing("gradient", lambda: both(cotangent, *values), case.batch, jitted=True)
    race([alone, pulled], config.rounds)

    some = [value[: config.peer_problems] for value in values]
    names = [name for name in config.peers if rivals.applies(name, model)]
    peers = {name: rivals.measure(name, model, some, config.peer_seconds) for name in names}
    optima, status = map(np.asarray, alone.result[1])
    # A layer prints as "Layer(primal form, m = 70, ...)".
    form, m, *_ = repr(layer).removeprefix("Layer(").split(", ")
    form, m = form.removesuffix(" form"), int(m.removeprefix("m = "))
    times, optimal = (alone.microseconds, pulled.microseconds), np.mean(status == Status.OPTIMAL)
    return Figures(case, form, m, *times, fallbacks, float(optimal), optima, peers)


def _page(config: Config, machine: str, found: list[Figures]) -> str:
    summary = harness.table(_HEADER, [figures.row() for figures in found])
    rows = [[figures.case.model, *map(figures.peer_cell, config.peers)] for figures in found]
    return (
        f"# Benchmark: models\n\nWritten by `python -m experiments.benchmark_models`. {machine}\n\n"
        f"{_METHOD.format(config)}\n{summary}\n## Every peer\n\n"
        "µs a problem, and in brackets the worst difference from jaxnt's optimal values.\n\n"
        + harness.table(["model", *config.peers], rows)
    )


def run(config: Config, out: Path) -> list[Figures]:
    """Time CVXPY models inside `jit` beside other solvers, and compare their optimal values."""
    if unknown := [name for name in config.peers if name not in rivals.SOLVERS]:
        known = ", ".join(rivals.SOLVERS)
        raise harness.ConfigError(f"key 'peers' takes {known}, got {unknown[0]!r}")
    if min(config.rounds, config.peer_problems, *(case.batch for case in config.models)) < 1:
        raise harness.ConfigError("keys 'rounds', 'peer_problems' and 'batch' must be positive")
    machine, found = describe(*versions(config.peers)), []
    built = [(case, models.build(case.model)) for case in config.models]
    for case, model in tqdm(built, "models"):
        found.append(measure(case, model, config))
        # After each model, so that an interrupted run keeps its figures.
        (out / "models.md").write_text(_page(config, machine, found), encoding="utf-8")
    print(_page(config, machine, found))
    return found
