"""A JAX function of arrays as a node of PyTorch's graph."""

import functools
import weakref
from collections.abc import Callable, Iterable, Sequence
from itertools import compress
from typing import Any, NamedTuple, TypeVar, cast

import jax
import torch
from torch import Tensor
from torch.fx.experimental.proxy_tensor import get_proxy_mode

from .._common import AnyArray, forked, refuse_if_forked
from .._runtime import execution, execution_mode
from ._memory import as_tensors, jax_on, to_array
from ._passes import Pullback, differentiable, traced

_Function = TypeVar("_Function", bound=Callable[..., Any])


def _is_recorded(arguments: Any) -> bool:
    """Whether one of PyTorch's tracers is watching. None of them can see what JAX does."""
    has_proxy = any(isinstance(leaf, torch.fx.Proxy) for leaf in jax.tree.leaves(arguments))
    by_mode = get_proxy_mode() is not None
    return has_proxy or by_mode or cast(Any, torch.jit).is_tracing()


def uncompiled(function: _Function) -> _Function:
    """Have `torch.compile` break its graph at `function`, and refuse the tracers that cannot."""

    @functools.wraps(function)
    def untraced(*args: Any, **kwargs: Any) -> Any:
        if _is_recorded((args, kwargs)):
            raise RuntimeError(
                "jaxnt cannot be traced by make_fx, torch.fx, torch.jit.trace or torch.export, "
                "which would record its answer as a constant. Use torch.compile, which runs the "
                "solve between its graphs, or trace only the parts before and after it."
            )
        return function(*args, **kwargs)

    return cast(_Function, torch.compiler.disable(untraced))


# From a function's arrays to its results and their pullback.
Passes = Callable[..., tuple[Any, Pullback]]


class _Application(NamedTuple):
    function: Callable[..., Any]  # from arrays to a tree of arrays
    jitted: Passes | None
    device: torch.device
    wanted: tuple[bool, ...]  # for each input, whether a gradient may be asked for

    def linearise(self, arrays: Sequence[AnyArray]) -> tuple[Any, Pullback]:
        if forked():
            return self.function(*arrays), lambda _: []  # The backward pass refuses first.
        return self.jitted(*arrays) if self.jitted else traced(self.function, self.wanted, arrays)


class _Node(torch.autograd.Function):
    """Its outputs are the structure of the results, and then their leaves."""

    @staticmethod
    def forward(ctx: Any, call: _Application, *inputs: Tensor) -> tuple[Any, ...]:
        # What the backward pass keeps is its own, so the caller may change any tensor in place.
        recorded = any(call.wanted)
        with jax_on(call.device):
            arrays = [to_array(tensor, copy=recorded) for tensor in inputs]
            if recorded:
                results, pullback = call.linearise(arrays)
                # Hung on a saved tensor, JAX's residuals are freed when PyTorch frees its own.
                owner: Any = torch.empty(0)
                owner.pullback, ctx.pullback = pullback, weakref.ref(pullback)
                ctx.save_for_backward(owner, *inputs)
            else:
                results = call.function(*arrays)
            leaves, structure = jax.tree.flatten(results)
            outputs = as_tensors(leaves, inputs, call.device, copy=recorded)
        ctx.call, ctx.way = call, execution_mode()
        ctx.differentiable = differentiable(leaves, structure)
        # JAX makes the gradients of unused results, for the reason that NumPy makes the copies.
        ctx.set_materialize_grads(False)
        ctx.mark_non_differentiable(*compress(outputs, (not d for d in ctx.differentiable)))
        return structure, *outputs

    @staticmethod
    @uncompiled
    def backward(ctx: Any, *given: Any) -> tuple[Tensor | None, ...]:
        refuse_if_forked("take a gradient")
        call, pullback = ctx.call, ctx.pullback()
        cotangents = list(compress(given[1:], ctx.differentiable))
        way, used = ctx.way, [tensor is not None for tensor in cotangents]
        present = list(compress(cotangents, used))

        def completed(arrays: Iterable[AnyArray]) -> list[AnyArray | None]:
            rest = iter(arrays)
            return [next(rest) if own else None for own in used]

        def afresh(*arrays: AnyArray) -> list[AnyArray]:
            count = len(call.wanted)
            with execution(way):
                again = traced(call.function, call.wanted, arrays[:count])[1]
            return again(completed(arrays[count:]))

        if pullback is None or torch.is_grad_enabled():
            # Solve again from the inputs: checkpointing has dropped the residuals, or this pass
            # will itself be differentiated. If the graph was freed, `saved_tensors` says so.
            found, _ = apply(afresh, call.device, [*ctx.saved_tensors[1:], *present])
        else:
            with jax_on(call.device):
                gradients = pullback(completed(map(to_array, present)))
                found = as_tensors(gradients, present, call.device, copy=False)
        rest = iter(found)
        return None, *(next(rest) if wanted else None for wanted in call.wanted)


def needs_gradient(tensor: Tensor) -> bool:
    return tensor.requires_grad and torch.is_grad_enabled()


def apply(
    function: Callable[..., Any],
    device: torch.device,
    inputs: Sequence[Tensor],
    jitted: Passes | None = None,
) -> tuple[Sequence[Tensor], Any]:
    """The leaves of `function(*inputs)` as tensors, and their structure.

    Each input is on `device` or constant.
    """
    call = _Application(function, jitted, device, tuple(map(needs_gradient, inputs)))
    outputs: Any = _Node.apply(call, *inputs)
    return outputs[1:], outputs[0]
