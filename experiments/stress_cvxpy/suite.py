"""Every kind of data on every family of models, through `Layer` and through `Solver`."""

import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from jaxnt import Status
from jaxnt.cvxpy import Layer, Solver

from .. import harness
from . import checks, kinds
from .checks import Verdicts
from .computed import COMPUTED
from .kinds import KINDS
from .models import FAMILIES, Parametrised, Planted


@dataclass(frozen=True)
class Config:
    seed: int
    batch: int  # models of each kind and family, solved by a layer
    singly: int  # how many of these `Solver` also solves, with constant data
    families: list[str]
    kinds: list[str]
    # Kinds with computed data. Each has `singly` models, and both ways solve them all.
    computed: list[str]


class Counts(NamedTuple):
    """A model that both solve counts twice, and once as a disagreement if their statuses differ."""

    problems: int
    solved: int
    withheld: int  # failures that are due, since an equality is as small as float32's rounding
    false_optimal: int
    false_certificates: int
    disagreements: int


class Part(NamedTuple):
    family: str
    kind: str
    way: str
    counts: Counts


def make(config: Config, family: str, kind: str) -> Planted:
    """The models of one family and kind, which do not depend on the others that are run."""
    rng = np.random.default_rng([config.seed, zlib.crc32(f"{family} {kind}".encode())])
    return kinds.make(rng, FAMILIES[family], kind, config.batch)


def _count(verdicts: Verdicts, disagreements: int, withheld: bool = False) -> Counts:
    solved, optimal, certificates = (int(mask.sum()) for mask in verdicts)
    return Counts(len(verdicts.solved), solved, int(withheld), optimal, certificates, disagreements)


def _run_family(config: Config, name: str) -> list[Part]:
    family, parts = FAMILIES[name], []
    model = Parametrised.build(family, make(config, name, "units").data)
    layer = Layer(model.problem, model.parameters, [model.variable])
    for kind in (kind for kind in config.kinds if kinds.applies(kind, family)):
        planted = make(config, name, kind)
        batched = checks.by_layer(layer, model, planted.data)
        single = checks.by_solver(Solver(), family, planted.data, config.singly)
        differ = int((single.status != batched.status[: config.singly]).sum())
        for way, found, disagreements in ("Layer", batched, 0), ("Solver", single, differ):
            verdicts = checks.examine(family, model, planted, found)
            parts.append(Part(name, kind, way, _count(verdicts, disagreements)))
    return parts


def _run_computed(config: Config, kind: str) -> list[Part]:
    rng, parts = np.random.default_rng([config.seed, zlib.crc32(kind.encode())]), []
    for _ in range(config.singly):
        model = COMPUTED[kind](rng)
        statuses = set()
        for way in "Layer", "Solver":
            status, verdicts = checks.examine_computed(model, way)
            withheld = status == Status.NUMERICAL_ERROR and way in model.may_fail
            statuses |= set() if withheld else {status}
            counts = _count(verdicts, int(len(statuses) > 1), withheld)
            parts.append(Part("computed data", kind, way, counts))
    return parts


def run(config: Config, out: Path) -> dict[str, Counts]:
    """Solve CVXPY models with known answers, and count false claims."""
    for key, known in ("families", FAMILIES), ("kinds", KINDS):
        if not (names := getattr(config, key)) or not set(names) <= set(known):
            raise harness.ConfigError(f"key {key!r} takes some of {list(known)}, got {names}")
    if not set(config.computed) <= set(COMPUTED):
        raise harness.ConfigError(
            f"key 'computed' takes some of {list(COMPUTED)}, got {config.computed}"
        )
    if not 0 <= config.singly <= config.batch:
        raise harness.ConfigError(f"key 'singly' must be from 0 to batch, got {config.singly}")
    parts = [part for name in tqdm(config.families, "models") for part in _run_family(config, name)]
    for kind in tqdm(config.computed, "computed data"):
        parts += _run_computed(config, kind)

    labels = *config.kinds, *config.families, *config.computed, "computed data"
    groups = {
        label: [part.counts for part in parts if label in (part.family, part.kind, part.way, "all")]
        for label in (*labels, "Layer", "Solver", "all")
    }
    results = {
        label: Counts(*map(sum, zip(*group, strict=True)))
        for label, group in groups.items()
        if any(counts.problems for counts in group)
    }
    false = ["false optimal", "false infeasible or unbounded"]
    harness.report(
        out / "stress_cvxpy.md",
        ["models", "problems", "solved", "withheld", *false, "Solver differs from Layer"],
        [
            [label, problems, f"{solved / problems:.3%}", *faults]
            for label, (problems, solved, *faults) in results.items()
        ],
    )
    return results
