"""A job as a loop over tiles, on one device."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._linalg import settle, take
from .job import Job
from .plan import Plan


def rows(problems: Any, batch: tuple[int, ...], own: tuple[int, ...]) -> Any:
    """Where flat problem numbers of `batch` lie in an operand whose batch axes are `own`."""
    if own == batch:
        return problems
    index, stride = problems * 0, 1
    for size, own_size in zip(reversed(batch), reversed(own), strict=True):
        if own_size > 1:
            index, stride = index + problems % size * stride, stride * size
        problems = problems // size
    return index


def run_tiles(
    job: Job, plan: Plan, operands: Sequence[Array], used: Array | None = None
) -> list[Array]:
    """The job's results. If `used` is given, only that many leading problems are worked on.

    The arithmetic is float64 whatever the caller's mode: the Schur matrix's condition number
    grows as 1/μ², which float32 could follow for only three digits.
    """
    batch, results = job.batch(operands), job.results_for(operands)
    count = math.prod(batch)
    if count == 0:
        return [jnp.zeros(batch + result.shape, result.dtype) for result in results]

    with (
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        owns = job.batches(operands)
        flat = [
            x.reshape(math.prod(own), *x.shape[len(own) :])
            for x, own in zip(operands, owns, strict=True)
        ]
        shared = (
            job.prepare(plan.kernels, jnp.moveaxis(flat[0], 0, -1)) if len(flat[0]) == 1 else None
        )
        last = (count if used is None else used) - 1

        def blank(size: int) -> list[Array]:
            return [jnp.zeros((size, *result.shape), result.dtype) for result in results]

        def run_tile(index: Array, outputs: list[Array]) -> list[Array]:
            # A short last tile repeats its last problem; the copies are dropped below.
            problems = index * plan.tile + jnp.arange(plan.tile)
            sources = jnp.minimum(problems, last)
            A, *others = (
                jnp.moveaxis(take(x, rows(sources, batch, own)), 0, -1)
                for x, own in zip(flat, owns, strict=True)
            )

            def work() -> list[Array]:
                prepared = job.prepare(plan.kernels, A) if shared is None else shared
                tile = job.run(prepared, *settle(others))
                return [
                    jnp.moveaxis(new, -1, 0).astype(result.dtype)
                    for new, result in zip(tile, results, strict=True)
                ]

            # The condition always holds. Outside a conditional, XLA's CPU backend would split
            # each microsecond-long operation over threads, which makes it several times slower.
            tile = lax.cond(settle(index >= 0), work, lambda: blank(plan.tile))
            return [
                lax.dynamic_update_slice_in_dim(
                    out,
                    new,
                    problems[0],
                    0,
                    allow_negative_indices=False,
                )
                for out, new in zip(outputs, tile, strict=True)
            ]

        padded = -(-count // plan.tile) * plan.tile
        outputs = lax.fori_loop(0, last // plan.tile + 1, run_tile, blank(padded))
        return [out[:count].reshape(batch + out.shape[1:]) for out in outputs]
