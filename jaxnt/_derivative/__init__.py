"""Implicit differentiation of a solution, and an estimate of its error.

Start with rules.py. missing.py says what a problem gets if its derivative was not computed.
"""

from .missing import require_solved
from .rules import DifferentiableSolve
from .sensitivity import SensitivityJob, SensitivityOperands
