"""The command line. Problems minimise Tr(CX) with Tr(X) = b, so the optimum is b·λ_min(C)."""

import io
import json
import logging
import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxnt
from jaxnt import Status
from jaxnt._cli import demo, files, slices
from jaxnt._cli.command import main
from jaxnt._runtime import modes

from ..conftest import ROOT

C, A = np.array([[3.0, 1.0], [1.0, 3.0]]), np.array([[[1.0, 0.0], [0.0, 1.0]]])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    jaxnt.write_sdpa("good.dat-s", C, A, [1])
    jaxnt.write_sdpa("infeasible.dat-s", C, A, [-1])
    np.savez("good.npz", C=C, A=A, b=[1.0])
    Path("bad.dat-s").write_text("1\n1\n2\n1\n1 1 1 3 1\n")


@pytest.fixture
def solve(capsys):
    def run(*arguments):
        code, printed = main(["solve", "--json", *arguments]), capsys.readouterr()
        records = [json.loads(x, parse_constant=pytest.fail) for x in printed.out.splitlines()]
        return code, records, printed.err

    return run


def python(*arguments, env=os.environ, **options):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
    env = {**env, "PYTHONPATH": str(ROOT)}
    return subprocess.run([sys.executable, *arguments], env=env, **options)


def test_each_format_has_its_own_sign(solve):
    code, (sdpa, npz), errors = solve("good.dat-s", "good.npz")
    assert (code, errors) == (0, "")
    assert list(sdpa) == ["file", "status", "objective", "error", "iterations", "seconds"]
    assert (sdpa["file"], sdpa["status"]) == ("good.dat-s", "optimal")
    assert (sdpa["objective"], npz["objective"]) == pytest.approx((-2, 2), 1e-7)
    assert sdpa["error"] <= 1e-8 and sdpa["iterations"] > 0 and sdpa["seconds"] > 0


def test_each_format_has_its_own_primal(solve):
    np.savez("infeasible.npz", C=C, A=A, b=[-1.0])
    code, (sdpa, npz), _ = solve("infeasible.dat-s", "infeasible.npz")
    assert (code, sdpa["status"], npz["status"]) == (1, "dual_infeasible", "primal_infeasible")
    assert sdpa["objective"] is npz["objective"] is None


def test_text_gives_results_and_advice(capsys):
    assert main(["solve", "good.dat-s", "infeasible.dat-s"]) == 1
    good, infeasible, advice = capsys.readouterr().out.splitlines()
    assert good.startswith("good.dat-s: optimal, objective -2")
    assert "dual_infeasible" in infeasible and Status.DUAL_INFEASIBLE.message in advice


def test_bad_files_lose_nothing_else(solve):
    code, records, errors = solve("bad.dat-s", "good.dat-s", "gone", ".", "good.npz", "--out=o.npz")
    assert code == 2 and [record["file"] for record in records] == ["good.dat-s", "good.npz"]
    assert "jaxnt: bad.dat-s, line 5: the column 3" in errors and "gone: No such file" in errors
    with np.load("o.npz") as saved:
        assert {name.split("/")[0] for name in saved} == {"1", "4"}
        assert saved["1/file"] == "good.dat-s" and saved["1/objective"] == records[0]["objective"]
        np.testing.assert_allclose(saved["4/X"], [[0.5, -0.5], [-0.5, 0.5]], atol=1e-7)


def test_a_long_batch_is_sliced_and_shows_progress(solve, rng, monkeypatch, capsys):
    costs, b = rng.normal(size=(257, 1, 2, 2)), np.array([[1.0], [2.0], [3.0]])
    costs += costs.mT
    costs[5, 0, 0, 0] = np.nan
    np.savez_compressed("batch.npz", C=costs, A=A, b=b)
    sizes = []

    def watched(C, *rest, **options):
        sizes.append(len(C))
        return jaxnt.solve(C, *rest, **options)

    monkeypatch.setattr(files, "solve", watched)
    monkeypatch.setattr(slices, "_BAR_DELAY_SECONDS", 0)
    code, records, errors = solve("batch.npz", "--out", "o.npz")
    assert code == 2 and "771/771" in errors and "3 of 771" in errors
    assert len(sizes) > 1 and min(sizes) >= 8 and sum(sizes) == len(records) == 771
    assert (records[15]["status"], records[15]["objective"]) == ("invalid_input", None)
    expected = np.linalg.eigvalsh(np.delete(costs, 5, 0))[..., 0] * b[:, 0]
    with np.load("o.npz") as saved:
        assert saved["X"].shape == (257, 3, 2, 2)
        np.testing.assert_allclose(np.delete(saved["objective"], 5, 0), expected, atol=1e-7)
    main(["solve", "batch.npz"])
    assert "768 optimal, 3 invalid_input" in (text := capsys.readouterr().out)
    assert "first at [5, 0]" in text


