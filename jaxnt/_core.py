"""All that the bridges to other libraries may use of the solver. They import nothing else of it."""

from ._batch import (
    Call,
    Moves,
    Repeats,
    Whole,
    chosen_way,
    execution,
    handed_back,
    may_repeat,
    numpy_results,
    on_host,
    typed,
)
from ._common import (
    AnyArray,
    Blocks,
    backend,
    flag,
    forked,
    is_traced,
    refuse_if_forked,
    usual_promotion,
)
from ._common.unstable import Tracer, known_value
from ._cones import (
    PSD,
    Cone,
    Exponential,
    Free,
    Hermitian,
    Nonnegative,
    Power,
    SecondOrder,
    Squares,
    dual_cone,
)
from ._diagnostics import derivative_residual, input_residual
from ._input import Cones, Input, Layout, as_array, batch_axes, broadcast, convert, stays_wide
from ._jobs import Pattern, Storage, Zeros
from ._linalg import take
from ._lmi import LMISolution, lmi_request, solve_lmi, swap_primal_and_dual
from ._methods import AdaptiveNT, FullNT, FullStepMethod, PredictorCorrector
from ._solution import PerProblem, Solution, summarise
from ._solve import DEFAULT_TOLERANCES, raise_unless_optimal, solve, solve_input, solve_request
from ._status import Status
from ._systems import LEAST_CONSTRAINTS
from ._verb import smoothing_argument

__all__ = [
    "AdaptiveNT",
    "AnyArray",
    "Blocks",
    "Call",
    "Cone",
    "Cones",
    "DEFAULT_TOLERANCES",
    "Exponential",
    "Free",
    "FullNT",
    "FullStepMethod",
    "Hermitian",
    "Input",
    "LEAST_CONSTRAINTS",
    "LMISolution",
    "Layout",
    "Moves",
    "Nonnegative",
    "PSD",
    "Pattern",
    "PerProblem",
    "Power",
    "PredictorCorrector",
    "Repeats",
    "SecondOrder",
    "Solution",
    "Squares",
    "Status",
    "Storage",
    "Tracer",
    "Zeros",
    "Whole",
    "as_array",
    "backend",
    "batch_axes",
    "broadcast",
    "chosen_way",
    "convert",
    "derivative_residual",
    "dual_cone",
    "execution",
    "flag",
    "forked",
    "handed_back",
    "input_residual",
    "is_traced",
    "known_value",
    "lmi_request",
    "may_repeat",
    "numpy_results",
    "on_host",
    "raise_unless_optimal",
    "refuse_if_forked",
    "smoothing_argument",
    "solve",
    "solve_input",
    "solve_lmi",
    "solve_request",
    "stays_wide",
    "summarise",
    "swap_primal_and_dual",
    "take",
    "typed",
    "usual_promotion",
]
