"""The benchmark runs, and its peers solve the same problems. Nothing here depends on a time."""

import dataclasses

import numpy as np
import pytest

import jaxnt
from experiments import harness
from experiments.benchmark import plain, suite
from experiments.benchmark.peers import PEERS
from experiments.benchmark.timing import ours, warm_way
from experiments.benchmark_first_answers import suite as first_answers
from experiments.benchmark_first_answers.tasks import TASKS
from experiments.benchmark_models import suite as models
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


def test_small_configuration(tmp_path):
    config = harness.load(suite.Config, harness.CONFIGS / "small" / "benchmark.toml")
    page = suite.run(config, tmp_path)
    text = page.read_text(encoding="utf-8")
    assert all(f"| {name} |" in text for name in PEERS) and "Large batches" in text
    assert "| JAX layer |" in text and "fails" not in text and "wrong" not in text
    assert page.with_suffix(".png").read_bytes().startswith(b"\x89PNG")


def test_warm_calls_are_compiled_unless_numpy_was_chosen():
    for chosen, expected in (("auto", "compiled"), ("compiled", "compiled"), ("numpy", "numpy")):
        with jaxnt.execution(chosen):
            assert warm_way() == expected


@pytest.mark.parametrize("task", TASKS)
def test_a_first_answer_is_measured(task, tmp_path):
    for package in TASKS[task].needs:
        pytest.importorskip(package)
    page = first_answers.run(first_answers.Config(0, 4, 1, [task]), tmp_path)
    _, title, seconds, _ = page.read_text(encoding="utf-8").splitlines()[-1].split("|")
    assert title.strip() == TASKS[task].title and float(seconds) >= 0


SMALL_MODELS = harness.load(models.Config, harness.CONFIGS / "small" / "benchmark_models.toml")


@pytest.mark.parametrize("case", SMALL_MODELS.models, ids=lambda case: case.model)
def test_a_model_has_its_peers_optimal_values(case, tmp_path):
    (found,) = models.run(dataclasses.replace(SMALL_MODELS, models=[case]), tmp_path)
    assert found.optimal == 1 and found.difference <= 1e-6
    assert all(found.differences(peer).max(initial=0) <= 1e-3 for peer in found.peers.values())
    assert (tmp_path / "models.md").read_text(encoding="utf-8").count(f"| {case.model} |") == 2
    assert found._replace(optima=found.optima + 1).lead(found.peers) == "answers differ"


@pytest.mark.parametrize(
    "change, key",
    [
        ({"models": [models.Case("sos-4", 1)]}, "model"),
        ({"models": [models.Case("pep-2", 0)]}, "batch"),
        ({"peers": ["diffcp"]}, "peers"),
    ],
)
def test_a_bad_setting_of_the_models_names_its_key(change, key, tmp_path):
    with pytest.raises(harness.ConfigError, match=f"'{key}'"):
        models.run(dataclasses.replace(SMALL_MODELS, **change), tmp_path)
