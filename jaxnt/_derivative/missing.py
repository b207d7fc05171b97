"""What stands in place of a derivative that was not computed: a NaN, or else a `SolveError`.

The solver's own rules give an unsolved problem zero tangents. `require_solved` adds a second path
from that problem's data to its results, which carries only whether anything is nonzero:

    tangents of the data ──► 0 or 1 ──► summed for each problem ──► 0 or NaN in its results

JAX transposes this path as it does any other, so a cotangent that is not zero gives a NaN gradient.
A zero stays zero, which is why a mask works. No arithmetic does that, since 0 · NaN is NaN, so the
two ends of the path are a primitive that JAX takes for linear.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from .._common import AnyArray, is_traced, own_transfers, readable_value, unstable, usual_promotion
from .._status import SolveError, Status, is_solved, which_problems

Tree = TypeVar("Tree")
_Entrywise = Callable[[AnyArray], AnyArray]
# Sees the cotangents of some arrays in the backward pass, with None for those that are unused.
Watch = Callable[[list[AnyArray | None]], None]


def _evaluate(*arrays: AnyArray, forward: _Entrywise, **_: Any) -> list[AnyArray]:
    with own_transfers(), usual_promotion():
        return list(map(forward, arrays))


def _on_present(arrays: Sequence[Any], **rules: Any) -> list[Any]:
    """The primitive's results, with symbolic zeros left as they are."""
    present = [x for x in arrays if not unstable.is_zero(x)]
    results = iter(_linear(*present, **rules) if present else ())
    return [x if unstable.is_zero(x) else next(results) for x in arrays]


def _transpose(
    cotangents: Sequence[Any],
    *_: Any,
    forward: _Entrywise,
    backward: _Entrywise,
    watch: Watch | None,
) -> list[Any]:
    if watch is not None:
        watch([None if unstable.is_zero(x) else x for x in cotangents])
    return _on_present(cotangents, forward=backward, backward=forward, watch=None)


_linear = unstable.define_primitive(
    "jaxnt_linear",
    evaluate=_evaluate,
    types=lambda *arrays, **rules: list(arrays),
    lower=unstable.lowering(_evaluate),
    vmap=lambda _, arrays, axes, **rules: (_linear(*arrays, **rules), axes),
    jvp=lambda arrays, moved, **rules: (_linear(*arrays, **rules), _on_present(moved, **rules)),
    transpose=_transpose,
)


def _unchanged(x: AnyArray) -> AnyArray:
    return x


def _is_nonzero(x: AnyArray) -> AnyArray:
    return (x != 0).astype(x.dtype)


def _is_used(cotangent: AnyArray) -> AnyArray:
    """A mask's zero times an infinite objective is NaN, so that too counts as masked."""
    return ((cotangent != 0) & ~jnp.isnan(cotangent)).astype(cotangent.dtype)


def _nan_if_nonzero(x: AnyArray) -> AnyArray:
    return jnp.where(x != 0, np.nan, 0).astype(x.dtype)


def watched(arrays: Sequence[AnyArray], watch: Watch) -> list[AnyArray]:
    """The same arrays. A backward pass shows their cotangents to `watch`."""
    return _linear(*arrays, forward=_unchanged, backward=_unchanged, watch=watch)


def _raise_if_used(status: np.ndarray, cotangents: list[AnyArray | None]) -> None:
    (counts,) = map(readable_value, cotangents)
    if counts is None or not counts.any():
        return
    used = counts != 0
    first = Status(status[used][0])
    raise SolveError(
        f"jaxnt: the loss depends on a problem that ended as {first.name}, and so has no "
        f"gradient.{which_problems(used)} Mask it out of the loss by its `status`, or mend it. "
        f"{first.message}",
        status,
    )


