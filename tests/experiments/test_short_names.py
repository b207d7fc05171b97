"""`experiments.NAME` reaches a module in any folder, as an import and as a command."""

import importlib
import runpy
import sys

import pytest


@pytest.mark.parametrize(
    ("folder", "name"),
    [
        ("generators", "families"),
        ("demonstrations", "paper"),
        ("benchmarks", "benchmark.peers"),
        ("stress_runs", "stress"),
        ("stress_runs", "stress_gradients.suite"),
    ],
)
def test_both_names_import_one_module(folder, name):
    short = importlib.import_module(f"experiments.{name}")
    assert short is importlib.import_module(f"experiments.{folder}.{name}")


@pytest.mark.filterwarnings("ignore:.*found in sys.modules")
@pytest.mark.parametrize("name", ["quantum", "stress", "stress_gradients"])
def test_a_command_gets_its_arguments(name, monkeypatch, capsys):
    monkeypatch.delitem(sys.modules, f"experiments.{name}", raising=False)
    monkeypatch.setattr(sys, "argv", ["", "absent.toml"])
    with pytest.raises(SystemExit):
        runpy.run_module(f"experiments.{name}", run_name="__main__", alter_sys=True)
    assert f"python -m experiments.{name}: error: absent.toml" in capsys.readouterr().err


def test_an_unknown_name_is_not_found():
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("experiments.absent")
