"""The benchmark runs, and its peers solve the same problems. Nothing here depends on a time."""

import dataclasses

import numpy as np
import pytest

import jaxnt
from experiments import benchmark_chart, harness
from experiments.benchmark import cvxpy_peers, rows, suite
from experiments.benchmark.contest import Work
from experiments.benchmark.families import Family
from experiments.benchmark.native_peers import SOLVERS
from experiments.benchmark.suite import Config, Group, Problems
from experiments.generators import applications, families
from jaxnt._runtime import execution_mode
from jaxnt.cvxpy import Layer

from ..problems import assert_close

pytestmark = pytest.mark.thorough

for module in ("moreau", "cvxopt", "sdpap", "diffcp"):
    pytest.importorskip(module, reason="needs the extra `benchmarks`")

SMALL = harness.load(Config, harness.CONFIGS / "small" / "benchmark.toml")


def configured(problems="dense-3", through="solve", peer="Clarabel", batch=2, **group):
    groups = [
        Group([Problems(name, batch) for name in problems.split()], [through], [peer], **group)
    ]
    return dataclasses.replace(SMALL, groups=groups)


def table(config, folder, only=None):
    return harness.read_table(suite.run(config, folder, only).read_text(encoding="utf-8"))


@pytest.mark.parametrize("name", SOLVERS)
def test_each_form_of_a_peer_agrees_with_jaxnt(name, rng):
    task = SOLVERS[name].tasks[-1]
    contest = Family(Work("dense-4", 8, "solve", task, "cpu"), rng)
    expected = contest.ours()()
    for form in contest.peer(name).forms:
        found = form(8)()
        assert families.dimacs_error(contest.C, contest.A, contest.b, *found.answer).max() <= 1e-6
        assert_close(found.answer, expected.answer, 5e-3)
        if task == "gradient":
            for theirs, own in zip(found.gradient, expected.gradient, strict=True):
                assert np.median(abs(theirs - own)) <= 1e-4


@pytest.mark.parametrize("group", SMALL.groups, ids=lambda group: group.through[0])
def test_every_row_is_solved_as_its_peers_solve_it(group, tmp_path):
    found = table(dataclasses.replace(SMALL, groups=[group]), tmp_path)
    assert len(found) == len(list(group.works()))
    for row in found:
        assert row["solved"] == "100.0%" and "×" in row["lead"], row
        assert float(row["values differ by"]) <= (1e-6 if row["task"] == "solve" else 1e-4), row
        assert row["task"] == "solve" or float(row["gradients differ by"]) <= 1e-3, row
    assert all(any(f"{peer} " in row["peers, µs"] for row in found) for peer in group.peers)


def test_a_lead_needs_the_same_answers(tmp_path, monkeypatch):
    solve = jaxnt.solve
    monkeypatch.setattr(jaxnt, "solve", lambda C, A, b: solve(C, A, 1.01 * b))
    (row,) = table(configured(), tmp_path)
    assert row["lead"] == "answers differ" and row["solved"] == "0.0%"


def test_a_peer_or_a_row_that_fails_does_not_end_the_run(tmp_path, monkeypatch):
    def fail(*_):
        raise RuntimeError("no | luck")

    monkeypatch.setitem(cvxpy_peers.SOLVERS, "Clarabel", fail)
    (row,) = table(configured("maxcut-3", "Layer"), tmp_path)
    assert row["peers, µs"] == "Clarabel fails" and row["solved"] == "100.0%"
    monkeypatch.setattr(jaxnt, "solve", fail)
    found = table(configured("dense-2 dense-3"), tmp_path)
    assert [row["µs a problem"] for row in found] == ["fails (RuntimeError: no / luck)"] * 2


def test_chosen_rows_take_their_places_among_the_others(tmp_path):
    config = configured("dense-2 maxcut-3 dense-3")
    (first,) = table(config, tmp_path, ["maxcut-3"])
    before, kept, after = table(config, tmp_path, ["dense-*"])
    assert (before["problems"], kept, after["problems"]) == ("dense-2", first, "dense-3")
    # Another peer's version is in the page's description, so its rows do not mix with these.
    assert len(table(configured("dense-2 dense-3", peer="SCS"), tmp_path, ["dense-2"])) == 1
    with pytest.raises(harness.ConfigError, match="no row matches"):
        suite.run(config, tmp_path, ["theta-*"])


@pytest.mark.parametrize("through, task", [("solve", "solve"), ("jit Layer", "gradient")])
def test_a_first_answer_is_measured(through, task, tmp_path):
    peer = "Clarabel" if task == "solve" else "cvxpylayers/diffcp"
    config = dataclasses.replace(
        configured("maxcut-3", through, peer, tasks=[task]), first_answers=True
    )
    (row,) = table(config, tmp_path)
    assert row["solved"] == "100.0%" and row["lead"].endswith(peer)


def test_a_long_run_is_compiled_unless_numpy_was_chosen():
    for chosen, expected in (("auto", "compiled"), ("compiled", "compiled"), ("numpy", "numpy")):
        with jaxnt.execution(chosen), rows._in_a_long_run("cpu"):
            assert execution_mode() == expected


def test_the_chart_has_each_solve_of_its_pages(tmp_path):
    config = configured("dense-2 theta-4", peer="Moreau", tasks=["solve", "gradient"])
    solves, page = table(config, tmp_path)[::2], str(tmp_path / "small.md")
    drawn = [f"{lead:.3g}× {peer}" for lead, peer in benchmark_chart.leads(page).values()]
    assert drawn == [row["lead"] for row in solves]
    benchmark_chart.run(benchmark_chart.Config(page, page), tmp_path)
    assert (tmp_path / "leads.png").read_bytes().startswith(b"\x89PNG")


def test_the_lovasz_number_of_a_pentagon():
    cycle = np.roll(np.eye(5), 1, 0)
    found = Layer(*applications.theta(5)[:3]).solve(np.ones((5, 5)), cycle + cycle.T)
    assert abs(found.objective - 5**0.5) < 1e-7


@pytest.mark.parametrize(
    "path", sorted(harness.CONFIGS.glob("benchmark*.toml")), ids=lambda x: x.stem
)
def test_every_configuration_is_valid(path):
    if path.stem == "benchmark_chart":
        pages = dataclasses.astuple(harness.load(benchmark_chart.Config, path))
        assert all((harness.CONFIGS.parent / page).exists() for page in pages)
    else:
        suite.check(harness.load(Config, path))


@pytest.mark.parametrize(
    "change, key",
    [
        ({"problems": "sos-4", "through": "Layer"}, "problems"),
        ({"problems": "pep-2"}, "problems"),
        ({"batch": 0}, "batch"),
        ({"peer": "Mosek"}, "peers"),
        ({"through": "jit command"}, "through"),
        ({"through": "command", "tasks": ["gradient"]}, "tasks"),
        ({"devices": ["gpu"]}, "devices"),
    ],
)
def test_a_bad_setting_names_its_key(change, key, tmp_path):
    with pytest.raises(harness.ConfigError, match=f"'{key}'"):
        suite.run(configured(**change), tmp_path)
