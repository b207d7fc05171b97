"""From a caller's arguments to a job's operands: checks, dtypes, and blocks to flat vectors."""

from .checked import Arguments, Input, Sense
from .layout import Layout
from .noise import warn_of_noise
from .precision import as_array, cast, convert, in_float64, stays_wide, widened
from .shapes import (
    Cones,
    batch_axes,
    broadcast,
    check_cones,
    dual_cones,
    matrix_order,
    named_blocks,
)

__all__ = [
    "Arguments",
    "Cones",
    "Input",
    "Layout",
    "Sense",
    "as_array",
    "batch_axes",
    "broadcast",
    "cast",
    "check_cones",
    "convert",
    "dual_cones",
    "in_float64",
    "matrix_order",
    "named_blocks",
    "stays_wide",
    "warn_of_noise",
    "widened",
]
