"""Thousands of small semidefinite programs at once, with exact derivatives."""

from . import nn, poly
from ._batch import execution
from ._cones import PSD, Cone, Exponential, Free, Hermitian, Nonnegative, Power, SecondOrder
from ._diagnostics import derivative_residual, iteration_bound
from ._io import read_sdpa, write_sdpa
from ._lmi import LMISolution, solve_lmi
from ._methods import AdaptiveNT, FullNT, Method, PredictorCorrector
from ._solution import History, Solution
from ._solve import solve
from ._status import SolveError, Status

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
