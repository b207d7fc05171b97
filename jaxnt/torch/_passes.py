"""A JAX function's forward and backward pass: jitted, or one operation at a time."""

import functools
from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._common import AnyArray
from ._memory import in_jax

# The fields of a result that tell how the solve went or where to start another.
_CONSTANT_FIELDS = {"error", "gap", "primal_residual", "dual_residual", "history", "restart"}

# From the gradients of the differentiable results, with None for an unused one, to the wanted ones.
Pullback = Callable[[Sequence[AnyArray | None]], list[AnyArray]]


@functools.lru_cache(256)
def _gradient_fields(structure: Any) -> tuple[bool, ...]:
    paths = jax.tree.leaves_with_path(structure.unflatten(range(structure.num_leaves)))
    return tuple(_CONSTANT_FIELDS.isdisjoint(getattr(k, "name", "") for k in p) for p, _ in paths)


def differentiable(leaves: Sequence[AnyArray], structure: Any) -> list[bool]:
    """For each leaf of some results."""
    pairs = zip(leaves, _gradient_fields(structure), strict=True)
    return [field and leaf.dtype.kind in "fc" for leaf, field in pairs]


def _conjugated(arrays: Sequence[AnyArray]) -> list[AnyArray]:
    """PyTorch's complex gradients are the conjugates of JAX's."""
    return [x.conj() if x.dtype.kind == "c" else x for x in arrays]


def _forward(
    function: Callable[..., Any], wanted: Sequence[bool], *arrays: AnyArray
) -> tuple[Any, Any]:
    """The results, and a pytree with all that `_backward` needs."""

    def of_wanted(*moved: AnyArray) -> tuple[list[AnyArray], Any]:
        rest, pairs = iter(moved), zip(arrays, wanted, strict=True)
        results = function(*(next(rest) if own else x for x, own in pairs))
        leaves, structure = jax.tree.flatten(results)
        return list(compress(leaves, differentiable(leaves, structure))), results

    _, pullback, results = jax.vjp(of_wanted, *in_jax(compress(arrays, wanted)), has_aux=True)
    return results, pullback


def _backward(types: Sequence[Any], pullback: Any, given: Sequence[Any]) -> list[AnyArray]:
    pairs = zip(given, types, strict=True)
    full = [jnp.zeros(*type_) if x is None else x for x, type_ in pairs]
    return _conjugated(pullback(_conjugated(in_jax(full))))


def _types(results: Any) -> tuple[tuple[Any, Any], ...]:
    leaves, structure = jax.tree.flatten(results)
    return tuple((x.shape, x.dtype) for x in compress(leaves, differentiable(leaves, structure)))


def traced(
    function: Callable[..., Any], wanted: Sequence[bool], arrays: Sequence[AnyArray]
) -> tuple[Any, Pullback]:
    """The results, and the way to the gradients of the `wanted` arrays. Values stay known."""
    results, pullback = _forward(function, wanted, *arrays)
    return results, functools.partial(_backward, _types(results), pullback)


class JittedPasses:
    """As `traced`, with one program for each direction."""

    def __init__(self, function: Callable[..., Any], wanted: Sequence[bool]) -> None:
        self._function, self._wanted = function, wanted
        self._forward = jax.jit(functools.partial(_forward, function, wanted))
        # JAX keeps programs for as long as their function lives, so this needs one of its own.
        self._backward = jax.jit(functools.partial(_backward), static_argnums=0)

    def __call__(self, arrays: Sequence[AnyArray]) -> tuple[Any, Pullback]:
        results, residuals = self._forward(*arrays)
        types = _types(results)

        def pullback(given: Sequence[AnyArray | None]) -> list[AnyArray]:
            gradients = self._backward(types, residuals, given)
            if any(np.isnan(gradient).any() for gradient in gradients):
                # A program gives NaN for a gradient that is missing. This raises the error for it.
                return traced(self._function, self._wanted, arrays)[1](given)
            return gradients

        return results, pullback
