"""Implicit differentiation of a solution, and an estimate of its error.

Start with rules.py.
"""

from .fallback import ERROR_WEIGHT, ZERO
from .rules import DifferentiableSolve
from .sensitivity import SensitivityJob, SensitivityOperands
