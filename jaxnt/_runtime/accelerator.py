"""A job on one accelerator, outside `jit`. Batches are padded, so that they share programs."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._common import logger
from .._linalg import take
from . import plan as plans
from .job import Job
from .programs import running_modes
from .tiles import flatten, rows, run_tiles


@functools.partial(jax.jit, static_argnums=0)
def _gather(job: Job, operands: list[Array], problems: Array) -> list[Array]:
    """These problems' operands. Only A is kept shared."""
    batch, owns, flat = job.batch(operands), job.batches(operands), flatten(job, operands)
    parts = [take(x, rows(problems, batch, own)) for x, own in zip(flat, owns, strict=True)]
    return [flat[0] if len(flat[0]) == 1 else parts[0], *parts[1:]]


@functools.partial(jax.jit, static_argnums=(0, 1))
def _program(job: Job, plan: plans.Plan, settings: Array, operands: list[Array]) -> list[Array]:
    logger.info("compiling %s, because it is on an accelerator", job.describe(operands))
    return run_tiles(job.with_settings(settings), plan, operands)


@functools.partial(jax.jit, static_argnums=0)
def _scatter(
    batch: tuple[int, ...], outputs: list[Array] | None, results: list[Array], problems: Array
) -> list[Array]:
    def placed(new: Array, old: Array | None = None) -> Array:
        flat = (math.prod(batch), *new.shape[1:])
        old = jnp.zeros(flat, new.dtype) if old is None else old.reshape(flat)
        return old.at[problems].set(new, mode="promise_in_bounds").reshape(batch + flat[1:])

    return list(map(placed, results) if outputs is None else map(placed, results, outputs))


def _fill(job: Job, operands: list[Array], outputs: Any, chosen: np.ndarray) -> list[Array]:
    """`outputs`, with the job's results for the problems whose flat numbers are `chosen`."""
    plan = plans.padded(job, job.constraint_count(operands), len(chosen))
    settings = np.array(job.setting_values(), float)
    for start in range(0, len(chosen), plan.tile):
        # The padding repeats the last problem, and so adds no iteration.
        problems = chosen[np.minimum(start + np.arange(plan.tile), len(chosen) - 1)]
        results = _program(
            job.without_settings(),
            plan,
            settings,
            _gather(job.without_settings(), operands, problems),
        )
        outputs = _scatter(job.batch(operands), outputs, results, problems)
    return outputs


def run_padded(job: Job, operands: Sequence[Any], device: Any) -> list[Array]:
    """The results for a batch that is not empty. `device` is None unless an input is committed."""
    with running_modes():
        placed = jax.device_put(list(operands), device)
        outputs = _fill(job, placed, None, np.arange(math.prod(job.batch(operands))))
        if job.rescue is None:
            return outputs
        left = np.flatnonzero(job.unfinished(job.name_results(outputs)))
        return _fill(job.rescue, placed, outputs, left) if len(left) else outputs
