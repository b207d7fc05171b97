"""The solver and the CVXPY layer for PyTorch: tensors in, tensors out, and autograd between."""

try:
    import torch as _  # noqa: F401
except ModuleNotFoundError as error:
    if error.name != "torch":
        raise
    raise ModuleNotFoundError(
        "jaxnt.torch needs PyTorch. Install jaxnt[torch], or run: pip install torch", name="torch"
    ) from error

from ._layer import Layer
from ._memory import leave_memory_to_torch
from ._solve import derivative_residual, solve, solve_lmi

__all__ = ["Layer", "derivative_residual", "solve", "solve_lmi"]

leave_memory_to_torch()
