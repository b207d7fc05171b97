"""A layer's call as one program, for when it is repeated outside `jit`."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from ..._api import smoothing_argument, stays_wide
from ..._common.unstable import known_value
from ..._runtime import Call, Moves, Repeats, may_repeat, typed
from .._solution import Restart

# Compiling the whole costs about as much as this many calls, with a gradient and without.
_PATIENCE, _PATIENCE_IF_PLAIN = 80, 200

# From values, `solver_args` and a restart, to results, whether the values must be seen, and
# which problems are not solved.
Work = Callable[[Sequence[Any], Mapping[str, Any], Restart | None], tuple[Any, Any, Any]]


def _whole(
    work: Work, options: dict[str, Any], _: Any, values: Any, smoothing: Any, restart: Any
) -> tuple[Any, Any, Any]:
    return work(
        values, options if smoothing is None else options | {"smoothing": smoothing}, restart
    )


def repeated_call(
    repeats: Repeats,
    work: Work,
    finish: Callable[[Any], Any],
    moves: Moves,
    arguments: tuple[Sequence[Any], Any, Restart | None],
) -> tuple[Call, bool] | None:
    """`finish` of the results of `work(*arguments)`, and whether it needs x64 turned on."""
    values, solver_args, restart = arguments
    if not (solver_args is None or isinstance(solver_args, Mapping)) or not may_repeat():
        return None
    options = dict(solver_args or {})
    smoothing = smoothing_argument(options.get("smoothing"), moves)
    wide = stays_wide(values, (smoothing, restart))
    if smoothing is False or wide is None:
        return None
    if smoothing is not None:
        del options["smoothing"]

    def accept(found: tuple[Any, Any, Any]) -> Any:
        results, doubtful, _ = found
        return None if np.asarray(known_value(doubtful)) else finish(results)

    key = work.__name__, typed(list(options.items()))
    traced = tuple(values), smoothing, restart
    patience = _PATIENCE if any(map(moves, jax.tree.leaves(traced))) else _PATIENCE_IF_PLAIN
    function = functools.partial(_whole, work, options)
    return Call(
        repeats, "a layer", key, function, traced, patience, lambda found: found[2], accept
    ), wide
