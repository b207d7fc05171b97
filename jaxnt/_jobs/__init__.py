"""What a tile of problems goes through: solve, polish, verdict, derivative."""

from .attempt import NO_STATUS
from .audit import ERROR_WEIGHT, ZERO
from .bound import BoundJob, BoundOperands
from .fields import SolveOperands
from .sensitivity import SensitivityJob, SensitivityOperands
from .solve import SolveJob
from .storage import Pattern, Storage, Zeros

__all__ = [
    "ERROR_WEIGHT",
    "NO_STATUS",
    "ZERO",
    "BoundJob",
    "BoundOperands",
    "Pattern",
    "SensitivityJob",
    "SensitivityOperands",
    "SolveJob",
    "SolveOperands",
    "Storage",
    "Zeros",
]
