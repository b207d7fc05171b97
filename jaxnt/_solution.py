"""What a solve returns."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from ._common import AnyArray, Blocks, is_traced
from ._status import Status

PerProblem = Float[Array, "*batch"]
PerStep = Float[Array, "*batch max_steps"]


class History(eqx.Module):
    """One entry for each main iteration, then NaN.

    Sizes are those of the normalised problem, or the caller's with `scale=False`.

    Attributes:
        mu: The barrier parameter μ.
        delta: The distance δ from the central path after the feasibility step, or for
            `PredictorCorrector` before its step.
        centered_delta: δ after the centering steps.
        step: θ, or the step length of `PredictorCorrector`.
        centering_steps: How many were taken.
        primal_residual: ‖b − A(X)‖.
        dual_residual: The Frobenius norm of C − Σ y_i A_i − S.
        gap: Tr(XS).
    """

    mu: PerStep
    delta: PerStep
    centered_delta: PerStep
    step: PerStep
    centering_steps: PerStep
    primal_residual: PerStep
    dual_residual: PerStep
    gap: PerStep


def summarise(
    name: str, status: AnyArray, objective: AnyArray, error: AnyArray, iterations: AnyArray
) -> str:
    """A result's `repr`: one line, for one problem or for a batch."""
    if is_traced(status, objective):
        return f"{name}(traced, batch {status.shape})"
    if hasattr(status, "detach"):  # PyTorch's tensors
        status, objective, error, iterations = (
            x.detach().cpu().numpy() for x in (status, objective, error, iterations)
        )
    if not isinstance(status, np.ndarray | np.generic | jax.Array) or not getattr(
        status, "is_fully_addressable", True
    ):
        return f"{name}(status={status!r}, ...)"
    if not np.issubdtype(status.dtype, np.integer):
        return f"{name}(tangents, batch {status.shape})"
    status, objective, error, iterations = map(np.asarray, (status, objective, error, iterations))
    if status.ndim == 0:
        return (
            f"{name}({Status(status.item()).name}, objective {objective:.9g}, "
            f"error {error:.1e}, {iterations} iterations)"
        )
    if status.size == 0:
        return f"{name}(empty batch {status.shape})"
    counts = ", ".join(
        f"{n} {Status(s).name}" for s, n in zip(*np.unique(status, return_counts=True), strict=True)
    )
    return (
        f"{name}(batch {status.shape}: {counts}; worst error {error.max():.1e}, "
        f"{iterations.min()} to {iterations.max()} iterations)"
    )


class Solution(eqx.Module):
    """The result of `solve`. Every array has the batch axes first.

    Errors are relative, as the DIMACS errors are, and measured on the caller's data.

    Attributes:
        X: The primal solution, with the structure of C.
        y: The multipliers of the constraints.
        S: The dual slack, C − Σ y_i A_i.
        primal_objective: Tr(CX).
        dual_objective: bᵀy.
        primal_residual: The error in the constraints.
        dual_residual: The error in the equation for S.
        gap: The larger of the objectives' difference and Tr(XS).
        error: The worst of those three, and of the distances of X and S from their cones.
        status: A value of `Status`.
        iterations: The main iterations of the pass that gave the answer.
        history: A `History`, if one was asked for.
    """

    X: Blocks
    y: Float[Array, "*batch m"]
    S: Blocks
    primal_objective: PerProblem
    dual_objective: PerProblem
    primal_residual: PerProblem
    dual_residual: PerProblem
    gap: PerProblem
    error: PerProblem
    status: Int[Array, "*batch"]
    iterations: Int[Array, "*batch"]
    history: History | None = None

    def __repr__(self) -> str:
        return summarise(
            "Solution", self.status, self.primal_objective, self.error, self.iterations
        )


def bare_solution(X: Blocks, y: AnyArray, S: Blocks, status: AnyArray = None) -> Solution:
    """A point to start from or to differentiate at. The other fields are None."""
    unused: Any = dict.fromkeys(field.name for field in dataclasses.fields(Solution))
    return Solution(**unused | {"X": X, "y": y, "S": S, "status": status})
