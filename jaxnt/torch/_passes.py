"""A JAX function's forward and backward pass: jitted, or one operation at a time."""

import functools
from collections import ChainMap
from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial

from .._common import AnyArray
from .._runtime import solver_is_compiled
from ._memory import in_jax

# The fields of a result that tell how the solve went or where to start another.
_CONSTANT_FIELDS = {"error", "gap", "primal_residual", "dual_residual", "history", "restart"}

# From the gradients of the differentiable results, with None for an unused one, to the wanted ones.
Pullback = Callable[[Sequence[AnyArray | None]], list[AnyArray]]

# In this order a pass's small kernels run in turn. Otherwise XLA wakes other threads for them.
_jit = functools.partial(
    jax.jit, compiler_options={"xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"}
)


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


def traced(
    function: Callable[..., Any], wanted: Sequence[bool], arrays: Sequence[AnyArray]
) -> tuple[Any, Pullback]:
    """The results, and the way to the gradients of the `wanted` arrays, which is a pytree."""
    types: list[Any] = []

    def of_wanted(*moved: AnyArray) -> tuple[list[AnyArray], Any]:
        rest, pairs = iter(moved), zip(arrays, wanted, strict=True)
        results = function(*(next(rest) if own else x for x, own in pairs))
        leaves, structure = jax.tree.flatten(results)
        moving = list(compress(leaves, differentiable(leaves, structure)))
        types.extend((x.shape, x.dtype) for x in moving)
        return moving, results

    def backward(pullback: Any, given: Sequence[AnyArray | None]) -> list[AnyArray]:
        pairs = zip(given, types, strict=True)
        full = [jnp.zeros(*type_) if x is None else x for x, type_ in pairs]
        return _conjugated(pullback(_conjugated(in_jax(full))))

    _, pullback, results = jax.vjp(of_wanted, *in_jax(compress(arrays, wanted)), has_aux=True)
    return results, Partial(backward, pullback)


def _packed(pullback: Pullback) -> Pullback:
    """With one array for each dtype, since each that passes between programs costs a call time."""
    leaves, structure = jax.tree.flatten(pullback)
    groups: dict[Any, dict[int, AnyArray]] = {}
    for i, leaf in enumerate(leaves):
        groups.setdefault(jnp.result_type(leaf), {})[i] = leaf
    raveled = list(map(ravel_pytree, groups.values()))
    unravels = [unravel for _, unravel in raveled]

    def unpacked(flats: Sequence[AnyArray], given: Sequence[AnyArray | None]) -> list[AnyArray]:
        found = ChainMap(*(unravel(x) for unravel, x in zip(unravels, flats, strict=True)))
        return structure.unflatten(found[i] for i in range(len(found)))(given)

    return Partial(unpacked, [flat for flat, _ in raveled])


class JittedPasses:
    """A function and its `traced` form, with one program for each pass."""

    def __init__(self, function: Callable[..., Any], wanted: Sequence[bool]) -> None:
        def forward(*arrays: AnyArray) -> tuple[Any, Pullback]:
            results, pullback = traced(function, wanted, arrays)
            return results, _packed(pullback)

        self.function, self._wanted = function, wanted
        self._compiled_for: set[Any] = set()  # the arguments' types
        # JAX keeps programs for as long as their function lives, so each needs one of its own.
        self._plain, self._forward = _jit(function), _jit(forward)
        self._backward = _jit(lambda pullback, given: pullback(given))

    def results(self, *arrays: AnyArray) -> Any:
        """They follow the solver: from NumPy at first, and from a program once it has one."""
        types = tuple((np.shape(x), getattr(x, "dtype", type(x))) for x in arrays)
        if types in self._compiled_for:
            return self._plain(*arrays)
        results = self.function(*arrays)
        if solver_is_compiled():
            self._compiled_for.add(types)
        return results

    def linearise(self, *arrays: AnyArray) -> tuple[Any, Pullback]:
        results, residuals = self._forward(*arrays)

        def pullback(given: Sequence[AnyArray | None]) -> list[AnyArray]:
            gradients = list(map(np.asarray, self._backward(residuals, given)))
            if any(np.isnan(gradient).any() for gradient in gradients):
                # A program gives NaN for a gradient that is missing. This raises the error for it.
                return traced(self.function, self._wanted, arrays)[1](given)
            return gradients

        return results, pullback
