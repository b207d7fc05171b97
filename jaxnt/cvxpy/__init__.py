"""CVXPY models: a solver for `problem.solve`, and a batched, differentiable layer."""

try:
    import cvxpy as _  # noqa: F401
except ModuleNotFoundError as error:
    if error.name != "cvxpy":
        raise
    raise ModuleNotFoundError(
        "jaxnt.cvxpy needs CVXPY. Install jaxnt[cvxpy], or run: pip install cvxpy", name="cvxpy"
    ) from error

from ._layer import Layer
from ._solution import LayerSolution
from ._solution import Standard as _Standard
from ._solver import Solver
from ._storing.second_release import provide_modules as _provide_modules

_provide_modules(__name__, _Standard)

__all__ = ["Layer", "LayerSolution", "Solver"]
