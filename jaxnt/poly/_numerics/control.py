"""Loops and branches: Python's on NumPy's arrays, and JAX's on traced ones."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._common import AnyArray, backend, is_traced

State = TypeVar("State")

# Traced shapes are fixed, so the few problems that need more work are taken this many at a time.
_CHUNK = 32


def repeat(going: Callable[[State], Any], step: Callable[[State], State], state: State) -> State:
    if is_traced(state):
        return lax.while_loop(going, step, state)
    while going(state):
        state = step(state)
    return state


def select(mask: AnyArray, chosen: State, other: State) -> State:
    return jax.tree.map(lambda a, b: backend(mask, a, b).where(mask, a, b), chosen, other)


def _take(tree: Any, index: AnyArray) -> Any:
    def take(x: AnyArray) -> AnyArray:
        xp = backend(x, index)
        return xp.take(x, index if x.shape[-1] > 1 else 0 * index, axis=-1, mode="clip")

    return jax.tree.map(take, tree)


def redo(pending: AnyArray, function: Callable[..., State], inputs: Any, results: State) -> State:
    """`results`, with `function(*inputs)` for the problems that are pending."""
    if is_traced(pending, inputs, results):
        size = min(_CHUNK, len(pending))

        def step(state: tuple[AnyArray, State]) -> tuple[AnyArray, State]:
            left, results = state
            # `jnp.nonzero` picks its types as it is lowered, when x64 may be off again.
            place = jnp.where(left, jnp.cumsum(left) - 1, size)
            index = jnp.full(size, len(left)).at[place].set(jnp.arange(len(left)), mode="drop")
            # The spare places repeat a pending problem, so that they cost no more iterations.
            found = function(*_take(inputs, jnp.where(index < len(left), index, index[0])))
            return jax.tree.map(
                lambda old, new: old.at[..., index].set(new, mode="drop"),
                (left, results),
                (False, found),
            )

        return lax.while_loop(lambda state: state[0].any(), step, (pending, results))[1]
    if not pending.any():
        return results

    def put(old: np.ndarray, new: np.ndarray) -> np.ndarray:
        merged = np.array(np.broadcast_to(old, (*old.shape[:-1], len(pending))))
        merged[..., pending] = new
        return merged

    return jax.tree.map(put, results, function(*_take(inputs, np.flatnonzero(pending))))


def redo_at_once(
    pending: AnyArray, function: Callable[..., State], inputs: Any, results: State
) -> State:
    """As `redo`, for a function that calls the solver, which is best given a whole batch."""
    if not is_traced(pending, inputs, results):
        return redo(pending, function, inputs, results)
    return lax.cond(
        pending.any(), lambda: select(pending, function(*inputs), results), lambda: results
    )
