"""Many generated problems with known answers: no claim may be false, and few may fail."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.random import Generator
from tqdm import tqdm

import jaxnt
from jaxnt import Status

from . import harness
from .generators import blocks, computed
from .generators.blocks import Cones
from .generators.planted import KINDS, Planted

# The solver's default tolerance, and what the optimum and a certificate are held to.
TOLERANCE = 1e-8
OPTIMUM_TOLERANCE = 1e-6
# Problems that are adrift take every search of the fallback, so there are fewer of them.
_RARER = 10
_CONES = ("PSD", "Hermitian", "SecondOrder", "Nonnegative", "Free", "Exponential")

# Kinds that may add cones of their own, and whether they are well posed. Beside 1e16 the small rows
# are below the rounding of the rest, so a failure is fair there, but no false claim.
COMPUTED: dict[str, tuple[Callable[[Generator, Cones, int, int], tuple[Cones, Planted]], bool]] = {
    "rounding for zeros": (computed.rounded_zeros, True),
    "projected rows": (computed.projected_rows, True),
    "faint inequalities": (computed.faint_inequalities, True),
    "adrift": (computed.adrift, False),
    "adrift and infeasible": (partial(computed.adrift, consistent=False), False),
}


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


def examine_computed(kind: str, rng: Generator, cones: Cones, batch: int, m: int) -> Verdicts:
    """An optimum must also keep each row beside that row's own size."""
    cones, problem = COMPUTED[kind][0](rng, cones, batch, m)
    found = _solve(cones, problem)
    solved, false_optimal, false_certificate = examine(cones, problem, found, True)
    missed = computed.worst_row(cones, problem, found.X) > OPTIMUM_TOLERANCE
    missed &= found.status == Status.OPTIMAL
    return Verdicts(solved, false_optimal | missed, false_certificate)


@contextlib.contextmanager
def tiny_units_meant() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*probably rounding errors")
        yield


def _solve(cones: Cones, problem: Planted) -> Any:
    """The solution in NumPy's arrays, on which checks compile nothing."""
    with tiny_units_meant():
        return jax.device_get(jaxnt.solve(*problem.data(cones), cones))


def run(config: Config, out: Path) -> dict[str, Verdicts]:
    """Solve generated problems of every kind on every cone, and count false claims."""
    rng, kinds = np.random.default_rng(config.seed), KINDS | COMPUTED
    parts: dict[str, list[Verdicts]] = {kind: [] for kind in kinds}
    cases = [(parse_cones(s.cones), s.constraints, kind) for s in config.shapes for kind in kinds]
    for cones, m, kind in tqdm(cases, "stress"):
        if kind in COMPUTED:
            batch = config.batch if COMPUTED[kind][1] else -(-config.batch // _RARER)
            parts[kind].append(examine_computed(kind, rng, cones, batch, m))
            continue
        make, well_posed = KINDS[kind]
        problem = make(rng, cones, config.batch, m)
        parts[kind].append(examine(cones, problem, _solve(cones, problem), well_posed))

    results = {kind: Verdicts(*np.concatenate(found, 1)) for kind, found in parts.items()}
    posed = [verdicts for kind, verdicts in results.items() if kinds[kind][1]]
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
