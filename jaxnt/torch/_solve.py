"""`solve`, `solve_lmi`, `derivative_residual` and `poly.minimize` on tensors."""

from collections.abc import Callable, Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._api import Cones, LMISolution, lmi_request, raise_unless_optimal, solve_request
from .._api import derivative_residual as jaxnt_derivative_residual
from .._api import solve as jaxnt_solve
from .._api import solve_lmi as jaxnt_solve_lmi
from .._common import flag
from .._cones import Cone
from .._solution import Solution
from ._autograd import needs_gradient, uncompiled
from ._call import Placement, WithRepeats, call, detached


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


def _repeatable(function: Callable[..., Any], request: Callable[..., Any]) -> WithRepeats:
    return WithRepeats(function, lambda moves, *data, **kw: request(*data, **kw).as_call(moves))


_SOLVE = _repeatable(jaxnt_solve, solve_request)
_SOLVE_LMI = _repeatable(jaxnt_solve_lmi, lmi_request)


def _checked(solution: Any, throw: bool, options: dict[str, Any]) -> Any:
    """Raise out here, where statuses are known, and the error can name the problem."""
    if throw:
        statuses = SimpleNamespace(status=solution.status.numpy(force=True))
        raise_unless_optimal(statuses, options.get("accept_inaccurate", False))
    return solution


@uncompiled
def solve(
    C: Any, A: Any, b: Any, cones: Cones = None, *, throw: bool = False, **options: Any
) -> Solution:
    """`jaxnt.solve`, with tensors for its arrays. Data that is constant need not be a tensor.

    X, y, S and both objectives are differentiable in C, A, b and `smoothing`. They have the device
    and the precision of the tensors among C, A and b.
    """
    throw, place = flag("throw", throw), Placement.of(C, A, b)
    return _checked(call(_SOLVE, (C, *shared(A, b, cones), cones), options, place), throw, options)


@uncompiled
def solve_lmi(
    c: Any, F0: Any, F: Any, cones: Cones = None, *, throw: bool = False, **options: Any
) -> LMISolution:
    """`jaxnt.solve_lmi`, with tensors for its arrays, as in `jaxnt.torch.solve`."""
    throw = flag("throw", throw)
    place = Placement.of(c, F0, F, options.get("P"))
    F, c = shared(F, c, cones)
    return _checked(call(_SOLVE_LMI, (c, F0, F, cones), options, place), throw, options)


@uncompiled
def derivative_residual(solution: Solution | LMISolution, *data: Any, **options: Any) -> Tensor:
    """`jaxnt.derivative_residual`, with tensors for its arrays. It has no gradient itself."""
    place = Placement.of(solution)
    return call(jaxnt_derivative_residual, detached((solution, *data)), detached(options), place)


@uncompiled
def on_tensors(
    minimize: Callable[..., Any], parts: Sequence[Any], options: Mapping[str, Any]
) -> Any:
    return call(minimize, parts, options, Placement.of(parts))
