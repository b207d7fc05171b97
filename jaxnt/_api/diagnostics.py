"""Questions about a solve: how long it can take, and how far its derivative can be trusted."""

import dataclasses
from typing import Any, cast

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from .._common import AnyArray, is_traced, usual_promotion
from .._derivative import SensitivityJob, SensitivityOperands
from .._linalg import xp
from .._methods import FullNT, FullStepMethod
from .._solution import Solution
from .._solver import BoundJob, BoundOperands
from .arguments import Arguments, Cones, Sense
from .lmi import LMISolution, lmi_arguments, standard_solution
from .precision import in_float64
from .problem import FlatProblem
from .solve import check_symmetric, smoothing_operand, tolerance


def iteration_bound(
    C: Any,
    A: Any,
    b: Any,
    cones: Cones = None,
    *,
    sense: Sense = "==",
    method: FullStepMethod | None = None,
    tol: float | None = None,
) -> Int[Array, "*batch"]:
    """The most main iterations that `solve` takes with the same arguments, without solving.

    This is K = ⌈log(max(nζ², ‖r_b⁰‖, ‖R_C⁰‖_F)/ε) / −log(1 − θ)⌉. `method` is `FullNT()` by
    default, and may be an `AdaptiveNT`. `FullNT(scale=False)` takes exactly K iterations.
    """
    method = FullNT() if method is None else method
    if not isinstance(method, FullStepMethod):
        raise TypeError(f"method must be FullNT(...) or AdaptiveNT(...), got {method!r}")

    def bound(arguments: Arguments) -> AnyArray:
        problem = FlatProblem.build(arguments)
        check_symmetric(method, problem)
        tolerated = tolerance(problem, tol)
        job = BoundJob(problem.groups, problem.storage, method, tolerated, eps=problem.eps)
        return problem.run(job, BoundOperands(problem.A, problem.C, problem.b)).iterations

    arguments = Arguments.check(C, A, b, cones, sense).within_limit()
    return in_float64(arguments.dtype, bound, arguments)


def derivative_residual(
    solution: Solution | LMISolution,
    C: Any,
    A: Any,
    b: Any,
    cones: Cones = None,
    *,
    sense: Sense = "==",
    P: Any = None,
    smoothing: Any = None,
    dC: Any = None,
    db: Any = None,
) -> Float[Array, "*batch"]:
    """How well each problem's derivative is determined.

    Below 1e-6, the derivative is right to three digits, and as a rule to far more. Above it, the
    solution has no derivative in this direction, or float64 barely determines it. It is infinite
    for a problem that was not solved, or whose derivative did not converge.

    Args:
        solution: What `solve` returned for the arguments that follow. For an `LMISolution`, those
            are `solve_lmi`'s: c, F0 and F in the places of C, A and b, and `P`.
        dC: A change of C, or in reverse mode the cotangent of X. The system is the same. For an
            LMI, a change of F0 or the cotangent of Z.
        db: A change of b, or the cotangent of y. For an LMI, a change of c or the cotangent of x.
            With neither, X or x gets a fixed random cotangent.
    """
    others = (solution, smoothing, dC, db)
    is_lmi = isinstance(solution, LMISolution)
    if isinstance(solution, LMISolution):
        if not (isinstance(sense, str) and sense == "=="):
            raise ValueError("sense is for a Solution; solve_lmi has none")
        arguments = lmi_arguments(C, A, b, cones, P, others)
        solution = standard_solution(solution)
    elif isinstance(solution, Solution):
        if P is not None:
            raise ValueError("P is for an LMISolution; solve has none")
        arguments = Arguments.check(C, A, b, cones, sense, others)
    else:
        came = type(solution).__name__
        raise TypeError(f"solution must be a Solution or an LMISolution, got {came}")

    def residual(arguments: Arguments, solution: Solution, mu: Any, dC: Any, db: Any) -> AnyArray:
        problem = FlatProblem.build(arguments)
        rng = np.random.default_rng(0)
        if dC is None and db is None and is_lmi:
            db = rng.normal(size=problem.m)
        elif dC is None and db is None:
            dC = problem.unflatten(rng.normal(size=problem.C.shape[-1]))
        dC = np.zeros(problem.C.shape[-1]) if dC is None else problem.flatten("dC", dC)
        db = problem.vector("db", np.zeros(problem.m) if db is None else db)
        return flat_residual(problem, solution, mu, dC, db)

    others = solution, smoothing, dC, db
    return in_float64(arguments.dtype, residual, arguments.within_limit(), *others)


@usual_promotion()
def flat_residual(
    problem: FlatProblem, solution: Solution, smoothing: Any, dC: AnyArray, db: AnyArray
) -> Float[Array, "*batch"]:
    """`derivative_residual`, for a dC and a db in the form that jobs take."""
    mu = smoothing_operand(problem, smoothing)
    X, S = problem.point("solution", solution.X, solution.y, solution.S)
    point = X, problem.vector("solution.y", solution.y), S, solution.status, np.zeros((), np.int32)
    operands = SensitivityOperands(problem.A, problem.C, problem.b, problem.P, mu, *point, dC, db)
    operands = jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, operands)
    job = SensitivityJob(
        problem.groups,
        problem.storage,
        problem.P is not None,
        mu is not None,
        eps=problem.eps,
        is_lmi=problem.is_lmi,
    )
    used = problem.run(job, operands)
    fallback = cast(SensitivityJob, job.fallback)
    estimate = problem.run(dataclasses.replace(fallback, estimates_error=True), operands)

    # An estimate disturbs the point more, so only `used` shows whether callers get a number.
    return xp.where(xp.isnan(used.dy).any(-1), np.inf, estimate.error_estimate)
