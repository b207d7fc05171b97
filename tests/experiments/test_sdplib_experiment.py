"""The SDPLIB experiment, on files made here."""

import dataclasses
import shutil
import sys

import numpy as np
import pytest

import jaxnt
from experiments import harness
from experiments import sdplib as experiment

C, A = np.array([[3.0, 1.0], [1.0, 3.0]]), np.eye(2)[None]


@pytest.fixture
def config(tmp_path, monkeypatch):
    monkeypatch.delenv("SDPLIB", raising=False)
    jaxnt.write_sdpa(tmp_path / "good.dat-s.gz", C, A, [1])
    jaxnt.write_sdpa(tmp_path / "infeasible.dat-s", C, A, [-1])
    (tmp_path / "broken.dat-s").write_text("1\n")
    small = harness.load(experiment.Config, harness.CONFIGS / "small" / "sdplib.toml")
    return dataclasses.replace(small, folder=str(tmp_path), problems=[])


def test_missing_peers_and_bad_files_are_reported(config, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setitem(sys.modules, "clarabel", None)
    found = experiment.run(config, tmp_path)
    good = found["good", "jaxnt"]
    assert good.status == "optimal" and good.error <= 1e-8
    assert good.objective == pytest.approx(-2, 1e-7)
    table = (tmp_path / "sdplib.md").read_text()
    for row in (
        "infeasible | jaxnt | dual infeasible",
        "broken | jaxnt | file refused",
        "good | csdp | not installed",
        "good | clarabel | not installed",
    ):
        assert row in table


@pytest.mark.parametrize("peer", experiment.PEERS)
@pytest.mark.thorough
def test_peers(peer, config, tmp_path, rng):
    if peer == "clarabel":
        pytest.importorskip(peer)
    elif not shutil.which(peer):
        pytest.skip("csdp is not installed")
    run, cost = experiment.PEERS[peer], rng.normal(size=(40, 40))
    cost += cost.T
    cones = [jaxnt.PSD(40), jaxnt.Nonnegative(2)]
    jaxnt.write_sdpa(tmp_path / "two", [cost, [1, 2]], [[np.eye(40)], [[1, 1]]], [1], cones)
    problem = jaxnt.read_sdpa(tmp_path / "two")
    found = run(problem, config.peer_seconds)
    assert found.status == "optimal" and found.error < 1e-6 and found.iterations > 0
    assert found.objective == pytest.approx(-np.linalg.eigvalsh(cost)[0], 1e-6)
    assert run(problem, 1e-6).status == "time limit"
    infeasible = jaxnt.read_sdpa(tmp_path / "infeasible.dat-s")
    assert run(infeasible, config.peer_seconds).status == "dual infeasible"


def test_the_environment_overrides_the_folder(config, monkeypatch):
    monkeypatch.setenv("SDPLIB", config.folder)
    full = harness.load(experiment.Config, harness.CONFIGS / "sdplib.toml")
    assert list(experiment.find_files(full)) == ["broken", "good", "infeasible"]


@pytest.mark.parametrize(
    "change", [{"folder": "nowhere"}, {"problems": ["gone"]}, {"peers": ["x"]}, {"peer_seconds": 0}]
)
def test_bad_settings_name_their_key(change, config, tmp_path):
    with pytest.raises(harness.ConfigError, match=f"key '{next(iter(change))}'"):
        experiment.run(dataclasses.replace(config, **change), tmp_path)
