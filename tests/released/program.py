"""A user's program, written against the release 0ed1e08. It must never need a change.

`python tests/released/program.py FOLDER`, run on that release, wrote the files in `stored`.
"""

import inspect
import json
import pickle
import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import equinox as eqx
import jax
import numpy as np

import jaxnt
import jaxnt.cvxpy
from jaxnt.nn import SDPLayer

# The eigenvalues of C are 2 and 7.
C, A, b = np.array([[3.0, 2], [2, 6]]), np.eye(2)[None], np.array([2.0])


def signatures():
    """The parameters of everything public, with their kinds."""
    modules = jaxnt, jaxnt.nn, jaxnt.cvxpy
    things = {f"{m.__name__}.{name}": getattr(m, name) for m in modules for name in m.__all__}
    things = {name: x for name, x in things.items() if callable(x) and x is not jaxnt.Status}
    things = {name: x.__init__ if inspect.isclass(x) else x for name, x in things.items()}
    layer = jaxnt.cvxpy.Layer
    things |= {f.__qualname__: f for f in (layer.solve, layer.__call__, SDPLayer.__call__)}
    return {
        name: [f"{p.name} {p.kind.name}" for p in inspect.signature(function).parameters.values()]
        for name, function in sorted(things.items())
    }


def objects():
    X, W = cp.Variable((2, 2), PSD=True), cp.Parameter((2, 2), symmetric=True)
    model = cp.Problem(cp.Minimize(cp.trace(W @ X)), [cp.trace(X) == 2])
    kinds = jaxnt.PSD, jaxnt.Hermitian, jaxnt.SecondOrder, jaxnt.Nonnegative, jaxnt.Free
    return {
        "solution": jaxnt.solve(C, A, b, max_steps=12, history=True),
        "lmi": jaxnt.solve_lmi([1.0], -C, A),
        "layer solution": jaxnt.cvxpy.Layer(model, [W], [X]).solve(C),
        "solver": jaxnt.cvxpy.Solver(tol=1e-7),
        "layer": SDPLayer(C, A, b, jaxnt.PSD(2), learn="C", method=jaxnt.PredictorCorrector()),
        "cones": [kind(size) for size, kind in enumerate(kinds, 2)],
        "methods": [jaxnt.FullNT(0.25, theta=0.01), jaxnt.AdaptiveNT(zeta=50, scale=False)],
        "bases": [jaxnt.Cone, jaxnt.Method],
        "statuses": {status.name: status for status in jaxnt.Status},
    }


def store(folder):
    jax.config.update("jax_enable_x64", True)
    found = objects()
    lines = (f"{json.dumps(name)}: {json.dumps(row)}" for name, row in signatures().items())
    (folder / "signatures.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    (folder / "objects.pickle").write_bytes(pickle.dumps(found))
    eqx.tree_serialise_leaves(folder / "leaves.eqx", (found["layer"], found["lmi"]))
    jaxnt.write_sdpa(folder / "problem.dat-s", C, A, b)
    command = "-m", "jaxnt", "solve", "problem.dat-s", "--out", "solution.npz"
    subprocess.run([sys.executable, *command], cwd=folder, check=True)


if __name__ == "__main__":
    store(Path(sys.argv[1]))
