"""What must hold for any batch. Each function returns the faults that it finds, in words."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpy.random import Generator

import jaxnt
from jaxnt import Status

from ..generators import blocks, planted
from ..generators.structured import Batch
from .entries import ENTRIES, Found, Solve

# The solver's default tolerance. A layer promises it row by row, and not in the DIMACS norms.
_TOLERANCES = {"solve": 1e-8, "solve_lmi": 1e-8, "Layer": 1e-6}
# As in the other stress experiments, optima agree to a hundred tolerances, and gradients to 1e-3.
_VALUES, _SINGLE_VALUES, _GRADIENTS = 1e-6, 1e-3, 1e-3
# With no interior point, a miss of `tol` in the constraints moves the optimum by about its root.
_HARD_VALUES = 1e-3


def _faults(what: str, where: np.ndarray) -> list[str]:
    return [f"{what}: problems {np.flatnonzero(where).tolist()}"] if where.any() else []


def _solved(entry: str, batch: Batch) -> Found:
    with jaxnt.execution("numpy"):
        return jax.device_get(ENTRIES[entry](batch)(batch.c, batch.b))


def _differences(found: np.ndarray, expected: np.ndarray) -> np.ndarray:
    found, expected = (np.reshape(x, (len(x), -1)) for x in (found, expected))
    with np.errstate(invalid="ignore"):
        return abs(found - expected).max(1) / (1 + abs(expected).max(1))


def _disagreements(what: str, batch: Batch, found: Found, expected: Found) -> list[str]:
    """A hard problem has many solutions, so only its optimal value is compared."""
    both = (found.status == Status.OPTIMAL) & (expected.status == Status.OPTIMAL)
    values = _differences(found.objective, expected.objective)
    points = _differences(*(blocks.flatten(batch.cones, x.X) for x in (found, expected)))
    return [
        *_faults(f"{what}, the status", (found.status != expected.status) & ~batch.hard),
        *_faults(
            f"{what}, the value", both & (values > np.where(batch.hard, _HARD_VALUES, _VALUES))
        ),
        *_faults(f"{what}, X", both & ~batch.hard & (points > _VALUES)),
    ]


def claims_hold(rng: Generator, entry: str, batch: Batch) -> list[str]:
    """Each claim passes a check in NumPy on the data as given, and only hard problems fail."""
    found, cones, tolerance = _solved(entry, batch), batch.cones, _TOLERANCES[entry]
    status, data = (
        found.status,
        (blocks.unflatten(cones, batch.c), blocks.unflatten(cones, batch.a), batch.b),
    )
    optimal, no_point = status == Status.OPTIMAL, status == Status.PRIMAL_INFEASIBLE
    unbounded = status == Status.DUAL_INFEASIBLE
    errors = blocks.optimality_error(cones, *data, found)
    gain = np.where(no_point, np.vecdot(batch.b, found.y), 1)
    in_y, in_X = blocks.certificate_errors(
        cones, *data, found._replace(y=found.y / abs(gain)[:, None])
    )
    return [
        *_faults("a wrong status", (status != batch.status) & (no_point | unbounded | ~batch.hard)),
        *_faults("a false optimum", optimal & ~(errors <= tolerance)),
        *_faults("a false certificate", no_point & ~(in_y <= tolerance)),
        # A layer returns no ray.
        *_faults("a false ray", unbounded & ~(in_X <= tolerance) & (entry != "Layer")),
    ]


def members_agree(rng: Generator, entry: str, batch: Batch) -> list[str]:
    """A batch gives the statuses and values of its members solved alone."""
    alone = [_solved(entry, batch.member(i)) for i in range(len(batch.c))]
    joined = jax.tree.map(lambda *parts: np.concatenate(parts), *alone)
    return _disagreements("solved alone", batch, joined, _solved(entry, batch))


def units_do_not_matter(rng: Generator, entry: str, batch: Batch) -> list[str]:
    """Scaling the rows and the objective, and permuting the rows, changes no answer."""
    m = batch.b.shape[1]
    rows, order, cost = 10 ** rng.uniform(-3, 3, m), rng.permutation(m), 10 ** rng.uniform(-3, 3)
    a, b = (batch.a * rows[:, None])[..., order, :], (batch.b * rows)[:, order]
    found = _solved(entry, batch._replace(c=batch.c * cost, a=a, b=b))
    found = found._replace(objective=found.objective / cost)
    return _disagreements("in other units", batch, found, _solved(entry, batch))


def harmless_changes_cost_nothing(rng: Generator, entry: str, batch: Batch) -> list[str]:
    """Other units, or a tiny margin in the cost, add at most a third to the iterations."""
    rows, cost = 10 ** rng.uniform(-2, 2, batch.b.shape[1]), 10 ** rng.uniform(-2, 2)
    diagonals = [np.eye(x.size) if blocks.is_matrix(x) else np.zeros(x.shape) for x in batch.cones]
    changes = {
        "other units": batch._replace(
            c=batch.c * cost, a=batch.a * rows[:, None], b=batch.b * rows
        ),
        "a margin": batch._replace(c=batch.c + 1e-7 * blocks.flatten(batch.cones, diagonals)),
    }
    easy = ~batch.hard & (batch.status == Status.OPTIMAL)
    # One more iteration is within what rounding decides.
    most = 4 / 3 * _solved(entry, batch).iterations + 1
    return [
        fault
        for name, changed in changes.items()
        for fault in _faults(
            f"with {name}, the iterations", easy & (_solved(entry, changed).iterations > most)
        )
    ]


def _in_float32(entry: str, batch: Batch) -> tuple[Found, Found]:
    """The answers to the batch once it is rounded: in float32 with x64 off, and in float64."""
    c, a, b = (x.astype(np.float32) for x in batch[1:4])
    with jax.enable_x64(False):
        narrow = _solved(entry, batch._replace(c=c, a=a.astype(float), b=b))
    return narrow, _solved(
        entry, batch._replace(c=c.astype(float), a=a.astype(float), b=b.astype(float))
    )


def _losses(what: str, batch: Batch, narrow: Found, wide: Found) -> list[str]:
    optimal = wide.status == Status.OPTIMAL
    points = _differences(*(blocks.flatten(batch.cones, x.X) for x in (narrow, wide)))
    return [
        *_faults(f"{what}, only float64 is OPTIMAL", optimal & (narrow.status != Status.OPTIMAL)),
        *_faults(f"{what}, X", optimal & ~batch.hard & (points > _SINGLE_VALUES)),
    ]


def float32_is_only_a_format(rng: Generator, entry: str, batch: Batch) -> list[str]:
    """That holds for an objective whose terms cancel, too: a large Aᵀy is added, with bᵀy = 0."""
    y = planted.orthogonal(
        rng.normal(size=batch.b.shape)[:, None], batch.b + ~batch.b.any(1, keepdims=True)
    )
    batch = batch._replace(c=batch.c + 10 ** rng.uniform(0, 3) * np.vecmat(y[:, 0], batch.a))
    return _losses("with a cancelling objective", batch, *_in_float32(entry, batch))


def large_rows_hide_no_other(rng: Generator, entry: str, batch: Batch) -> list[str]:
    """Some rows are multiplied by 2²⁴. That is exact, and all constants are exact in float32."""
    rows = np.where(rng.random(batch.b.shape[1]) < 0.3, 2.0**24, 1)
    scaled = _in_float32(entry, batch._replace(a=batch.a * rows[:, None], b=batch.b * rows))
    _, plain = _in_float32(entry, batch)
    # Rounding can leave a hard problem with no feasible point, or with only huge ones.
    plain = plain._replace(status=np.where(batch.hard, Status.INACCURATE, plain.status))
    return [
        fault for found in scaled for fault in _losses("beside large rows", batch, found, plain)
    ]


def _with_gradient(rng: Generator, batch: Batch, solve: Solve) -> Callable[..., Any]:
    """The function from c and b to the gradient in c of a random linear loss, and the answer."""
    weights = blocks.gaussian(rng, batch.cones)

    def loss(c: Any, b: Any) -> tuple[Any, Found]:
        found = solve(c, b)
        pairs = zip(found.X, weights, strict=True)
        solved = found.status == Status.OPTIMAL
        # The batch axis is last in the transposes.
        return sum(((X * W.astype(X.dtype)).real.T * solved).sum() for X, W in pairs), found

    return jax.grad(loss, has_aux=True)


def compiled_agrees(rng: Generator, entry: str, batch: Batch) -> list[str]:
    """NumPy and the compiled solver give the same answers and gradients."""
    function = _with_gradient(rng, batch, ENTRIES[entry](batch))
    with jaxnt.execution("numpy"):
        expected_gradient, expected = jax.device_get(function(batch.c, batch.b))
    with jaxnt.execution("compiled"):
        gradient, found = jax.device_get(jax.jit(function)(batch.c, batch.b))
    wrong = ~batch.hard & (_differences(gradient, expected_gradient) > _GRADIENTS)
    return [
        *_disagreements("compiled", batch, found, expected),
        *_faults("compiled, the gradient", wrong | ~np.isfinite(gradient).all(1)),
    ]


def cuda_text(rng: Generator, entry: str, batch: Batch, dtype: type) -> str:
    """A solve and its gradient, with both fallbacks, as they are exported for CUDA."""
    function = _with_gradient(rng, batch, ENTRIES[entry](batch))
    flat = jax.jit(lambda c, b: jax.tree.leaves(function(c, b)))
    with jax.enable_x64(dtype is np.float64):
        export = jax.export.export(flat, platforms=["cuda"])
        return export(batch.c.astype(dtype), batch.b.astype(dtype)).mlir_module()


def lowers_for_cuda(
    rng: Generator, entry: str, batch: Batch, dtypes: tuple[type, ...] = (np.float32, np.float64)
) -> list[str]:
    """The export needs no host, and has the QR factorisations that only the fallback makes."""
    texts = {np.dtype(dtype): cuda_text(rng, entry, batch, dtype) for dtype in dtypes}
    return [
        f"the export in {dtype} is not self-contained"
        for dtype, text in texts.items()
        if "geqrf" not in text or "@lapack" in text or "_callback(" in text
    ]


Property = Callable[[Generator, str, Batch], list[str]]
ON_NUMPY: list[Property] = [
    claims_hold,
    members_agree,
    units_do_not_matter,
    harmless_changes_cost_nothing,
    float32_is_only_a_format,
    large_rows_hide_no_other,
]
COMPILING: list[Property] = [compiled_agrees, lowers_for_cuda]
