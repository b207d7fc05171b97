"""Implicit differentiation of a solution, and an estimate of its error.

Start with rules.py.
"""

from .missing import readable_value, require_solved, watched
from .rules import DifferentiableSolve
from .sensitivity import SensitivityJob, SensitivityOperands
