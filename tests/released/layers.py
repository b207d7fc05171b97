"""Layers that use each feature of the bridge. It must never need a change.

`python tests/released/layers.py FOLDER`, run on the release 6e9c63b, wrote `layers.pickle.xz`
and `torch.pt.xz` in `stored`.
"""

import io
import lzma
import pickle
import sys
from pathlib import Path

import cvxpy as cp
import jax
import numpy as np

import jaxnt
from jaxnt.cvxpy import Layer

FULL_STEPS = {"method": jaxnt.AdaptiveNT()}


def simplex():
    """A projection, with a multiplier. Its squares have a second form, for full steps."""
    x, target = cp.Variable(3), cp.Parameter(3)
    total = cp.sum(x) == 1
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [total, x >= 0])
    values, right = [[0.9, 0.5, -1]], [[0.7, 0.3, 0], 0.4]
    return (problem, [target], [x, total.dual_variables[0]]), values, right


def fit():
    """CVXPY reads this one twice, since its squares vary."""
    x, M = cp.Variable(2), cp.Parameter((2, 2))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(M @ x - 2)), [x <= 1.5])
    return (problem, [M], [x]), [[[1, 0], [0, 4]]], [[1.5, 0.5]]


def quadratic():
    x, P = cp.Variable(2), cp.Parameter((2, 2), PSD=True)
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, P)), [cp.sum(x) == 1])
    return (problem, [P], [x]), [[[1, 0], [0, 3]]], [[0.75, 0.25]]


def geometric():
    x, area = cp.Variable(2, pos=True), cp.Parameter(pos=True)
    problem = cp.Problem(cp.Maximize(1 / cp.sum(x)), [cp.prod(x) >= area])
    return (problem, [area], [x], None, True), [9], [[3, 3]]


def pattern():
    """Its A has parameters, and is mostly zeros."""
    x, a = cp.Variable(4), cp.Parameter(4)
    problem = cp.Problem(cp.Maximize(cp.sum(x)), [cp.multiply(a, x) <= 1, x >= 0])
    return (problem, [a], [x]), [[1, 2, 4, 5]], [[1, 0.5, 0.25, 0.2]]


def hermitian():
    X, H = cp.Variable((2, 2), hermitian=True), cp.Parameter((2, 2), hermitian=True)
    problem = cp.Problem(cp.Minimize(cp.real(cp.trace(H @ X))), [X >> 0, cp.trace(X) == 1])
    return (problem, [H], [X]), [[[0, 1j], [-1j, 0]]], [[[0.5, -0.5j], [0.5j, 0.5]]]


def power():
    x, total = cp.Variable(3), cp.Parameter()
    rules = [cp.PowCone3D(x[0], x[1], x[2], 0.25), cp.norm(x[:2], 1) <= total, cp.norm(x) <= 9]
    return (cp.Problem(cp.Maximize(x[2]), rules), [total], [x]), [4], [[1, 3, 3**0.75]]


MODELS = simplex, fit, quadratic, geometric, pattern, hermitian, power


def values_of(model):
    return [1.0 * np.array(value) for value in model()[1]]


def layers():
    """For each model a layer that has been used, a cold solution and a warm one."""
    found = {}
    for model in MODELS:
        layer, values = Layer(*model()[0]), values_of(model)
        found[model.__name__] = layer, layer.solve(*values), layer.solve(*values, warm_start=True)
        if model in (simplex, fit):
            layer.solve(*values, solver_args=FULL_STEPS)
    found["options"] = Layer(*fit()[0], solver_args=FULL_STEPS | {"eps": 1e-9})
    return found


def torch_file():
    import torch

    import jaxnt.torch

    layer, file = jaxnt.torch.Layer(*simplex()[0]), io.BytesIO()
    solution = layer.solve(*map(torch.tensor, values_of(simplex)))
    torch.save((torch.nn.ModuleDict({"layer": layer}), solution), file)
    return file.getvalue()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, data in ("layers.pickle", pickle.dumps(layers())), ("torch.pt", torch_file()):
        (Path(sys.argv[1]) / f"{name}.xz").write_bytes(lzma.compress(data))
