"""The benchmark runs, and its peers solve the same problems. Nothing here depends on a time."""

import numpy as np
import pytest

from experiments import harness
from experiments.benchmarks import benchmark_cvxpy
from experiments.benchmarks.benchmark import plain, starts, suite
from experiments.benchmarks.benchmark.peers import PEERS
from experiments.benchmarks.benchmark.timing import ours
from experiments.generators.families import dimacs_error, symmetric

from ..problems import assert_close, dense

pytestmark = pytest.mark.thorough

for module in ("moreau", "cvxopt", "sdpap", "diffcp"):
    pytest.importorskip(module, reason="needs the extra `benchmarks`")


@pytest.mark.parametrize("name, form", [(n, form) for n in PEERS for form in PEERS[n].forms])
def test_peer_agrees_with_jaxnt(name, form, rng):
    data = dense()
    cotangent = (
        symmetric(rng.normal(size=data[0].shape)) if "gradient" in PEERS[name].tasks else None
    )
    found = PEERS[name].prepare(*data, form, cotangent)()
    expected = ours("jaxnt", data, cotangent).result
    assert dimacs_error(*data, *found.point).max() <= 1e-6
    assert_close(found.point, expected.point, 5e-3)
    if cotangent is not None:
        for theirs, own in zip(found.gradient, expected.gradient, strict=True):
            assert np.median(abs(theirs - own)) <= 1e-4


def test_plain_version_solves():
    data = dense(2)
    assert dimacs_error(*data, *plain.solve(*data, 100.0, 850)).max() <= 1e-7


@pytest.mark.slow
def test_small_configuration(tmp_path):
    config = harness.load(suite.Config, harness.CONFIGS / "small" / "benchmark.toml")
    page = suite.run(config, tmp_path)
    text = page.read_text(encoding="utf-8")
    assert all(f"| {name} |" in text for name in PEERS) and "Large batches" in text
    assert page.with_suffix(".png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_first_calls_are_all_measured():
    found = starts.measure(dense(), "")
    assert all(seconds > 0 for seconds in found.values())
    assert starts.section({"dense-4": found}, "").count("| dense-4 |") == 2


@pytest.mark.slow
def test_cvxpy_benchmark_compares_equal_answers(tmp_path):
    path = harness.CONFIGS / "small" / "benchmark_cvxpy.toml"
    benchmark_cvxpy.run(harness.load(benchmark_cvxpy.Config, path), tmp_path)
    table = (tmp_path / "benchmark_cvxpy.md").read_text(encoding="utf-8")
    assert "Moreau" in table and "fails" not in table and "answers differ" not in table
