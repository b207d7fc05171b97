"""From the caller's problem to one that the methods can solve, and back."""

from .bounds import INACTIVE, Bounds, Sides
from .clipping import ClippedBounds
from .dependence import independent_rows
from .noise import (
    LARGEST,
    SMALLEST_SHARE,
    is_tiny,
    noise_entries,
    noise_share,
    owes_to_noise,
    warn_of_tiny,
)
from .normalisation import Presolved
from .reduction import ReducedConstraints
from .scaled_rows import BadlyScaledRows