def test_an_empty_batch_prints_no_object(solve):
    np.savez("empty.npz", C=np.zeros((0, 2, 2)), A=A, b=[1.0])
    assert solve("empty.npz") == (0, [], "")


def test_single_precision_and_complex_data_keep_their_type(solve):
    cost = np.array([[3, 1j], [-1j, 3]], ">c8")
    np.savez("complex.npz", C=cost, A=A.astype(np.float32), b=[1])
    code, (record,), _ = solve("complex.npz", "--out", "o.npz")
    assert code == 0 and record["objective"] == pytest.approx(2, 1e-5)
    with np.load("o.npz") as saved:
        assert saved["X"].dtype == np.complex64


def test_options_reach_the_solver(solve, monkeypatch):
    seen = {}
    monkeypatch.setattr(files, "solve", lambda *data, **kw: seen.update(kw) or jaxnt.solve(*data))
    solve("good.npz", "--method", "FullNT", "--tol", "1e-3")
    assert seen == {"method": jaxnt.FullNT(), "tol": 1e-3}


class Trap:
    def __reduce__(self):
        return os.mkdir, ("unpickled",)


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"C": C, "A": A}, "missing array b"),
        ({"C": np.array([Trap()]), "A": A, "b": [1]}, "Pickled objects are never loaded"),
        ({"C": C, "A": A, "b": ["1"]}, "b must be an array of numbers"),
        ({"C": C, "A": A, "b": [1j]}, "b must be real"),
        ({"C": C, "A": A, "b": [1, 2]}, "A must have shape"),
        ({"C": np.ones((10**5, 1, 2, 2)), "A": A, "b": np.ones((10**5, 1))}, "too large"),
    ],
)
def test_bad_archives(arrays, cause, solve):
    np.savez("bad.npz", **arrays)
    code, records, errors = solve("bad.npz")
    assert (code, records) == (2, []) and errors.startswith("jaxnt: bad.npz: ") and cause in errors
    assert not os.path.exists("unpickled")


def test_damaged_and_boastful_archives(solve):
    Path("cut.npz").write_bytes(Path("good.npz").read_bytes()[:-40])
    header = io.BytesIO()
    claim = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    np.lib.format.write_array_header_1_0(header, claim)
    with zipfile.ZipFile("huge.npz", "w") as archive:
        for name in "CAb":
            archive.writestr(f"{name}.npy", header.getvalue())
    code, _, errors = solve("cut.npz", "huge.npz")
    assert code == 2 and re.search("cut.npz: .*damaged.*\n.*huge.npz: .*too large", errors)


@pytest.mark.parametrize(
    ("out", "cause"),
    [
        ("./good.npz", "overwrite the input"),
        ("link.npz", "overwrite the input"),
        ("good.dat-s", "must end in .npz"),
        ("nowhere/o.npz", "No such file"),
        ("folder.npz", "Not a regular file"),
    ],
)
def test_out_is_checked_before_solving(out, cause, solve):
    os.link("good.npz", "link.npz")
    os.mkdir("folder.npz")
    code, records, errors = solve("good.npz", "--out", out)
    assert (code, records) == (2, []) and cause in errors


def test_out_replaces_only_earlier_results(solve):
    Path("o.npz").touch()
    for inputs in ["good.npz", "good.dat-s"], ["infeasible.dat-s"], ["good.npz"]:
        assert solve(*inputs, "--out", "o.npz")[0] < 2
    with np.load("o.npz") as saved:
        assert saved["objective"] == pytest.approx(2)
    Path("annotated.npz").write_bytes(Path("o.npz").read_bytes())
    with zipfile.ZipFile("annotated.npz", "a") as archive:
        archive.writestr("notes.txt", "the first run")
    np.savez("data.npz", X=C, y=[1, 2])
    Path("text.npz").write_text("a thesis")
    for name in "good.npz", "annotated.npz", "data.npz", "text.npz":
        old = Path(name).read_bytes()
        code, records, errors = solve("--out", name, "good.dat-s")
        assert (code, records) == (2, []) and "no archive of earlier results" in errors
        assert Path(name).read_bytes() == old


@pytest.mark.parametrize("stage", ["jaxnt._cli.files.solve", "os.fsync"])
def test_an_interrupt_leaves_out_as_it_was(stage, solve, monkeypatch):
    def interrupt(*arguments, **options):
        raise KeyboardInterrupt

    solve("good.dat-s", "--out", "o.npz")
    old, before = Path("o.npz").read_bytes(), sorted(os.listdir())
    monkeypatch.setattr(stage, interrupt)
    code, _, errors = solve("good.npz", "--out", "o.npz")
    assert (code, errors) == (130, "jaxnt: interrupted\n")
    assert Path("o.npz").read_bytes() == old and sorted(os.listdir()) == before


