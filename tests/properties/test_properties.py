"""A sample of the properties that `python -m experiments.stress_properties` tries at length.

Set SEED to draw other batches.
"""

import itertools
import os
import zlib

import numpy as np
import pytest

from experiments.generators import structured
from experiments.stress_properties import properties
from experiments.stress_properties.entries import ENTRIES

# The loss does not mask out the members that have no solution.


@pytest.fixture
def rng(request):
    return np.random.default_rng(
        [int(os.environ.get("SEED", 0)), zlib.crc32(request.node.name.encode())]
    )


def sample():
    """Each structure by each entry point, with few rows. By `solve`, also with many."""
    sharing = itertools.cycle([True, False])
    for structure, entry in itertools.product(structured.STRUCTURES, ENTRIES):
        yield pytest.param(
            structure, entry, 7, next(sharing), marks=[pytest.mark.thorough] * (entry != "solve")
        )
    for structure, (m, shared) in itertools.product(
        structured.STRUCTURES, [(33, True), (65, False)]
    ):
        yield pytest.param(structure, "solve", m, shared, marks=pytest.mark.thorough)


@pytest.mark.parametrize("structure, entry, m, shared", list(sample()))
def test_on_numpy(structure, entry, m, shared, rng):
    batch = structured.draw(rng, structure, m, 5, shared)
    assert not [fault for check in properties.ON_NUMPY for fault in check(rng, entry, batch)]


@pytest.mark.parametrize("entry", ENTRIES)
def test_many_hard_problems_with_one_entry_in_each_row(entry, rng):
    assert not properties.claims_hold(rng, entry, structured.draw(rng, "max-cut", 6, 100, True))


@pytest.mark.compiled
@pytest.mark.parametrize(
    "structure, entry, m, shared",
    [
        ("max-cut", "solve", 8, True),
        pytest.param("block-diagonal", "solve_lmi", 33, True, marks=pytest.mark.slow),
        pytest.param("theta", "Layer", 7, False, marks=pytest.mark.slow),
    ],
)
def test_compiled(structure, entry, m, shared, rng):
    assert not properties.compiled_agrees(rng, entry, structured.draw(rng, structure, m, 8, shared))


@pytest.mark.thorough
@pytest.mark.parametrize(
    "structure, entry, m, shared, dtype",
    [
        ("max-cut", "solve", 7, True, np.float64),
        ("theta", "Layer", 7, False, np.float32),
        ("block-diagonal", "solve_lmi", 33, True, np.float32),
    ],
)
def test_lowering_for_cuda(structure, entry, m, shared, dtype, rng):
    batch = structured.draw(rng, structure, m, 16, shared)
    assert not properties.lowers_for_cuda(rng, entry, batch, (dtype,))
