"""`solve`, `solve_lmi` and `derivative_residual` on tensors."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

from torch import Tensor

from .. import _core
from .._core import (
    Call,
    Cones,
    LMISolution,
    Moves,
    Solution,
    flag,
    raise_unless_optimal,
    stays_wide,
)
from ._autograd import uncompiled
from ._call import Placement, Repeatable, call, detached
from ._sharing import shared


def _repeatable(function: Callable[..., Any], request: Callable[..., Any]) -> Repeatable:
    def as_call(moves: Moves, *data: Any, **options: Any) -> Call | None:
        found = request(*data, **options)
        return None if stays_wide(found.data, ()) is None else found.as_call(moves)

    return Repeatable(function, as_call)


_SOLVE = _repeatable(_core.solve, _core.solve_request)
_SOLVE_LMI = _repeatable(_core.solve_lmi, _core.lmi_request)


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
    throw, place = flag("throw", throw), Placement.of(c, F0, F, options.get("P"))
    F, c = shared(F, c, cones)
    return _checked(call(_SOLVE_LMI, (c, F0, F, cones), options, place), throw, options)


@uncompiled
def derivative_residual(solution: Solution | LMISolution, *data: Any, **options: Any) -> Tensor:
    """`jaxnt.derivative_residual`, with tensors for its arrays. It has no gradient itself."""
    place = Placement.of(solution)
    return call(_core.derivative_residual, detached((solution, *data)), detached(options), place)
