"""What users stored with the first release still opens, and what they called still works."""

import json
import pickle
import shutil
from pathlib import Path

import cvxpy as cp
import equinox as eqx
import jax
import numpy as np
import pytest

import jaxnt
from jaxnt._cli.command import main

from ..problems import assert_close
from . import program
from .program import A, C, b

STORED = Path(__file__).parent / "stored"
X = np.array([[1.6, -0.8], [-0.8, 0.4]])


@pytest.fixture(scope="module", params=["stored", "made today"])
def objects(request):
    if request.param == "stored":
        return pickle.loads((STORED / "objects.pickle").read_bytes())
    return pickle.loads(pickle.dumps(program.objects()))


def test_arguments_keep_their_names_and_places():
    def positional(row):
        return [entry for entry in row if entry.endswith("POSITIONAL_OR_KEYWORD")]

    now = program.signatures()
    for name, old in json.loads((STORED / "signatures.json").read_text()).items():
        assert positional(now[name])[: len(positional(old))] == positional(old), name
        assert {entry.split()[0] for entry in old} <= {entry.split()[0] for entry in now[name]}


def test_results_are_whole(objects):
    solution, lmi, found = (objects[name] for name in ("solution", "lmi", "layer solution"))
    assert_close([solution.X, found.variables, lmi.x], [X, X, np.array([7])], 1e-8)
    assert solution.history.mu.shape == (12,)
    for result in (solution, lmi, found):
        assert "OPTIMAL" in repr(jax.tree.map(np.asarray, result))
    assert_close(jaxnt.solve(C, A, b, warm_start=solution).X, X, 1e-8)
    assert_close(jaxnt.solve_lmi([1.0], -C, A, warm_start=lmi).objective, 7, 1e-8)


def test_settings_are_whole(objects):
    kinds = "PSD(2)", "Hermitian(3)", "SecondOrder(4)", "Nonnegative(5)", "Free(6)"
    assert tuple(map(repr, objects["cones"])) == kinds
    methods = [jaxnt.FullNT(p=0.25, theta=0.01), jaxnt.AdaptiveNT(zeta=50, scale=False)]
    assert objects["methods"] == methods and objects["bases"] == [jaxnt.Cone, jaxnt.Method]
    assert all(status is jaxnt.Status[name] for name, status in objects["statuses"].items())


def test_layer_and_solver_still_solve(objects):
    assert_close(objects["layer"]().X, X, 1e-8)
    x = cp.Variable()
    assert cp.Problem(cp.Minimize(x), [x >= 3]).solve(objects["solver"]) == pytest.approx(3)


def test_equinox_leaves():
    like = jaxnt.nn.SDPLayer(0 * C, 5 * A, 0 * b, jaxnt.PSD(2), learn="C")
    lmi = jaxnt.solve_lmi([1.0], C, A)
    layer, lmi = eqx.tree_deserialise_leaves(STORED / "leaves.eqx", (like, lmi))
    assert_close([layer.C, layer.A, layer.b, lmi.objective], [C, A, b, 7], 1e-8)


def test_sdpa_file_and_archive(tmp_path, monkeypatch):
    assert_close(jaxnt.read_sdpa(STORED / "problem.dat-s")[:3], [C, A, b], 0)
    monkeypatch.chdir(tmp_path)
    shutil.copy(STORED / "problem.dat-s", tmp_path)
    assert main(["solve", "problem.dat-s", "--out", "solution.npz"]) == 0
    with np.load(STORED / "solution.npz") as old, np.load("solution.npz") as new:
        assert {name: old[name].dtype for name in old} == {name: new[name].dtype for name in old}
        for name in ("X", "y", "S", "objective", "status"):
            assert_close(new[name], old[name], 1e-8)