def require_converged(found: AnyArray, cotangents: Sequence[AnyArray], status: AnyArray) -> None:
    """Raise if values are known, and a problem's finite `cotangents` have given a NaN."""
    known = readable_value(found)
    if known is None or not np.isnan(known).any():
        return
    failed = np.isnan(known).any(-1)
    for cotangent in cotangents:
        failed = failed & np.isfinite(np.asarray(readable_value(cotangent))).all(-1)
    if failed.any():
        raise SolveError(
            "jaxnt: the loss depends on a problem that was solved, but whose derivative did not "
            f"converge.{which_problems(failed)} Pass `smoothing`, bring its data to sizes near 1, "
            "or mask it out of the loss where `derivative_residual` is infinite.",
            np.broadcast_to(np.asarray(readable_value(status)), failed.shape),
        )


def _anchor(
    data: Sequence[AnyArray], ranks: Sequence[int], failed: AnyArray, watch: Watch | None
) -> AnyArray:
    """A 1 for each problem that has `failed`, whose tangent counts the data's nonzero ones."""

    @jax.custom_jvp
    def anchor(data: Sequence[AnyArray], failed: AnyArray) -> AnyArray:
        return failed.astype(np.float32)

    @usual_promotion()
    def rule(primals: Any, tangents: Any) -> tuple[AnyArray, AnyArray]:
        one, count = anchor(*primals), 0
        for tangent, rank in zip(tangents[0], ranks, strict=True):
            if not isinstance(tangent, SymbolicZero):
                (moved,) = _linear(
                    tangent, forward=_is_nonzero, backward=_nan_if_nonzero, watch=None
                )
                count = count + moved.real.sum(tuple(range(-rank, 0))).astype(one.dtype)
        count = jnp.where(primals[1], count, jnp.zeros_like(one))
        return one, count if watch is None else watched([count], watch)[0]

    anchor.defjvp(rule, symbolic_zeros=True)
    return anchor(data, failed)


@jax.custom_jvp
def _guarded(results: list[AnyArray], anchor: AnyArray, failed: AnyArray) -> list[AnyArray]:
    return results


@functools.partial(_guarded.defjvp, symbolic_zeros=True)
@usual_promotion()
def _(primals: Any, tangents: Any) -> tuple[list[AnyArray], list[Any]]:
    (results, anchor, failed), (moved, count, _) = primals, tangents
    # This changes no value. It ties the gradient to the data, for a second derivative to fail too.
    count = jnp.zeros_like(anchor) if isinstance(count, SymbolicZero) else count * anchor

    def guard(result: AnyArray, tangent: Any) -> AnyArray:
        if isinstance(tangent, SymbolicZero):
            return jnp.zeros_like(result)
        own_axes = (..., *[None] * (tangent.ndim - failed.ndim))
        spread = count[own_axes].astype(tangent.dtype) + jnp.zeros_like(result)
        (missing,) = _linear(spread, forward=_nan_if_nonzero, backward=_is_used, watch=None)
        return jnp.where(failed[own_axes], missing, tangent)

    return _guarded(*primals), list(map(guard, results, moved))


def require_solved(
    results: Tree,
    status: AnyArray,
    data: Sequence[tuple[Any, int]],
    accept_inaccurate: bool = False,
) -> Tree:
    """The same results, whose derivative in `data` is missing for the problems that are unsolved.

    Each of the `data` comes with the number of its axes that are not batch axes.
    """
    traced = [(x, rank) for x, rank in data if is_traced(x)]
    known = readable_value(status) if traced else None
    if not traced or (known is not None and is_solved(known, accept_inaccurate).all()):
        return results
    watch = None if known is None else functools.partial(_raise_if_used, known)
    leaves, structure = jax.tree.flatten(results)
    places = [i for i, x in enumerate(leaves) if is_traced(x) and x.dtype.kind in "fc"]
    arrays, ranks = zip(*traced, strict=True)
    with own_transfers():
        failed = ~is_solved(status, accept_inaccurate)
        anchor = _anchor(arrays, ranks, failed, watch)
        guarded = _guarded([leaves[i] for i in places], anchor, failed)
    replaced = dict(zip(places, guarded, strict=True))
    return structure.unflatten(replaced.get(i, x) for i, x in enumerate(leaves))
