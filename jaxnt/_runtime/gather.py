"""Gathering the few problems of a batch that need more work, and telling the log of them."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._common import AnyArray, logger
from .job import Job

State = TypeVar("State")


def in_groups(
    pending: AnyArray, width: int, update: Callable[[AnyArray, State], State], state: State
) -> State:
    """`state`, after `update(numbers, state)` for all the pending problems, `width` at a time.

    `pending` is a flat mask, and may be traced. A short last group repeats its last problem, which
    adds no iteration.
    """
    if isinstance(pending, np.ndarray):
        numbers = np.flatnonzero(pending)
        for start in range(0, len(numbers), width):
            state = update(numbers[np.minimum(start + np.arange(width), len(numbers) - 1)], state)
        return state
    # Unlike `jnp.flatnonzero`, this has its types fixed even if it is lowered with x64 off.
    count, last = len(pending), pending.sum(dtype=np.int32) - 1
    everyone = jnp.arange(count, dtype=np.int32)
    places = jnp.where(pending, jnp.cumsum(pending, dtype=np.int32) - 1, count)
    traced = jnp.zeros_like(everyone).at[places].set(everyone, mode="drop")

    def one_group(at: tuple[AnyArray, State]) -> tuple[AnyArray, State]:
        start, state = at
        group = jnp.minimum(start + jnp.arange(width, dtype=np.int32), last)
        return start + width, update(traced[group], state)

    return lax.while_loop(lambda at: at[0] <= last, one_group, (jnp.zeros_like(last), state))[1]


def with_fallback(
    job: Job,
    results: Sequence[AnyArray],
    redo: Callable[[Sequence[AnyArray], Job, np.ndarray], Sequence[AnyArray]],
) -> Sequence[AnyArray]:
    """The known `results` of a first pass, with the fallback's for the problems that it flagged.

    `redo` takes the results so far, a fallback and a flat mask of problems, and gives new results.
    """
    flags = np.asarray(results[-1]).ravel()
    while (pending := flags & job.referring != 0).any() and (fallback := job.fallback):
        if not job.is_fallback:
            count, reasons = int(pending.sum()), _counts(job, flags)
            message = "%d of %d problems take the %s's fallback: %s"
            facts = {"job": job.noun, "problems": count, "reasons": reasons}
            logger.info(message, count, len(flags), job.noun, _listed(reasons), extra=facts)
        job, results = fallback, redo(results, fallback, pending)
        flags = np.asarray(results[-1]).ravel() * pending
        if remedies := _counts(job, flags):
            message = "the %s's fallback has used these remedies: %s"
            logger.info(message, job.noun, _listed(remedies), extra={"remedies": remedies})
    return results


def _counts(job: Job, flags: np.ndarray) -> dict[str, int]:
    counts = (int(np.count_nonzero(flags >> bit & 1)) for bit in range(len(job.flag_names)))
    return {name: count for name, count in zip(job.flag_names, counts, strict=True) if count}


def _listed(counts: dict[str, int]) -> str:
    return ", ".join(f"{name} ({count})" for name, count in counts.items())
