"""From the caller's problem to one that the methods can solve, and back."""

from .presolved import Presolved
from .reduction import Reduction

__all__ = ["Presolved", "Reduction"]
