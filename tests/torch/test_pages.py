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


def test_the_benchmark_compares_equal_answers(tmp_path):
    pytest.importorskip("cvxpylayers")
    from experiments import benchmark_torch

    path = harness.CONFIGS / "small" / "benchmark_torch.toml"
    with jax.enable_x64(True):
        benchmark_torch.run(harness.load(benchmark_torch.Config, path), tmp_path)
    table = (tmp_path / "benchmark_torch.md").read_text(encoding="utf-8")
    assert "max_cut" in table and "`solve`" in table and "answers differ" not in table
    small = (tmp_path / "benchmark_torch_small.md").read_text(encoding="utf-8")
    assert "jitted JAX" in small and "Moreau" in small and "answers differ" not in small
