"""All that the bridges to other libraries may use of the solver. They import nothing else of it."""

from ._common import AnyArray, Blocks, backend, flag, is_traced, usual_promotion
from ._common.unstable import Tracer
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
from ._input import Cones, Input, Layout, as_array, batch_axes, broadcast, convert
from ._jobs import Pattern, Storage, Zeros
from ._linalg import take
from ._lmi import LMISolution, solve_lmi, swap_primal_and_dual
from ._methods import AdaptiveNT, FullNT, FullStepMethod, PredictorCorrector
from ._solution import PerProblem, Solution, summarise
from ._solve import DEFAULT_TOLERANCES, raise_unless_optimal, solve, solve_input
from ._status import Status
from ._systems import LEAST_CONSTRAINTS

__all__ = [
    "AdaptiveNT",
    "AnyArray",
    "Blocks",
    "Cone",
    "DEFAULT_TOLERANCES",
    "Cones",
    "Exponential",
    "Free",
    "FullNT",
    "FullStepMethod",
    "Hermitian",
    "Input",
    "LEAST_CONSTRAINTS",
    "LMISolution",
    "Layout",
    "Nonnegative",
    "PSD",
    "Pattern",
    "PerProblem",
    "Power",
    "PredictorCorrector",
    "SecondOrder",
    "Solution",
    "Squares",
    "Status",
    "Storage",
    "Tracer",
    "Zeros",
    "as_array",
    "backend",
    "batch_axes",
    "broadcast",
    "convert",
    "derivative_residual",
    "dual_cone",
    "flag",
    "input_residual",
    "is_traced",
    "raise_unless_optimal",
    "solve",
    "solve_input",
    "solve_lmi",
    "summarise",
    "swap_primal_and_dual",
    "take",
    "usual_promotion",
]
