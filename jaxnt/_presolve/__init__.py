"""Step 1 of the pipeline: from the caller's problem to one that the methods can solve, and back.

reduction.py does what needs only A, and normalisation.py what each problem has to itself. The rest
recognise data that would mislead those two: far bounds, badly scaled rows and rounding noise.
"""

from .bounds import INACTIVE, Bounds, ClippedBounds, Sides
from .dependence import independent_rows
from .facial import Face
from .noise import (
    SMALLEST_SHARE,
    is_tiny,
    noise_entries,
    noise_share,
    owes_to_noise,
    warn_of_tiny,
)
from .normalisation import Presolved
from .reduction import ReducedConstraints
from .scaled_rows import BadlyScaledRows, Presolver
