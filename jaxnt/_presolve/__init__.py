"""From the caller's problem to one that the methods can solve, and back."""

from .bounds import Bounds, Sides
from .dependence import independent_rows
from .nearer import Nearer
from .presolved import Presolved
from .reduction import Reduction

__all__ = ["Bounds", "Nearer", "Presolved", "Reduction", "Sides", "independent_rows"]
