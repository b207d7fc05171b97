"""A job as a loop over tiles, on one device."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._common import AnyArray, usual_promotion
from .._linalg import Kernels, materialise, on_jax, take, using
from . import plan as plans
from .gather import in_groups
from .job import Job
from .plan import Plan


def rows(problems: AnyArray, batch: tuple[int, ...], own: tuple[int, ...]) -> AnyArray:
    """Where flat problem numbers of `batch` lie in an operand whose batch axes are `own`."""
    if own == batch:
        return problems
    index, stride = problems * 0, 1
    for size, own_size in zip(reversed(batch), reversed(own), strict=True):
        if own_size > 1:
            index, stride = index + problems % size * stride, stride * size
        problems = problems // size
    return index


@contextlib.contextmanager
def own_modes() -> Iterator[None]:
    """Set aside the caller's JAX modes.

    The arithmetic is always float64: the Schur matrix's condition number grows as 1/μ², which
    float32 could follow for only three digits.
    """
    with jax.enable_x64(True), usual_promotion(), on_jax():
        yield


@own_modes()
def prepare_shared(prepare: Callable[..., Any], kernels: Kernels, A: Array, eps: Any) -> Any:
    return prepare(kernels, A.reshape(*A.shape[-2:], 1), eps)


def _blank(job: Job, operands: Sequence[Array], size: int) -> list[Array]:
    return [jnp.zeros((size, *result.shape), result.dtype) for result in job.results_for(operands)]


def flatten(job: Job, operands: Sequence[Array]) -> list[Array]:
    """The operands, each with one batch axis."""
    owns = zip(operands, job.batches(operands), strict=True)
    return [x.reshape(math.prod(own), *x.shape[len(own) :]) for x, own in owns]


def _tile_solver(
    job: Job, plan: Plan, operands: Sequence[Array], shared: Any
) -> Callable[[Array], list[Array]]:
    """The function from a tile's flat problem numbers to its results."""
    batch = job.batch(operands)
    owns = job.batches(operands)
    results = job.results_for(operands)
    flat = flatten(job, operands)
    all_A, *_ = flat
    if shared is None and len(all_A) == 1:
        with using(plan.forms):
            shared = prepare_shared(job.prepare, plan.kernels, all_A, job.eps)

    @using(plan.forms)
    def solve_tile(problems: Array) -> list[Array]:
        A, *others = (
            jnp.moveaxis(take(x, rows(problems, batch, own)), 0, -1)
            for x, own in zip(flat, owns, strict=True)
        )
        prepared = job.prepare(plan.kernels, A, job.eps) if shared is None else shared
        tile = jax.tree.leaves(job.run(prepared, job.name_operands([A, *materialise(others)])))
        return [
            jnp.moveaxis(new, -1, 0).astype(result.dtype)
            for new, result in zip(tile, results, strict=True)
        ]

    if not plan.forms.guided:
        return solve_tile
    # The condition always holds. Outside a conditional, XLA's CPU backend would split each
    # microsecond-long operation over threads, which makes it several times slower.
    return lambda problems: lax.cond(
        materialise(problems[0] >= 0),
        solve_tile,
        lambda _: _blank(job, operands, plan.tile),
        problems,
    )


@own_modes()
def run_tiles(
    job: Job, plan: Plan, operands: Sequence[Array], used: Array | None = None, shared: Any = None
) -> list[Array]:
    """The job's results. If `used` is given, only that many leading problems are worked on.

    `shared` is the result of `prepare_shared`, if the caller has it already.
    """
    batch = job.batch(operands)
    count = math.prod(batch)
    outputs = _blank(job, operands, -(-count // plan.tile) * plan.tile)
    if count:
        solve_tile = _tile_solver(job, plan, operands, shared)
        last = (count if used is None else used) - 1

        def run_tile(index: Array, outputs: list[Array]) -> list[Array]:
            # A short last tile repeats its last problem; the copies are dropped below.
            start = index * plan.tile
            tile = solve_tile(jnp.minimum(start + jnp.arange(plan.tile), last))
            return [
                lax.dynamic_update_slice_in_dim(out, new, start, 0, allow_negative_indices=False)
                for out, new in zip(outputs, tile, strict=True)
            ]

        outputs = lax.fori_loop(0, last // plan.tile + 1, run_tile, outputs)
    return [out[:count].reshape(batch + out.shape[1:]) for out in outputs]


@own_modes()
def redo_tiles(
    job: Job, plan: Plan, operands: Sequence[Array], results: Sequence[Array], chosen: Array
) -> list[Array]:
    """`results`, with the job's own where `chosen` holds. Those problems are gathered in tiles."""
    if not chosen.size:
        return list(results)

    def run_tile(problems: Array, outputs: list[Array]) -> list[Array]:
        # A shared A is prepared here too, since usually no tile is run.
        tile = _tile_solver(job, plan, operands, None)(problems)
        return [out.at[problems].set(new) for out, new in zip(outputs, tile, strict=True)]

    flat = [x.reshape(chosen.size, *x.shape[chosen.ndim :]) for x in results]
    flat = in_groups(jnp.ravel(chosen), plan.tile, run_tile, flat)
    return [new.reshape(x.shape) for new, x in zip(flat, results, strict=True)]


def plan_for(platform: str, job: Job, operands: Sequence[Array]) -> Plan:
    count = max(math.prod(job.batch(operands)), 1)
    return plans.choose(platform, job, job.constraint_count(operands), count)


def run_in_line(job: Job, platform: str, operands: Sequence[Array]) -> list[Array]:
    """The job and its fallbacks, with no help from the host."""
    results = run_tiles(job, plan_for(platform, job, operands), operands)
    return fall_back_in_line(job, platform, operands, results)


def fall_back_in_line(
    job: Job, platform: str, operands: Sequence[Array], results: list[Array]
) -> list[Array]:
    """The first pass's `results`, with the fallbacks' for the problems that it flagged."""
    while fallback := job.fallback:
        plan, pending = plan_for(platform, fallback, operands), results[-1] & job.referring != 0
        job, results = fallback, redo_tiles(fallback, plan, operands, results, pending)
    return results
