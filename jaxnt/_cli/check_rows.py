"""The rows of `jaxnt check`: each solves and differentiates a batch, and checks that in NumPy."""

import contextlib
import functools
import importlib
import importlib.util
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from .._api import solve
from .._runtime import execution, execution_mode
from .._settings import DEFAULT_TOLERANCES
from .._status import Status
from . import families

_FAMILIES = ("dense-4", "dense-10", "rotation-10", "maxcut-20", "dense-32")
_BATCH_ON_CPU, _BATCH_ON_GPU = 256, 4096
# The gradients of this many problems are compared with central differences,
_COMPARED = 4
# which err by the step squared and by the solver's error over the step.
_STEP = 1e-5
# The manual calls a gradient wrong from this relative error.
_WRONG_GRADIENT = 1e-3


class Row(NamedTuple):
    problems: str  # a family, or "hard"
    dtype: str
    through: str = "JAX"  # or "jit", or "PyTorch"


class Measured(NamedTuple):
    batch: int
    compile_seconds: float  # what the first solve and the first gradient took beyond the second
    solve_seconds: float
    gradient_seconds: float
    error: float
    gradient_error: float
    faults: list[str]


class _Batch(NamedTuple):
    C: np.ndarray
    A: np.ndarray
    b: np.ndarray
    status: np.ndarray  # the one that is right


def rows() -> list[Row]:
    """Those that compile longest come last, in case time runs out."""
    both = ("float64", "float32")
    easy = [Row(name, dtype) for name in _FAMILIES for dtype in both]
    tensors = [Row("dense-4", "float32", "PyTorch")] if importlib.util.find_spec("torch") else []
    hard = [Row("hard", dtype) for dtype in both]
    return [*easy, *tensors, *hard, Row("dense-4", "float32", "jit")]


def _hard(rng: np.random.Generator, count: int) -> _Batch:
    """Max-cut, with problems for the fallback at the end: degenerate ones, and infeasible ones."""
    C, A, b = families.maxcut(rng, count, 20)
    # With this cost X = xxᵀ is optimal, but the ranks of X and S do not add up.
    x = rng.choice([-1.0, 1.0], (8, 20, 1))
    others = np.linalg.qr(np.concatenate([x, rng.normal(size=(8, 20, 19))], -1))[0][..., 2:]
    C[-8:] = others @ others.mT
    b[-2:, 0] = -1
    return _Batch(C, A, b, np.where(b[:, 0] < 0, Status.PRIMAL_INFEASIBLE, Status.OPTIMAL))


def _draw(rng: np.random.Generator, row: Row) -> _Batch:
    count = _BATCH_ON_CPU if jax.default_backend() == "cpu" else _BATCH_ON_GPU
    if row.problems == "hard":
        *data, status = _hard(rng, count)
    else:
        data = families.family(row.problems)(rng, count)
        status = np.full(count, Status.OPTIMAL)
    C, A, b = (x.astype(row.dtype) for x in data)
    return _Batch(C, A, b, status)


def _by_jax(batch: _Batch, weights: np.ndarray, jit: bool) -> list[Callable[[], Any]]:
    """A solve, and the gradient in C of ⟨weights, X⟩."""

    def answer(C: Any, b: Any) -> tuple[Any, ...]:
        found = solve(C, batch.A, b)
        return found.X, found.y, found.S, found.status

    gradient = jax.grad(lambda C, b: (answer(C, b)[0] * weights).sum())
    placed = jax.device_put((batch.C, batch.b))
    return [functools.partial(jax.jit(f) if jit else f, *placed) for f in (answer, gradient)]


def _by_torch(batch: _Batch, weights: np.ndarray) -> list[Callable[[], Any]]:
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


def _timed(function: Callable[[], Any]) -> tuple[Any, float, float]:
    """The result, the time of a second call, and by how much the first was longer."""
    start = time.perf_counter()
    jax.block_until_ready(function())
    middle = time.perf_counter()
    result = jax.block_until_ready(function())
    seconds = time.perf_counter() - middle
    return jax.device_get(result), seconds, max(middle - start - seconds, 0)


def _errors(batch: _Batch, X: np.ndarray, y: np.ndarray, S: np.ndarray) -> np.ndarray:
    """The worst DIMACS error of each problem, or the defect of its certificate."""
    C, A, b, X, y, S = (np.asarray(v, np.float64) for v in (*batch[:3], X, y, S))
    combined, matrix = np.tensordot(y, A, 1), (1, 2)
    primal, dual = (C * X).sum(matrix), (b * y).sum(1)
    b_size, C_size = 1 + abs(b).max(1), 1 + abs(C).max(matrix)
    errors = [
        np.linalg.norm(np.tensordot(X, A, (matrix, matrix)) - b, axis=1) / b_size,
        np.linalg.norm(combined + S - C, axis=matrix) / C_size,
        -np.linalg.eigvalsh(X)[:, 0] / b_size,
        -np.linalg.eigvalsh(S)[:, 0] / C_size,
        np.maximum(abs(primal - dual), abs((X * S).sum(matrix))) / (1 + abs(primal) + abs(dual)),
    ]
    defect = np.maximum(abs(dual - 1), np.linalg.eigvalsh(combined)[:, -1])
    return np.where(batch.status == Status.OPTIMAL, np.max(errors, 0), defect)


def _gradient_error(batch: _Batch, weights: np.ndarray, gradient: np.ndarray) -> float:
    """dX is self-adjoint in dC, so the gradient is the change of X as C moves along `weights`."""
    C, A, b = (x.astype(np.float64) for x in (batch.C[:_COMPARED], batch.A, batch.b[:_COMPARED]))
    step = _STEP * weights.astype(np.float64)
    with execution("numpy"):
        ahead, behind = np.asarray(solve(np.stack([C + step, C - step]), A, b).X)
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
    direction = families.symmetric(rng.normal(size=batch.C.shape[1:])) / batch.C.shape[1]
    weights = (direction * (batch.status == Status.OPTIMAL)[:, None, None]).astype(row.dtype)
    way = contextlib.nullcontext() if execution_mode() == "numpy" else execution("compiled")
    # float32 is tried as most of its users have it, with x64 off.
    with way, jax.enable_x64(row.dtype == "float64"):
        if row.through == "PyTorch":
            functions = _by_torch(batch, weights)
        else:
            functions = _by_jax(batch, weights, row.through == "jit")
        (answer, gradient), seconds, compiling = zip(*map(_timed, functions), strict=True)

    *point, status = answer
    error = float(_errors(batch, *point).max())
    gradient_error = _gradient_error(batch, weights[0], gradient)
    wrong = np.count_nonzero(status != batch.status)
    faults = {
        f"{wrong} statuses are wrong": wrong > 0,
        "an error is above tol": not error <= DEFAULT_TOLERANCES[np.dtype(row.dtype)],
        "a gradient is wrong": not gradient_error <= _WRONG_GRADIENT,
        "a gradient is not finite": not np.isfinite(gradient).all(),
    }
    found = [fault for fault, occurs in faults.items() if occurs]
    return Measured(
        len(status), sum(compiling), seconds[0], seconds[1], error, gradient_error, found
    )
