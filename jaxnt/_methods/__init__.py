"""The interior-point methods, one file each, and the loop that drives them."""

from .adaptive_nt import AdaptiveNT
from .full_nt import FullNT, FullStepMethod
from .loop import Goal, Outcome, Run, begin, iterate
from .method import Method, Record
from .predictor_corrector import PredictorCorrector
