"""The manual's page on PyTorch runs, and so does the benchmark."""

import re

import jax
import pytest

from experiments import harness

from ..conftest import ROOT

pytestmark = pytest.mark.torch


def test_the_manual_runs(tmp_path, monkeypatch):
    """Its code is fenced as `py`, so that the test of the other pages needs no PyTorch."""
    monkeypatch.chdir(tmp_path)
    page = ROOT / "docs" / "pytorch.md"
    code = re.findall(r"^```py\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)
    names = {"__name__": __name__}
    exec(compile("\n".join(code), str(page), "exec"), names)
    assert names["C"].grad.any() and names["weights"].grad.any()


@pytest.mark.parametrize(
    "through, problems, task, peer",
    [
        ("torch.Layer", "policy-4", "gradient", "cvxpylayers/diffcp"),
        ("torch.Layer", "maxcut-4", "solve", "Clarabel"),
        ("torch.solve", "dense-4", "gradient", "diffcp"),
        ("torch.solve_lmi", "dense-4", "solve", "Clarabel"),
        ("torch.minimize", "quartic-2", "solve", "Clarabel"),
    ],
)
def test_the_benchmark_compares_equal_answers(through, problems, task, peer, tmp_path):
    pytest.importorskip("cvxpylayers")
    from experiments.benchmark.suite import Config, Group, Problems, run

    group = Group([Problems(problems, 2)], [through], [peer], [task])
    with jax.enable_x64(True):
        page = run(Config("page", 0, [group], rounds=1, turn_seconds=0.01), tmp_path)
    (row,) = harness.read_table(page.read_text(encoding="utf-8"))
    assert row["solved"] == "100.0%" and row["lead"].endswith(peer)
    assert task == "solve" or float(row["gradients differ by"]) < 1e-3