@pytest.mark.parametrize("option", ["--tol=0", "--tol=nan", "--tol=1,5", "--method=simplex"])
def test_bad_options(option, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["solve", "good.npz", option])
    assert f"argument {option.split('=')[0]}" in capsys.readouterr().err


def test_version(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert re.fullmatch(r"jaxnt \d+\.\d+\S*\n", capsys.readouterr().out)


@pytest.mark.thorough
def test_a_closed_pipe_is_quiet_and_out_is_still_written():
    reader, writer = os.pipe()
    os.close(reader)
    done = python("-m", "jaxnt", "solve", "good.dat-s", "good.npz", "--out=o.npz", stdout=writer)
    os.close(writer)
    assert done.returncode == 141 and "Traceback" not in done.stderr and "Pipe" not in done.stderr
    with np.load("o.npz") as saved:
        assert saved["0/status"] == saved["1/status"] == Status.OPTIMAL


@pytest.mark.parametrize(
    ("home", "chosen", "expected"),
    [("cache", None, "cache/jaxnt"), ("cache", "mine", "mine"), ("good.npz", None, "None")],
)
def test_the_cache_folder(home, chosen, expected):
    env = {key: value for key, value in os.environ.items() if not key.startswith("JAX_")}
    env["XDG_CACHE_HOME"] = os.path.abspath(home)
    env |= {"JAX_COMPILATION_CACHE_DIR": chosen} if chosen else {}
    program = (
        "import jax, jaxnt._cli; jaxnt._cli.main(['solve', 'bad.dat-s']);"
        "print(jax.config.jax_enable_x64, jax.config.jax_compilation_cache_dir)"
    )
    x64, folder = python("-c", program, env=env).stdout.strip().split(maxsplit=1)
    assert x64 == "True" and folder.endswith(expected)


def test_a_small_file_compiles_nothing(solve, monkeypatch, caplog):
    monkeypatch.setenv("JAXNT_EXECUTION", "auto")
    modes.threshold_for.cache_clear()
    cones = [jaxnt.PSD(2), jaxnt.Nonnegative(3)]
    jaxnt.write_sdpa("blocks.dat-s", [C, [4, 5, 6]], [A, [[1, 1, 1]]], [1], cones)
    np.savez("batch.npz", C=C, A=A, b=np.arange(1.0, 8)[:, None])
    caplog.set_level(logging.INFO, "jaxnt")
    with jax.log_compiles():
        assert solve("blocks.dat-s", "batch.npz", "--out=o.npz")[0] == 0
    assert not caplog.records


def test_a_complex_file_is_solved(solve):
    """The matrix [[3, 3 + 4i], [3 − 4i, 3]] has the eigenvalues 3 ± 5."""
    entries = "0 1 1 1 -3+0j\n0 1 1 2 -3-4j\n0 1 2 2 -3+0j\n1 1 1 1 1+0j\n1 1 2 2 1+0j\n"
    Path("good.dat-c").write_text("1\n1\n2\n1\n" + entries)
    code, (record,), _ = solve("good.dat-c", "--out=o.npz")
    assert code == 0 and record["objective"] == pytest.approx(2, 1e-7)
    assert np.load("o.npz")["X"][0, 1] == pytest.approx(-0.3 - 0.4j, abs=1e-7)


@pytest.mark.parametrize("name", ["JAXNT_THREADS", "JAXNT_EXECUTION"])
def test_a_bad_environment_is_named(name, solve, monkeypatch):
    monkeypatch.setenv(name, "many")
    code, records, errors = solve("good.dat-s")
    assert (code, records) == (2, []) and errors.startswith(f"jaxnt: {name} must be")


@pytest.mark.parametrize(
    "way, said", [("numpy", "NumPy"), pytest.param("auto", "compiles", marks=pytest.mark.thorough)]
)
def test_demo(way, said, capsys, monkeypatch):
    graphs = 64 if way == "numpy" else demo._GRAPHS
    monkeypatch.setenv("JAXNT_EXECUTION", way)
    monkeypatch.setattr(demo, "_GRAPHS", graphs)
    assert main(["demo"]) == 0
    text = capsys.readouterr().out
    assert said in text
    assert f"{graphs:,} of {graphs:,}" in text and text.count("problems a second") == 2
    assert re.search(rf"device +.*{jax.default_backend()}", text)
    solve_error, gradient_error = map(float, re.findall(r"error +(\S+)", text))
    assert solve_error <= 1e-8 and gradient_error <= 1e-6
