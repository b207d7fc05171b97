"""The kinds of problem, and the count of their wrong and missing gradients."""

import zlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from tqdm import tqdm

from jaxnt import Status

from .. import harness
from ..generators.blocks import Cones
from ..stress import Shape, parse_cones, tiny_units_meant
from . import computed, conic, control, extremes, geometry, layers
from .cases import FLAGGED, WRONG, Arrays, Case, relative_error
from .conic import Units, planted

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
    "zero weight": extremes.zero_weight,
    "spectral norm": extremes.spectral_norm,
    "inverse": extremes.inverse,
    "long horizon": extremes.long_horizon,
    "unweighted graph": extremes.unweighted_graph,
}
# In float32, rows that are redundant up to their rounding count as redundant, and in float64 they
# do not. So these kinds are made otherwise there.
_BEFORE_ROUNDING = {
    "nearly dependent rows": partial(planted, rows=partial(conic.nearly_dependent_rows, decades=4)),
    "nearly degenerate": partial(planted, rows=partial(conic.nearly_degenerate_rows, decades=4)),
    "redundant and spread": partial(planted, least=1e-5, redundant=2, combines=False),
    "redundant rows": partial(planted, redundant=2, precision=np.float32),
}
# This kind has such rows, and keeps the reference of its data before rounding.
_KEEPS_REFERENCE = "redundant rows"


@dataclass(frozen=True)
class Config:
    seed: int
    batch: int  # problems of each kind and shape
    kinds: list[str]
    shapes: list[Shape]


class Verdicts(NamedTuple):
    """For each problem. Only one that has a derivative is unsolved, missing, wrong or flagged."""

    has_derivative: np.ndarray
    unsolved: np.ndarray
    missing: np.ndarray  # it was solved, and its gradient is NaN
    wrong: np.ndarray  # its gradient is finite, and wrong
    flagged: np.ndarray
    unbounded: np.ndarray  # it has no derivative, and what stands in for one is huge or NaN

    def counts(self) -> dict[str, int]:
        has_derivative, unsolved, missing, wrong, flagged, unbounded = self
        right = has_derivative & ~(unsolved | missing | wrong)
        columns = {
            "problems": has_derivative,
            "right": right,
            "not solved": unsolved,
            "NaN": missing,
            "wrong": wrong,
            "wrong and unflagged": wrong & ~flagged,
            "flagged needlessly": right & flagged,
            "left out": ~has_derivative,
            "of which huge or NaN": unbounded,
        }
        return {name: int(mask.sum()) for name, mask in columns.items()}

    def row(self) -> dict[str, int | str]:
        """The counts, with NaN as a share of the problems."""
        counts = self.counts()
        return {**counts, "NaN": f"{counts['NaN'] / max(counts['problems'], 1):.3%}"}


def judge(case: Case, status: np.ndarray, gradients: Arrays, residual: np.ndarray) -> Verdicts:
    largest = np.max([abs(part).reshape(len(part), -1).max(1) for part in gradients], 0)
    finite, unsolved = np.isfinite(largest), status != Status.OPTIMAL
    wrong = finite & ~(relative_error(gradients, case.reference) <= WRONG)
    unbounded = np.zeros_like(finite) if case.bound is None else ~(largest <= case.bound)
    exists = case.has_derivative
    return Verdicts(
        has_derivative=exists,
        unsolved=exists & unsolved,
        missing=exists & ~unsolved & ~finite,
        wrong=exists & wrong,
        flagged=exists & (residual > FLAGGED),
        unbounded=~exists & unbounded,
    )


def examine(case: Case) -> Verdicts:
    with tiny_units_meant():
        found, gradients = case.gradients()
        residual = case.way.residual(found, case.data, case.weights)
    return judge(case, np.asarray(found.status), gradients, np.asarray(residual))


def make(config: Config, kind: str, single: bool = False) -> list[Case]:
    """The problems of one kind, which do not depend on the other kinds that are run."""
    rng = np.random.default_rng([config.seed, zlib.crc32(kind.encode())])
    if kind in MODELS:
        cases = [MODELS[kind](rng, config.batch)]
    else:
        plant = (PLANTED | _BEFORE_ROUNDING if single else PLANTED)[kind]
        shapes = [(parse_cones(shape.cones), shape.constraints) for shape in config.shapes]
        cases = [plant(rng, config.batch, cones, m) for cones, m in shapes]
    if not single:
        return cases
    with tiny_units_meant():
        return [case.in_float32(keeps_reference=kind == _KEEPS_REFERENCE) for case in cases]


def _joined(verdicts: Iterable[Verdicts]) -> Verdicts:
    return Verdicts(*np.concatenate(list(verdicts), 1))


def run(config: Config, out: Path) -> dict[str, Verdicts]:
    """Differentiate hard problems in both precisions, and count the wrong gradients and the NaN."""
    known = [*PLANTED, *MODELS]
    if not config.kinds or not set(config.kinds) <= set(known):
        raise harness.ConfigError(f"key 'kinds' takes some of {known}, got {config.kinds}")
    if not config.shapes and set(config.kinds) & set(PLANTED):
        raise harness.ConfigError("key 'shapes' is empty, but planted kinds need a shape")
    runs = [(kind, single) for single in (False, True) for kind in config.kinds]
    results = {
        kind + " in float32" * single: _joined(map(examine, make(config, kind, single)))
        for kind, single in tqdm(runs, "gradients")
    }
    results["all"] = _joined(results.values())
    harness.report(
        out / "stress_gradients.md",
        ["kind", *results["all"].row()],
        [[kind, *verdicts.row().values()] for kind, verdicts in results.items()],
    )
    return results
