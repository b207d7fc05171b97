"""Every property, through every entry point, on batches of every structure."""

import itertools
import warnings
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import jax
import numpy as np
from numpy.random import Generator
from tqdm import tqdm

from .. import harness
from ..generators import structured
from ..generators.structured import STRUCTURES, Batch
from .entries import ENTRIES
from .properties import COMPILING, ON_NUMPY

# Below and at the least tile that has lanes, and with two hard problems at least.
_COUNTS = (3, 5, 8)


@dataclass(frozen=True)
class Config:
    seed: int
    draws: int  # batches for each structure and entry point, on NumPy
    compiled: int  # how many of all those are also compiled, and lowered for CUDA


def draw(rng: Generator, structure: str) -> Batch:
    m, count = (int(rng.choice(sizes)) for sizes in (structured.ROWS, _COUNTS))
    return structured.draw(rng, structure, m, count, shared=rng.random() < 0.5)


def run(config: Config, out: Path) -> list[str]:
    """Draw batches of many structures, and list each property that fails on one."""
    # Seven structures and three entry points, so taking both in turn meets every pair.
    pairs = zip(itertools.cycle(STRUCTURES), itertools.cycle(ENTRIES))
    cases = list(itertools.islice(pairs, config.draws * len(STRUCTURES) * len(ENTRIES)))
    tried, failed, faults = Counter[str](), Counter[str](), []
    for number, (structure, entry) in enumerate(tqdm(cases, "batches")):
        rng = np.random.default_rng([config.seed, number])
        batch = draw(rng, structure)
        for check in ON_NUMPY + COMPILING * (number < config.compiled):
            try:
                with warnings.catch_warnings(action="ignore", category=UserWarning):
                    found = check(rng, entry, batch)
            except Exception as error:
                found = [repr(error)]
            tried[check.__name__] += 1
            failed[check.__name__] += bool(found)
            faults += [f"batch {number}, {structure}, {entry}: {fault}" for fault in found]
        jax.clear_caches()
    rows = [[name.replace("_", " "), tried[name], failed[name]] for name in tried]
    harness.report(out / "stress_properties.md", ["property", "batches", "failed"], rows)
    print(*faults, sep="\n")
    return faults
