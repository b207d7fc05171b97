"""`jaxnt check` reports each row, whatever becomes of the others."""

import numpy as np
import pytest

from jaxnt._cli import check, check_rows
from jaxnt._cli.check_rows import Measured, Row
from jaxnt._cli.command import main


def table(text):
    """The result of each row."""
    return [line.split(" | ")[-1].rstrip(" |") for line in text.splitlines() if line[:1] == "|"][2:]


@pytest.mark.slow
def test_the_command_passes(capsys):
    assert main(["check"]) == 0
    printed = capsys.readouterr().out
    assert set(table(printed)) == {"ok"} and len(table(printed)) >= 14
    assert "jaxlib " in printed and "Device: cpu" in printed


def unreliable(row):
    if row == Row("dense-4", "float32"):
        raise RuntimeError("a | b\nc")
    return Measured(2, 1, 1, 1, 0, 0, ["a gradient is wrong"] * (row.through == "jit"))


def test_an_error_stops_no_other_row(capsys, monkeypatch):
    monkeypatch.setattr(check_rows, "measure", unreliable)
    assert check.check() == 1
    results = table(capsys.readouterr().out)
    assert [result for result in results if result != "ok"] == [
        "FAILED: RuntimeError: a / b c",
        "FAILED: a gradient is wrong",
    ]
    assert len(results) == len(check_rows.rows())


def test_a_card_has_every_row_with_both_kinds_of_kernel(monkeypatch):
    plain = check_rows.rows()
    monkeypatch.setattr(check_rows, "takes_kernels", lambda platform: True)
    assert {row._replace(kernels=x) for row in plain for x in ("xla", "fused")} < {
        *check_rows.rows()
    }


@pytest.mark.parametrize(
    "row",
    [
        Row("dense-4", "float32"),
        Row("dense-4", "float64", "jit"),
        Row("cones", "float64"),
        pytest.param(Row("hard", "float64"), marks=pytest.mark.thorough),
        pytest.param(Row("dense-4", "float32", "PyTorch"), marks=pytest.mark.torch),
    ],
    ids=" ".join,
)
def test_a_row_passes(row, monkeypatch):
    if row.through == "PyTorch":
        pytest.importorskip("torch")
    monkeypatch.setattr(check_rows, "_BATCH_ON_CPU", 12)
    assert check_rows.measure(row).faults == []


def test_wrong_answers_and_gradients_are_seen(monkeypatch):
    def spoilt(*arguments):
        answer, gradient = by_jax(*arguments)
        X, y, S, status = answer()
        return lambda: (
            X * 1.001,
            y,
            S,
            status + np.eye(12, dtype=int)[3],
        ), lambda: gradient() * 1.01

    by_jax = check_rows._by_jax
    monkeypatch.setattr(check_rows, "_BATCH_ON_CPU", 12)
    monkeypatch.setattr(check_rows, "_by_jax", spoilt)
    assert check_rows.measure(Row("dense-4", "float64")).faults == [
        "1 statuses are wrong",
        "an error is above tol",
        "a gradient is wrong",
    ]
