"""The kinds of problem, and the count of their wrong and flagged gradients."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from tqdm import tqdm

from jaxnt import Status

from ... import harness
from ...generators.blocks import Cones
from ..stress import Shape, parse_cones, tiny_units_meant
from . import computed, conic, control, geometry, layers
from .cases import Case
from .conic import Units, planted

# A gradient is wrong above this relative error, and flagged above this `derivative_residual`.
WRONG, FLAGGED = 1e-3, 1e-6

# These are made on each shape of the configuration.
PLANTED: dict[str, Callable[[Generator, int, Cones, int], Case]] = {
    "every rank": planted,
    "spread to 1e-4": partial(planted, least=1e-4),
    "spread to 1e-5": partial(planted, least=1e-5),
    "spread to 1e-6": partial(planted, least=1e-6),
    "nearly dependent rows": partial(planted, rows=conic.nearly_dependent_rows),
    "nearly degenerate": partial(planted, rows=conic.nearly_degenerate_rows),
    "redundant rows": partial(planted, redundant=2),
    "redundant and spread": partial(planted, least=1e-5, redundant=2),
    "scaled C, b and rows": partial(planted, units=Units(sides=6, rows=6)),
    "mixed units": partial(planted, units=Units(variable=3)),
    "units and spread": partial(planted, least=1e-4, units=Units(3, 3, 1.5)),
    "smoothing": partial(planted, least=1e-2, units=Units(sides=3), smoothed=True),
}
# Each of these has a shape of its own.
MODELS: dict[str, Callable[[Generator, int], Case]] = {
    "quadratic LMI": conic.quadratic,
    "QP layer": layers.optnet,
    "H-infinity": control.h_infinity,
    "H-infinity objective": partial(control.h_infinity, objective=True),
    "LQR": control.regulator,
    "pose": geometry.pose,
    "essential matrix": geometry.essential_matrix,
    "diamond norm": layers.diamond_norm,
    "small gap": computed.small_gap,
    "faint inequality": computed.faint_inequality,
    "tiny weight": computed.tiny_weight,
}


@dataclass(frozen=True)
class Config:
    seed: int
    batch: int  # problems of each kind and shape
    kinds: list[str]
    shapes: list[Shape]


class Verdicts(NamedTuple):
    """For each problem. Only those that have a derivative are wrong or flagged."""

    has_derivative: np.ndarray
    unsolved: np.ndarray
    wrong: np.ndarray
    flagged: np.ndarray

    def counts(self) -> dict[str, int]:
        has_derivative, unsolved, wrong, flagged = self
        columns = {
            "problems": has_derivative,
            "right": has_derivative & ~wrong,
            "wrong and flagged": wrong & flagged,
            "of which not solved": unsolved,
            "wrong and unflagged": wrong & ~flagged,
            "flagged needlessly": flagged & ~wrong,
            "left out": ~has_derivative,
        }
        return {name: int(mask.sum()) for name, mask in columns.items()}


def judge(
    has_derivative: np.ndarray, status: np.ndarray, error: np.ndarray, residual: np.ndarray
) -> Verdicts:
    """An error of NaN is wrong. A residual of NaN is above no threshold, so it flags nothing."""
    unsolved = status != Status.OPTIMAL
    wrong, flagged = unsolved | ~(error <= WRONG), unsolved | (residual > FLAGGED)
    return Verdicts(has_derivative, *(has_derivative & mask for mask in (unsolved, wrong, flagged)))


def examine(case: Case) -> Verdicts:
    with tiny_units_meant():
        found, error = case.errors()
    residual = case.way.residual(found, case.data, case.weights)
    return judge(case.has_derivative, np.asarray(found.status), error, np.asarray(residual))


def make(config: Config, kind: str) -> list[Case]:
    """The problems of one kind, which do not depend on the other kinds that are run."""
    rng = np.random.default_rng([config.seed, zlib.crc32(kind.encode())])
    if kind in MODELS:
        return [MODELS[kind](rng, config.batch)]
    shapes = [(parse_cones(shape.cones), shape.constraints) for shape in config.shapes]
    return [PLANTED[kind](rng, config.batch, cones, m) for cones, m in shapes]


def run(config: Config, out: Path) -> dict[str, Verdicts]:
    """Differentiate hard problems, and count the gradients that are wrong, and those flagged."""
    known = [*PLANTED, *MODELS]
    if not config.kinds or not set(config.kinds) <= set(known):
        raise harness.ConfigError(f"key 'kinds' takes some of {known}, got {config.kinds}")
    if not config.shapes and set(config.kinds) & set(PLANTED):
        raise harness.ConfigError("key 'shapes' is empty, but planted kinds need a shape")
    results = {
        kind: Verdicts(*np.concatenate([examine(case) for case in make(config, kind)], 1))
        for kind in tqdm(config.kinds, "gradients")
    }
    results["all"] = Verdicts(*np.concatenate(list(results.values()), 1))
    harness.report(
        out / "stress_gradients.md",
        ["kind", *results["all"].counts()],
        [[kind, *verdicts.counts().values()] for kind, verdicts in results.items()],
    )
    return results
