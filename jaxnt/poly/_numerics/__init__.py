"""What depends on the coefficients. The same code runs on NumPy and under JAX's tracing.

Arrays are float64, with the problems on their last axis. One that all problems share has length
1 there.
"""

from .derivatives import differentiable
from .problem import PolyProblem
