"""The warning that a loss depends on a problem which was not solved, and so has no gradient.

Only the backward pass can tell, from a cotangent that is not zero. So results pass through an
identity whose transpose looks at its values. Under `jit` there are none, and nothing is said.
"""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._common import AnyArray, is_traced, own_transfers, staging, unstable, warn

Tree = TypeVar("Tree")

# Python forgets which warnings it has shown whenever any library touches the filters, as many do at
# every call. So this is the list of filters under which the warning was given.
_warned_under: Any = None


def notice_cotangent(cotangent: AnyArray, unsolved: AnyArray) -> None:
    """Warn, once, if it is not zero for a problem that is `unsolved`."""
    global _warned_under
    if _warned_under is warnings.filters or not getattr(cotangent, "is_fully_addressable", True):
        return
    with own_transfers():
        depends = np.asarray(cotangent)[np.asarray(unsolved)].any()
    if depends:
        warn(
            "The gradient is zero for problems that were not solved, although the loss depends on "
            "them. Look at their `status`, and mask them out of the loss. To differentiate those "
            "that are INACCURATE, pass accept_inaccurate=True."
        )
        _warned_under = warnings.filters


def watched(results: Tree, find_unsolved: Callable[[Tree], AnyArray]) -> Tree:
    """The same results. The function gives a mask, whose axes are their leading ones."""
    if not is_traced(results) or staging():
        return results
    with own_transfers():
        unsolved = find_unsolved(results)
        known = unstable.known_value(unsolved)
        if known is not None and not np.asarray(known.any()):
            return results

    def watch(x: AnyArray) -> AnyArray:
        moves = is_traced(x) and jnp.issubdtype(x.dtype, jnp.inexact)
        return _primitive(x, unsolved, backward=False)[0] if moves else x

    return jax.tree.map(watch, results)


def _evaluate(x: AnyArray, unsolved: AnyArray, *, backward: bool) -> list[AnyArray]:
    if backward:
        notice_cotangent(x, unsolved)
    return [x]


def _vmap(
    axis_data: Any, operands: Sequence[AnyArray], axes: Sequence[int | None], *, backward: bool
) -> tuple[list[AnyArray], list[int | None]]:
    if all(axis is None for axis in axes):
        return _primitive(*operands, backward=backward), [None]
    leading = (
        jnp.broadcast_to(x, (axis_data.size, *x.shape))
        if axis is None
        else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(operands, axes, strict=True)
    )
    return _primitive(*leading, backward=backward), [0]


def _jvp(operands: Sequence[AnyArray], tangents: Sequence[Any], *, backward: bool) -> Any:
    _, unsolved = operands
    return _primitive(*operands, backward=backward), _primitive(
        tangents[0], unsolved, backward=False
    )


def _transpose(cotangents: Sequence[Any], _: Any, unsolved: AnyArray, *, backward: bool) -> Any:
    (cotangent,) = cotangents
    if unstable.is_zero(cotangent):
        return [None, None]
    return [*_primitive(cotangent, unsolved, backward=True), None]


_primitive = unstable.define_primitive(
    "jaxnt_watch",
    evaluate=_evaluate,
    types=lambda x, unsolved, backward: [x],
    lower=unstable.lowering(lambda x, unsolved, backward: [x]),
    vmap=_vmap,
    jvp=_jvp,
    transpose=_transpose,
)
