"""A program that does one task, and prints the seconds that it took: TASK N SEED.

A task's imports and data come before its clock starts. It raises if a problem is not solved.
"""

import contextlib
import importlib
import io
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.random import Generator

import jaxnt
from jaxnt._cli.command import main as command

from ..fallbacks import counting
from ..generators import families, planted

# The problems of a gradient, a layer's call or a training step.
BATCH = 32
# About one degenerate problem in ten needs the fallback.
_CANDIDATES = 256


def _seconds(function: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def _solves(count: int) -> Callable[[Generator, int], float]:
    def task(rng: Generator, n: int) -> float:
        C, A, b = families.dense(rng, count, n)
        return _seconds(lambda: jaxnt.solve(C, A, b, throw=True))

    return task


def _gradient(rng: Generator, n: int) -> float:
    C, A, b = families.dense(rng, BATCH, n)
    gradient = jax.grad(lambda C: (jaxnt.solve(C, A, b, throw=True).X ** 2).sum())
    return _seconds(lambda: gradient(C))


def _max_cut(rng: Generator, n: int) -> tuple[Any, np.ndarray]:
    from ..generators.cvxpy_models import max_cut

    model = max_cut(n)
    return model, model.draw(rng, BATCH)[0]


def _cvxpy_solver(rng: Generator, n: int) -> float:
    from jaxnt.cvxpy import Solver

    model, weights = _max_cut(rng, n)
    model.parameters[0].value = weights[0]
    seconds = _seconds(lambda: model.problem.solve(solver=Solver()))
    if model.problem.status != "optimal":
        raise RuntimeError(f"the problem ended as {model.problem.status}")
    return seconds


def _jax_layer(rng: Generator, n: int) -> float:
    from jaxnt.cvxpy import Layer

    model, weights = _max_cut(rng, n)

    def first_gradient() -> Any:
        layer = Layer(*model[:3])
        return jax.grad(lambda W: (layer(W)[0] ** 2).sum())(weights)

    return _seconds(first_gradient)


def _torch_layer(rng: Generator, n: int) -> float:
    torch, ours = map(importlib.import_module, ("torch", "jaxnt.torch"))
    importlib.import_module("jaxnt.cvxpy")
    model, weights = _max_cut(rng, n)
    W = torch.tensor(weights, requires_grad=True)
    return _seconds(lambda: ours.Layer(*model[:3])(W)[0].square().sum().backward())


def _hard_problem(rng: Generator, n: int) -> float:
    """The first training step in which a problem needs the fallback."""
    C, A, b = families.dense(rng, BATCH, n)
    batch, cones = (C, np.repeat(A[None], BATCH, 0), b), [jaxnt.PSD(n)]
    step = jax.jit(jax.value_and_grad(lambda *data: (jaxnt.solve(*data).X ** 2).sum()))
    jax.block_until_ready(step(*batch))
    (C,), (A,), b = planted.degenerate(rng, cones, _CANDIDATES, n).data(cones)
    for candidate in zip(C, A, b, strict=True):
        for array, hard in zip(batch, candidate, strict=True):
            array[0] = hard
        with counting() as fallbacks:
            seconds = _seconds(lambda: step(*batch))
        if fallbacks.forward:
            return seconds
    raise RuntimeError("no problem needed the fallback")


def _file(rng: Generator, n: int) -> float:
    (C,), A, (b,) = families.dense(rng, 1, n)

    def solve() -> None:
        if code := command(["solve", str(path)]):
            raise RuntimeError(f"`jaxnt solve` ended with code {code}")

    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        jaxnt.write_sdpa(path := Path(folder, "problem.dat-s"), C, A, b)
        return _seconds(solve)


class Task(NamedTuple):
    title: str
    seconds: Callable[[Generator, int], float]
    needs: tuple[str, ...] = ()  # packages that may be missing


TASKS = {
    "one": Task("one problem", _solves(1)),
    "hundred": Task("a hundred problems", _solves(100)),
    "gradient": Task("a plain `jax.grad`", _gradient),
    "solver": Task("`problem.solve(solver=Solver())`", _cvxpy_solver, ("cvxpy",)),
    "layer": Task("building a CVXPY layer, and its first gradient", _jax_layer, ("cvxpy",)),
    "torch": Task("the same layer in PyTorch", _torch_layer, ("cvxpy", "torch")),
    "hard": Task("the first hard problem in a loop of jitted steps", _hard_problem),
    "file": Task("`jaxnt solve` on an SDPA file", _file),
}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    name, n, seed = sys.argv[1:]
    print(TASKS[name].seconds(np.random.default_rng(int(seed)), int(n)))
