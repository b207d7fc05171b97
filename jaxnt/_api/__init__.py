"""The entry points: `solve`, `solve_lmi` and the diagnostics, from their arguments to a job."""

from .arguments import (
    Arguments,
    Cones,
    batch_axes,
    broadcast,
    check_cones,
    matrix_order,
    named_blocks,
)
from .diagnostics import derivative_residual, flat_residual, iteration_bound
from .lmi import LMISolution, lmi_request, solve_lmi, swap_primal_and_dual
from .precision import as_array, convert, in_float64, widened
from .problem import FlatProblem, Layout
from .repeats import Call, Moves, Repeatable, Repeats, WholeCall, has_nan
from .solve import as_solution, raise_unless_optimal, run_solve, solve, solve_request
