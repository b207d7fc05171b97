"""Many generated problems with known answers: no claim may be false, and few may fail."""

import contextlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

import jaxnt
from jaxnt import Status

from .. import harness
from ..generators import blocks
from ..generators.blocks import Cones
from ..generators.planted import KINDS, Planted

# The solver's default tolerance, and what the optimum and a certificate are held to.
TOLERANCE = 1e-8
OPTIMUM_TOLERANCE = 1e-6
_CONES = ("PSD", "Hermitian", "SecondOrder", "Nonnegative", "Free", "Exponential")


@dataclass(frozen=True)
class Shape:
    cones: list[str]  # such as "PSD 4", or "Power 0.3 0.5" with an exponent for each row
    constraints: int


@dataclass(frozen=True)
class Config:
    seed: int
    batch: int  # problems of each kind and shape
    shapes: list[Shape]


class Verdicts(NamedTuple):
    solved: np.ndarray
    false_optimal: np.ndarray
    false_certificate: np.ndarray


def _parse_cone(name: str) -> jaxnt.Cone:
    kind, _, rest = name.partition(" ")
    with contextlib.suppress(ValueError):
        if kind == "Power":
            return jaxnt.Power([float(alpha) for alpha in rest.split()])
        if kind in _CONES:
            return getattr(jaxnt, kind)(int(rest))
    raise harness.ConfigError(
        f"key 'cones' takes one of {_CONES} and a size, or 'Power' and exponents between 0 and 1, "
        f"got {name!r}"
    )


def parse_cones(names: list[str]) -> list[jaxnt.Cone]:
    return [_parse_cone(name) for name in names]


def examine(cones: Cones, problem: Planted, found: Any, well_posed: bool) -> Verdicts:
    """Check each claim in NumPy, and against the planted answer."""
    data, status = problem.data(cones), np.asarray(found.status)
    sound = blocks.optimality_error(cones, *data, found) <= TOLERANCE
    if well_posed:
        miss = abs(np.asarray(found.primal_objective) - problem.optimum)
        sound &= miss <= OPTIMUM_TOLERANCE * problem.unit
    no_primal, no_dual = status == Status.PRIMAL_INFEASIBLE, status == Status.DUAL_INFEASIBLE
    proved = np.where(no_primal, *blocks.certificate_errors(cones, *data, found)) <= TOLERANCE
    right = status == problem.status
    return Verdicts(
        right,
        (status == Status.OPTIMAL) & ~(right & sound),
        (no_primal | no_dual) & ~(right & proved),
    )


def run(config: Config, out: Path) -> dict[str, Verdicts]:
    """Solve generated problems of every kind on every cone, and count false claims."""
    rng = np.random.default_rng(config.seed)
    parts: dict[str, list[Verdicts]] = {kind: [] for kind in KINDS}
    cases = [(parse_cones(s.cones), s.constraints, kind) for s in config.shapes for kind in KINDS]
    for cones, m, kind in tqdm(cases, "stress"):
        make, well_posed = KINDS[kind]
        problem = make(rng, cones, config.batch, m)
        found = jaxnt.solve(*problem.data(cones), cones)
        parts[kind].append(examine(cones, problem, found, well_posed))

    results = {kind: Verdicts(*np.concatenate(found, 1)) for kind, found in parts.items()}
    posed = [verdicts for kind, verdicts in results.items() if KINDS[kind][1]]
    results["all well-posed"] = Verdicts(*np.concatenate(posed, 1))
    harness.report(
        out / "stress.md",
        ["kind", "problems", "solved", "false OPTIMAL", "false certificates"],
        [
            [kind, len(solved), f"{solved.mean():.3%}", optimal.sum(), certificate.sum()]
            for kind, (solved, optimal, certificate) in results.items()
        ],
    )
    return results


if __name__ == "__main__":
    harness.main("stress", Config, run)
