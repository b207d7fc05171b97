"""CVXPY models: a solver for `problem.solve`, and a batched, differentiable layer."""

try:
    import cvxpy as _  # noqa: F401
except ModuleNotFoundError as error:
    if error.name != "cvxpy":
        raise
    raise ModuleNotFoundError(
        "jaxnt.cvxpy needs CVXPY. Install jaxnt[cvxpy], or run: pip install cvxpy", name="cvxpy"
    ) from error

from .._compat import provide_layer_parts as _provide_layer_parts
from ._layer import Layer
from ._solution import LayerSolution
from ._solution import Standard as _Standard
from ._solver import Solver

_provide_layer_parts(_Standard)

__all__ = ["Layer", "LayerSolution", "Solver"]
