"""Thousands of small semidefinite programs at once, with exact derivatives."""

from . import _compat, nn, poly
from ._api import LMISolution, derivative_residual, iteration_bound, solve, solve_lmi
from ._cones import PSD, Cone, Exponential, Free, Hermitian, Nonnegative, Power, SecondOrder
from ._io import read_sdpa, write_sdpa
from ._methods import AdaptiveNT, FullNT, Method, PredictorCorrector
from ._runtime import execution
from ._solution import History, Solution
from ._status import SolveError, Status

__version__ = "0.5.0"

_compat.provide_moved_modules()

__all__ = [
    "PSD",
    "AdaptiveNT",
    "Cone",
    "Exponential",
    "Free",
    "FullNT",
    "Hermitian",
    "History",
    "LMISolution",
    "Method",
    "Nonnegative",
    "Power",
    "PredictorCorrector",
    "SecondOrder",
    "Solution",
    "SolveError",
    "Status",
    "derivative_residual",
    "execution",
    "iteration_bound",
    "nn",
    "poly",
    "read_sdpa",
    "solve",
    "solve_lmi",
    "write_sdpa",
]
