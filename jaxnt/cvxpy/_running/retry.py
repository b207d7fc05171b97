"""Solving a model again as it was written, where leaving out its noise gave no answer to it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._common import AnyArray, usual_promotion
from ..._common.unstable import known_value
from ..._linalg import backend
from ..._runtime import execution_mode, in_mode
from ..._status import Status, is_conclusive


class ModelAttempt(NamedTuple):
    """Every array has the batch axes first."""

    results: Any
    status: AnyArray
    retry: AnyArray | None  # which problems need solving as written; None if none ever can
    ambiguous: AnyArray  # the constraints that deserve a warning, as `among` gives them
    changed: AnyArray  # those that deserve one if the status as written is another


@jax.custom_batching.custom_vmap
def _anywhere(mask: AnyArray) -> AnyArray:
    """Over the axes of `vmap` too, under which a branch on each problem would run for all."""
    return mask.any()


_anywhere.def_vmap(lambda size, batched, mask: (_anywhere(mask), False))


def where_solved(mask: AnyArray, value: AnyArray, otherwise: AnyArray) -> AnyArray:
    """`where`, for a mask that has only the batch axes."""
    mask = mask.reshape(mask.shape + (1,) * (value.ndim - mask.ndim))
    return backend(mask, value, otherwise).where(mask, value, otherwise)


@usual_promotion()
def _merged(first: ModelAttempt, second: ModelAttempt) -> ModelAttempt:
    # The first status was checked on the model as written, unless it says unbounded.
    better = is_conclusive(second.status) | (first.status == Status.DUAL_INFEASIBLE)
    taken = first.retry & better
    results, status = jax.tree.map(functools.partial(where_solved, taken), second[:2], first[:2])
    decided = is_conclusive(first.status) & (status != first.status)
    ambiguous = first.ambiguous | (first.changed & decided[..., None])
    return first._replace(results=results, status=status, ambiguous=ambiguous)


def retried(first: ModelAttempt, as_written: Callable[[AnyArray], ModelAttempt]) -> ModelAttempt:
    """`as_written` solves the problems of a mask. Under `jit` it runs only if there are any."""
    if first.retry is None:
        return first

    def again() -> ModelAttempt:
        # It is seldom needed, so under `jit` too its solver is compiled only once that pays.
        with in_mode("counted" if execution_mode() == "auto" else execution_mode()):
            return _merged(first, as_written(first.retry))

    needed = known_value(first.retry)
    needed = known_value(_anywhere(first.retry)) if needed is None else needed.any()
    if needed is not None:
        return again() if np.asarray(needed) else first
    # Without a checkpoint, every gradient would fill the unused branch's residuals with zeros.
    return jax.lax.cond(_anywhere(first.retry), jax.checkpoint(again), lambda: first)
