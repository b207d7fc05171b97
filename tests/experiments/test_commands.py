"""`python -m experiments.NAME` runs a module or a folder alike."""

import runpy
import sys

import pytest


@pytest.mark.filterwarnings("ignore:.*found in sys.modules")
@pytest.mark.parametrize("name", ["quantum", "stress", "stress_gradients"])
def test_a_command_gets_its_arguments(name, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["", "absent.toml"])
    with pytest.raises(SystemExit):
        runpy.run_module(f"experiments.{name}", run_name="__main__", alter_sys=True)
    assert f"python -m experiments.{name}: error: absent.toml" in capsys.readouterr().err
