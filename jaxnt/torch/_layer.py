"""A CVXPY model as a PyTorch module."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ._autograd import uncompiled
from ._call import Placement, WithRepeats, call, detached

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

    def __repr__(self) -> str:
        return repr(self._layer)

    @uncompiled
    def forward(self, *values: Any, **options: Any) -> tuple[Tensor, ...]:
        """The variables' optimal values, or a `SolveError` if a problem is not solved."""
        function = WithRepeats(self._layer, self._layer._as_call)
        return call(function, values, options, Placement.of(values))

    @uncompiled
    def solve(self, *values: Any, **options: Any) -> "LayerSolution":
        """The same as a call, but with statuses and objectives, and no error if a problem fails."""
        # Only a warm call's result has its restart among the leaves, which become tensors.
        options["warm_start"] = options.get("warm_start") or True
        function = WithRepeats(self._layer.solve, self._layer._as_solve)
        return call(function, values, options, Placement.of(values))

    @uncompiled
    def derivative_residual(self, *values: Any, **options: Any) -> Tensor:
        """How far each problem's gradient can be trusted, as in `jaxnt.derivative_residual`.

        Its `cotangents` are the variables' gradients, as PyTorch gives them.
        """
        if isinstance(cotangents := options.get("cotangents"), list | tuple):
            # PyTorch's complex gradients are the conjugates of JAX's.
            options["cotangents"] = [x.conj() if hasattr(x, "conj") else x for x in cotangents]
        function, place = self._layer.derivative_residual, Placement.of(values)
        return call(function, detached(values), detached(options), place)
