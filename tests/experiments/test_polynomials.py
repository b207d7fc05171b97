"""The small configurations of the experiments on polynomials, with the solver on NumPy."""

import numpy as np
import pytest

import jaxnt
from experiments import harness, localisation
from experiments.generators import polynomials
from experiments.stress_poly import suite

pytestmark = pytest.mark.thorough


def small(module, name, out):
    with jaxnt.execution("numpy"):
        return module.run(
            harness.load(module.Config, harness.CONFIGS / "small" / f"{name}.toml"), out
        )


def test_no_claim_is_false(tmp_path):
    counts = small(suite, "stress_poly", tmp_path)
    assert {kind for kind, _ in counts} == set(polynomials.KINDS)
    assert not any(row["false certificates"] or row["false bounds"] for row in counts.values())
    for kind in ("sextic", "near_tie", "ring", "sphere", "rotation"):
        assert all(counts[kind, units]["certified"] == 4 for units in suite.UNITS)


def test_the_stress_run_would_see_a_false_claim(rng):
    case = polynomials.near_tie(rng, 3)
    with jaxnt.execution("numpy"):
        counts = suite.tally(case._replace(minimum=case.minimum - 1e-4), "plain", rng)
    assert counts["false certificates"] == counts["false bounds"] == 3


def test_training_through_the_global_minimum(tmp_path):
    scores = small(localisation, "localisation", tmp_path)
    (before, after), (_, local) = scores["global"], scores["local"]
    assert np.median(after.errors) < np.median(before.errors)
    assert np.mean(after.errors > 1) < np.mean(local.errors > 1)
