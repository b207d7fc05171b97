"""Linear matrix inequalities: the dual of the standard form, in its own names."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Float, Int

from .._common import AnyArray, Blocks, flag
from .._linalg import xp
from .._solution import History, PerProblem, Solution, bare_solution, summarise
from .._status import Status
from .arguments import Arguments, Cones, dual_cones
from .problem import FlatProblem
from .solve import raise_unless_optimal, solve_checked, solve_flat


class LMISolution(eqx.Module):
    """The result of `solve_lmi`. In its status, "primal" means the problem in x.

    It also has the `error`, `status`, `iterations` and `history` of a `Solution`.

    Attributes:
        x: The minimiser.
        slack: F0 + Σ x_i F_i.
        Z: The multiplier, with Z ⪰ 0 and Tr(F_i Z) = (c + Px)_i.
        objective: The value at x.
    """

    x: Float[Array, "*batch m"]
    slack: Blocks
    Z: Blocks
    objective: PerProblem
    error: PerProblem
    status: Int[Array, "*batch"]
    iterations: Int[Array, "*batch"]
    history: History | None = None

    def __repr__(self) -> str:
        return summarise("LMISolution", self.status, self.objective, self.error, self.iterations)


def swap_primal_and_dual(status: AnyArray) -> AnyArray:
    """The statuses that the dual problems have."""
    both = int(Status.PRIMAL_INFEASIBLE) + int(Status.DUAL_INFEASIBLE)
    infeasible = (status == Status.PRIMAL_INFEASIBLE) | (status == Status.DUAL_INFEASIBLE)
    return xp.where(infeasible, both - status, status)


def lmi_arguments(c: Any, F0: Any, F: Any, cones: Cones, P: Any, others: Any) -> Arguments:
    """The standard form, with C = F0, A = F and b = c. Its y is −x."""
    return Arguments.check(F0, F, c, dual_cones(cones), "==", others, is_lmi=True, P=P)


def standard_solution(solution: LMISolution) -> Solution:
    """The point and the status in the terms of `lmi_arguments`."""
    status = swap_primal_and_dual(solution.status)
    return bare_solution(solution.Z, -solution.x, solution.slack, status)


def solve_lmi(
    c: Any,
    F0: Any,
    F: Any,
    cones: Cones = None,
    *,
    P: Any = None,
    warm_start: LMISolution | None = None,
    throw: bool = False,
    accept_inaccurate: bool = False,
    **options: Any,
) -> LMISolution:
    """Minimise cᵀx + ½xᵀPx subject to F0 + Σ x_i F_i ⪰ 0, for each problem of a batch.

    Args:
        c: `[..., m]`.
        F0: `[..., n, n]`, or a list of blocks, as `C` in `solve`.
        F: `[..., m, n, n]`, or a list of blocks, as `A` in `solve`.
        cones: The cone that each block must lie in. A `Free` block must equal zero.
        P: `[..., m, m]`, positive semidefinite. Only its symmetric part counts.
        warm_start: The solution of a similar problem.
        throw: Whether to raise a `SolveError` if any status is not OPTIMAL.
        accept_inaccurate: Whether an INACCURATE problem has a derivative, and raises no error.
        **options: `method`, `tol`, `max_steps`, `smoothing` and `history`, as in `solve`.
    """
    throw = flag("throw", throw)
    options["accept_inaccurate"] = accept_inaccurate
    smoothing = options.pop("smoothing", None)
    arguments = lmi_arguments(c, F0, F, cones, P, (smoothing, warm_start)).within_limit()
    solution = solve_checked(solve_flat_lmi, arguments, smoothing, warm_start, **options)
    return raise_unless_optimal(solution, accept_inaccurate) if throw else solution


def solve_flat_lmi(
    problem: FlatProblem, *, warm_start: LMISolution | None, **options: Any
) -> LMISolution:
    """Solve the standard form, and give its solution the names of the LMI."""
    earlier = None
    if warm_start is not None:
        if not isinstance(warm_start, LMISolution):
            raise TypeError(
                f"warm_start must be an LMISolution or None, got {type(warm_start).__name__}"
            )
        earlier = standard_solution(warm_start)
    found = solve_flat(problem, warm_start=earlier, **options)
    status = swap_primal_and_dual(found.status)
    return LMISolution(
        -found.y,
        found.S,
        found.X,
        -found.dual_objective,
        found.error,
        status,
        found.iterations,
        found.history,
    )
