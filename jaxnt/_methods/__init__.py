"""The interior-point methods, one file each, and the loop that drives them."""

from .adaptive_nt import AdaptiveNT
from .base import Method, Record
from .full_nt import FullNT, FullStepMethod
from .loop import RAY_TOLERANCE, Goal, Outcome, Run, begin, iterate
from .predictor_corrector import PredictorCorrector

__all__ = [
    "RAY_TOLERANCE",
    "AdaptiveNT",
    "FullNT",
    "FullStepMethod",
    "Goal",
    "Method",
    "Outcome",
    "PredictorCorrector",
    "Record",
    "Run",
    "begin",
    "iterate",
]
