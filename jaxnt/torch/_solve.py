"""`solve`, `solve_lmi` and `derivative_residual` on tensors."""

from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import numpy as np
import torch
from torch import Tensor

from .._api import (
    Arguments,
    Cones,
    ConstantA,
    LMISolution,
    check_cones,
    dual_cones,
    flatten,
    named_blocks,
    raise_unless_optimal,
    solve_checked,
    solve_flat,
    solve_flat_lmi,
)
from .._api import derivative_residual as jaxnt_derivative_residual
from .._common import flag
from .._cones import Cone
from .._solution import Solution
from ._autograd import needs_gradient, uncompiled
from ._call import (
    Placement,
    as_argument,
    call,
    detached,
    is_trained,
    new_cache,
    smoothing_argument,
    values_of,
)
from ._memory import HOST, jax_on

_cache = new_cache()


def _single(block: Any, cone: Any) -> tuple[Any, tuple[int, ...]]:
    """One problem's block on the host, and the batch axes that only repeated it, if they did."""
    if not isinstance(block, Tensor) or block.layout != torch.strided or needs_gradient(block):
        return block, ()
    depth = block.ndim - 1 - (len(cone.shape) if isinstance(cone, Cone) else 2)
    axes = list(zip(block.shape, block.stride(), strict=True))[:depth]
    if depth < 0 or not all(size == 1 or (size and not stride) for size, stride in axes):
        return block, ()
    return block[(0,) * depth].cpu(), tuple(block.shape[:depth])


def shared(A: Any, b: Any, cones: Any) -> tuple[Any, Any]:
    """The same problems, with b in place of an expanded A as the bearer of its batch axes.

    Arguments that do not fit together are left as they are, for the solver to name the fault.
    """
    several = isinstance(cones, list | tuple)
    if several and not (isinstance(A, list | tuple) and len(A) == len(cones) > 0):
        return A, b
    found = list(map(_single, A, cones)) if several else [_single(A, cones)]
    if batches := [batch for _, batch in found if batch]:
        if not isinstance(b, Tensor | np.ndarray) or not b.ndim:
            return A, b
        try:
            shape = (*np.broadcast_shapes(b.shape[:-1], *batches), b.shape[-1])
        except ValueError:
            return A, b
        b = b.expand(shape) if isinstance(b, Tensor) else np.broadcast_to(b, shape)
    return [block for block, _ in found] if several else found[0][0], b


class _Form(NamedTuple):
    """What describes a problem in standard form, besides its C, A, b and P."""

    cones: Cones
    sense: Any
    is_lmi: bool

    def check(self, C: Any, A: Any, b: Any, P: Any) -> Arguments:
        return Arguments.check(C, A, b, self.cones, self.sense, None, self.is_lmi, P).within_limit()

    def as_arguments(self, C: Any, A: Any, b: Any, P: Any) -> tuple[Any, ...]:
        check_cones(self.cones)
        C_name, A_name, b_name = ("F0", "F", "c") if self.is_lmi else ("C", "A", "b")

        def blocks(name: str, value: Any) -> Any:
            found = [as_argument(*named) for named in named_blocks(name, value, self.cones).items()]
            return found if isinstance(self.cones, list | tuple) else found[0]

        P = None if P is None else as_argument("P", P)
        return blocks(C_name, C), blocks(A_name, A), as_argument(b_name, b), P


def _on_arrays(
    *data: Any, form: _Form, smoothing: Any, warm_start: Any, constant_A: Any, **options: Any
) -> Any:
    run = solve_flat_lmi if form.is_lmi else solve_flat
    return solve_checked(run, form.check(*data), smoothing, warm_start, constant_A, **options)


def _constant_A(data: tuple[Any, ...], form: _Form, place: Placement) -> ConstantA | None:
    """What the jitted pass cannot see of an A and a P that need no gradient: zeros and faults."""
    _, A, _, P = data
    if place.device != HOST or is_trained((A, P)):
        return None
    with jax_on(HOST):
        problem = flatten(form.check(*values_of(jax.tree.map(place.data, data))))
    return ConstantA(problem.A, problem.groups, problem.storage)


def _solve(
    data: tuple[Any, ...],
    form: _Form,
    place: Placement,
    /,
    *,
    throw: bool = False,
    smoothing: Any = None,
    warm_start: Any = None,
    **options: Any,
) -> Any:
    throw, data = flag("throw", throw), form.as_arguments(*data)
    varying = {
        "smoothing": smoothing_argument(smoothing),
        # The answer does not depend on the start, whose own graph may have been freed long ago.
        "warm_start": detached(warm_start),
        "constant_A": _constant_A(data, form, place),
    }
    solution = call(_on_arrays, data, options | {"form": form}, place, varying, _cache)
    if throw:
        statuses = SimpleNamespace(status=solution.status.numpy(force=True))
        raise_unless_optimal(statuses, options.get("accept_inaccurate", False))
    return solution


@uncompiled
def solve(
    C: Any, A: Any, b: Any, cones: Cones = None, *, sense: Any = "==", **options: Any
) -> Solution:
    """`jaxnt.solve`, with tensors for its arrays. Data that is constant need not be a tensor.

    X, y, S and both objectives are differentiable in C, A, b and `smoothing`. They have the device
    and the precision of the tensors among C, A and b.
    """
    place = Placement.of(C, A, b)
    A, b = shared(A, b, cones)
    return _solve((C, A, b, None), _Form(cones, sense, is_lmi=False), place, **options)


@uncompiled
def solve_lmi(
    c: Any, F0: Any, F: Any, cones: Cones = None, *, P: Any = None, **options: Any
) -> LMISolution:
    """`jaxnt.solve_lmi`, with tensors for its arrays, as in `jaxnt.torch.solve`."""
    place = Placement.of(c, F0, F, P)
    F, c = shared(F, c, cones)
    return _solve((F0, F, c, P), _Form(dual_cones(cones), "==", is_lmi=True), place, **options)


@uncompiled
def derivative_residual(solution: Solution | LMISolution, *data: Any, **options: Any) -> Tensor:
    """`jaxnt.derivative_residual`, with tensors for its arrays. It has no gradient itself."""
    place = Placement.of(solution)
    return call(jaxnt_derivative_residual, detached((solution, *data)), detached(options), place)
