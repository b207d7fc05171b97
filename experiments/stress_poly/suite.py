"""Each kind of problem in each choice of units, judged in its own units."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import jax
import numpy as np
from numpy.random import Generator
from tqdm import tqdm

from jaxnt import poly

from .. import harness
from ..generators.polynomials import KINDS, Case

UNITS = ("plain", "scaled", "moved")
COLUMNS = ("problems", "certified", "minimum found", "false certificates", "false bounds")
# Of a value beside max(1, |minimum|), and of a constraint.
_TOLERANCE = 1e-6
# Expanding a moved polynomial rounds its coefficients, by this share of its terms.
_ROUNDING = 8 * np.finfo(float).eps


@dataclass(frozen=True)
class Config:
    seed: int
    count: int  # of each kind in each choice of units
    kinds: list[str]


def tally(case: Case, units: str, rng: Generator) -> Counter[str]:
    """Solve the case for v = scale·(x + shift), with its objective multiplied by a gain."""
    count = len(case.minimum)
    scale, shift, gain = np.ones(case.n), np.zeros(case.n), np.ones(count)
    if units == "scaled":
        scale, gain = 10 ** rng.uniform(-3, 3, case.n), 10 ** rng.uniform(-8, 8, count)
    if units == "moved":
        shift = rng.choice([-1, 1], case.n) * rng.uniform(0.5, 1, case.n) * 1e6 ** (1 / case.degree)
    v = poly.variables(case.n)
    f, equalities, inequalities = case.write([v[i] / scale[i] - shift[i] for i in range(case.n)])
    found = poly.minimize(gain * f, equalities, inequalities, order=case.order)

    value, equalities, inequalities = case.write(list((np.asarray(found.x) / scale - shift).T))
    violation = np.max([0 * value, *map(abs, equalities), *(-g for g in inequalities)], 0)
    finite = np.nan_to_num(case.minimum, posinf=0, neginf=0)
    terms = jax.tree.map(abs, f)(abs(shift))
    slack = _TOLERANCE * np.maximum(1, abs(finite)) + _ROUNDING * terms
    right = (violation <= _TOLERANCE) & (value <= case.minimum + slack)
    certified, bound = np.asarray(found.certified), np.asarray(found.bound) / gain
    counts = count, certified, right, certified & ~right, ~(bound <= case.minimum + slack)
    return Counter({name: int(np.sum(x)) for name, x in zip(COLUMNS, counts, strict=True)})


def run(config: Config, out: Path) -> dict[tuple[str, str], Counter[str]]:
    """Minimise many polynomials whose minima are known, and count the false claims."""
    if unknown := [kind for kind in config.kinds if kind not in KINDS]:
        raise harness.ConfigError(f"unknown kind {unknown[0]!r}; the kinds are {', '.join(KINDS)}")
    rng, counts = np.random.default_rng(config.seed), {}
    for kind, units in tqdm([(k, u) for k in config.kinds for u in UNITS], "stress_poly"):
        counts[kind, units] = tally(KINDS[kind](rng, config.count), units, rng)
    total = sum(counts.values(), Counter())
    rows = [*counts.items(), (("all", "all"), total)]
    harness.report(
        out / "stress_poly.md",
        ["kind", "units", *COLUMNS],
        [[*key, *(row[name] for name in COLUMNS)] for key, row in rows],
    )
    return counts
