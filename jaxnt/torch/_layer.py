"""A CVXPY model as a PyTorch module."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from .._common import cached_property
from ._autograd import uncompiled
from ._call import as_argument, call, detached, new_cache, smoothing_argument

if TYPE_CHECKING:
    import cvxpy as cp

    from ..cvxpy import LayerSolution


class Layer(torch.nn.Module):
    """`jaxnt.cvxpy.Layer` on tensors, built and called as cvxpylayers' PyTorch layer is.

    It has no parameters and no buffers. Results have the device and the precision of the values.
    """

    def __init__(
        self,
        problem: "cp.Problem",
        parameters: "Sequence[cp.Parameter]",
        variables: "Sequence[cp.Variable]",
        solver: Any = None,
        gp: bool = False,
        verbose: bool = False,
        canon_backend: str | None = None,
        solver_args: Mapping[str, Any] | None = None,
    ) -> None:
        # The rest of `jaxnt.torch` works without CVXPY.
        from .. import cvxpy

        super().__init__()
        self._layer = cvxpy.Layer(
            problem, parameters, variables, solver, gp, verbose, canon_backend, solver_args
        )

    @cached_property
    def _cache(self) -> Callable[..., Any]:
        return new_cache()

    def __getstate__(self) -> dict[str, Any]:
        return {name: x for name, x in super().__getstate__().items() if name != "_cache"}

    def __repr__(self) -> str:
        return repr(self._layer)

    @uncompiled
    def forward(
        self, *values: Any, solver_args: Mapping[str, Any] | None = None, warm_start: Any = False
    ) -> tuple[Tensor, ...]:
        """The variables' optimal values, or a `SolveError` if a problem is not solved."""
        layer = self._layer
        options, restart = layer._options(solver_args), layer._restart(warm_start, lenient=True)
        variables, status, ambiguous = self._call(layer._variables, values, options, restart)
        self._report(status, ambiguous, options, options.get("raise_on_error", True))
        return variables

    @uncompiled
    def solve(
        self, *values: Any, solver_args: Mapping[str, Any] | None = None, warm_start: Any = None
    ) -> "LayerSolution":
        """The same as a call, but with statuses and objectives, and no error if a problem fails."""
        layer = self._layer
        options, restart = layer._options(solver_args), layer._restart(warm_start)
        solution, ambiguous = self._call(layer._solve, values, options, restart)
        self._report(solution.status, ambiguous, options, throw=False)
        return solution

    def _call(
        self, function: Callable[..., Any], values: Any, options: dict[str, Any], restart: Any
    ) -> Any:
        static = dict(options)
        # The answer does not depend on the start, whose own graph may have been freed long ago.
        varying = {
            "smoothing": smoothing_argument(static.pop("smoothing", None)),
            "restart": detached(restart),
        }
        values = [as_argument(f"parameter {i}", x) for i, x in enumerate(values)]
        return call(function, (values,), static, varying=varying, cache=self._cache)

    def _report(self, status: Tensor, ambiguous: Tensor, options: Any, throw: bool) -> None:
        failed, doubted = (x.numpy(force=not x.is_cpu) for x in (status, ambiguous))
        if np.count_nonzero(failed) or np.count_nonzero(doubted):
            self._layer._report(failed, doubted, options, throw)

    @uncompiled
    def derivative_residual(self, *values: Any, **options: Any) -> Tensor:
        """How far each problem's gradient can be trusted, as in `jaxnt.derivative_residual`.

        Its `cotangents` are the variables' gradients, as PyTorch gives them.
        """
        if isinstance(cotangents := options.get("cotangents"), list | tuple):
            # PyTorch's complex gradients are the conjugates of JAX's.
            options["cotangents"] = [x.conj() if hasattr(x, "conj") else x for x in cotangents]
        return call(self._layer.derivative_residual, detached(values), detached(options))
