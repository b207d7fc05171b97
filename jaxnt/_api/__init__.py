"""The entry points: `solve`, `solve_lmi` and the diagnostics, from their arguments to a job."""

from .arguments import (
    Arguments,
    Cones,
    batch_axes,
    broadcast,
    check_cones,
    dual_cones,
    matrix_order,
    named_blocks,
)
from .diagnostics import derivative_residual, flat_residual, iteration_bound
from .lmi import LMISolution, solve_flat_lmi, solve_lmi, swap_primal_and_dual
from .precision import as_array, convert, in_float64, widened
from .problem import ConstantA, FlatProblem, Layout
from .solve import (
    as_solution,
    checked_smoothing,
    flatten,
    raise_unless_optimal,
    run_solve,
    solve,
    solve_checked,
    solve_flat,
)
