"""The rows of `jaxnt check`: each solves and differentiates a batch, and checks that in NumPy."""

import dataclasses
import functools
import importlib
import importlib.util
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from .._runtime import Fusion, execution, takes_kernels, with_fusion
from .._settings import DEFAULT_TOLERANCES
from .._status import Status
from .check_problems import Batch, draw
from .console import timed

_FAMILIES = ("dense-4", "dense-10", "rotation-10", "maxcut-20", "dense-32")
_BATCH_ON_CPU, _BATCH_ON_GPU = 256, 4096
# The gradients of this many problems are compared with central differences,
_COMPARED = 4
# which err by the step squared and by the solver's error over the step.
_STEP = 1e-5
# The manual calls a gradient wrong from this relative error.
_WRONG_GRADIENT = 1e-3


class Row(NamedTuple):
    problems: str  # a family, "cones" or "hard"
    dtype: str
    through: str = "JAX"  # or "jit", or "PyTorch"
    kernels: str = "xla"  # or "fused"


class Measured(NamedTuple):
    batch: int
    compile_seconds: float  # what the first solve and the first gradient took beyond the second
    solve_seconds: float
    gradient_seconds: float
    error: float
    gradient_error: float
    faults: list[str]


def rows() -> list[Row]:
    """The default kernels come first, since a fault in another can leave the card unusable."""
    both = ("float64", "float32")
    found = [Row(name, dtype) for name in _FAMILIES for dtype in both]
    if importlib.util.find_spec("torch"):
        # As in a user's program, this comes before JAX takes a GPU's memory.
        importlib.import_module("jaxnt.torch")
        found.append(Row("dense-4", "float32", "PyTorch"))
    found += [Row("cones", "float64"), *(Row("hard", dtype) for dtype in both)]
    found.append(Row("dense-4", "float32", "jit"))
    if not takes_kernels(jax.default_backend()):
        return found
    # The host's share of a jitted program, and problems that are fused only in pieces.
    more = [Row("hard", "float32", "jit"), Row("dense-48", "float64")]
    return found + [row._replace(kernels="fused") for row in found + more]


def _draw(rng: np.random.Generator, row: Row) -> Batch:
    count = _BATCH_ON_CPU if jax.default_backend() == "cpu" else _BATCH_ON_GPU
    batch = draw(rng, row.problems, count)
    C, A, b = (x.astype(row.dtype) for x in (batch.C, batch.A, batch.b))
    return dataclasses.replace(batch, C=C, A=A, b=b)


def _by_jax(batch: Batch, weights: np.ndarray, jit: bool) -> list[Callable[[], Any]]:
    """A solve, and the gradient in C of ⟨weights, X⟩."""
    gradient = jax.grad(lambda C, b: (batch.answer(C, b)[0] * weights).sum())
    placed = jax.device_put((batch.C, batch.b))
    return [functools.partial(jax.jit(f) if jit else f, *placed) for f in (batch.answer, gradient)]


def _by_torch(batch: Batch, weights: np.ndarray) -> list[Callable[[], Any]]:
    """As `_by_jax`. The tensors are slices that start at odd addresses."""
    torch, ours = map(importlib.import_module, ("torch", "jaxnt.torch"))
    device = "cuda" if torch.cuda.is_available() else "cpu"

    def sliced(x: np.ndarray) -> Any:
        return torch.tensor(np.insert(x.ravel(), 0, 0), device=device)[1:].view(x.shape)

    C, b, W = map(sliced, (batch.C, batch.b, np.broadcast_to(weights, batch.C.shape)))

    def answer() -> list[np.ndarray]:
        found = ours.solve(C, batch.A, b)
        return [x.numpy(force=True) for x in (found.X, found.y, found.S, found.status)]

    def gradient() -> np.ndarray:
        leaf = C.detach().requires_grad_()
        return torch.autograd.grad(ours.solve(leaf, batch.A, b).X, leaf, W)[0].numpy(force=True)

    return [answer, gradient]


def _gradient_error(batch: Batch, weights: np.ndarray, gradient: np.ndarray) -> float:
    """dX is self-adjoint in dC, so the gradient is the change of X as C moves along `weights`."""
    C, A, b = (x.astype(np.float64) for x in (batch.C[:_COMPARED], batch.A, batch.b[:_COMPARED]))
    step, wide = _STEP * weights.astype(np.float64), dataclasses.replace(batch, A=A)
    with execution("numpy"), jax.enable_x64(True):
        ahead, behind = np.asarray(wide.answer(np.stack([C + step, C - step]), b)[0])
    expected = (ahead - behind) / (2 * _STEP)
    miss, size = (
        np.linalg.norm(x, axis=(1, 2)) for x in (gradient[:_COMPARED] - expected, expected)
    )
    # At a vertex the gradient is zero, and the differences are rounding over the step.
    return float((miss / (size + _STEP)).max())


def measure(row: Row) -> Measured:
    rng = np.random.default_rng(0)
    batch = _draw(rng, row)
    # The loss leaves out the infeasible problems, as a user's should.
    direction = rng.normal(size=batch.C.shape[1:]) / batch.C.shape[1]
    weights = (direction * (batch.status == Status.OPTIMAL)[:, None, None]).astype(row.dtype)
    # float32 is tried as most of its users have it, with x64 off.
    with with_fusion(Fusion(row.kernels == "fused")), jax.enable_x64(row.dtype == "float64"):
        if row.through == "PyTorch":
            functions = _by_torch(batch, weights)
        else:
            functions = _by_jax(batch, weights, row.through == "jit")
        results, firsts, seconds = zip(*map(timed, functions), strict=True)
        (*point, status), gradient = jax.device_get(results)

    error = float(batch.errors(*point).max())
    gradient_error = _gradient_error(batch, weights[0], gradient)
    wrong = np.count_nonzero(status != batch.status)
    faults = {
        f"{wrong} statuses are wrong": wrong > 0,
        "an error is above tol": not error <= DEFAULT_TOLERANCES[np.dtype(row.dtype)],
        "a gradient is wrong": not gradient_error <= _WRONG_GRADIENT,
        "a gradient is not finite": not np.isfinite(gradient).all(),
    }
    found = [fault for fault, occurs in faults.items() if occurs]
    compiling = max(sum(firsts) - sum(seconds), 0)
    return Measured(len(status), compiling, seconds[0], seconds[1], error, gradient_error, found)
