"""The public `solve`, and the way from its arguments to a job and back.

    check       the caller's arguments ──► `Arguments`        arguments.py
    flatten     `Arguments` ──► `FlatProblem`, in float64     problem.py
    run         `FlatProblem` ──► flat results                `run_solve`
    unflatten   flat results ──► `Solution`                   `as_solution`

`run_solve` describes the work as a job. The runtime cuts the batch into tiles, and hands each to
the pipeline in `_solver/pipeline.py`.
"""

from collections.abc import Callable
from dataclasses import fields
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._common import AnyArray, count, flag, number, readable_value
from .._cones import Space
from .._derivative import DifferentiableSolve, require_solved
from .._methods import FullStepMethod, Method, PredictorCorrector
from .._runtime import handed_back, numpy_results
from .._settings import DEFAULT_TOLERANCES
from .._solution import History, Solution
from .._solver import SolveOperands, SolveResults
from .._status import SolveError, Status, is_solved, which_problems
from .arguments import Arguments, Cones, Sense
from .precision import as_array, in_float64
from .problem import ConstantA, FlatProblem
from .tiny_rows import warn_of_noise


def solve(
    C: Any,
    A: Any,
    b: Any,
    cones: Cones = None,
    *,
    sense: Sense = "==",
    method: Method | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    smoothing: Any = None,
    warm_start: Solution | None = None,
    history: bool = False,
    throw: bool = False,
    accept_inaccurate: bool = False,
) -> Solution:
    """Minimise Tr(CX) subject to Tr(A_i X) = b_i and X ⪰ 0, for each problem of a batch.

    The dual is to maximise bᵀy subject to Σ y_i A_i + S = C and S ⪰ 0. Leading axes broadcast.
    Of the options, only `smoothing` and `warm_start` may be traced.

    Args:
        C: `[..., n, n]`. With a list of `cones`, a list of blocks `[..., *cone.shape]`.
        A: `[..., m, n, n]`. With a list of `cones`, a list of blocks `[..., m, *cone.shape]`.
        b: `[..., m]`.
        cones: The cone of each block. None is one PSD matrix, Hermitian if the data is complex.
        sense: "==", "<=" or ">=", for all constraints or as a list with one for each.
        method: `PredictorCorrector()` by default, or `FullNT(...)` or `AdaptiveNT(...)`.
        tol: The relative tolerance: by default 1e-8 in float64 and 1e-5 in float32.
        max_steps: The most main iterations of a pass. By default it is 200, or a full-step
            method's bound, and twice that with a warm start.
        smoothing: μ > 0 gives the central-path point XS = μI. It may be traced or batched.
        warm_start: The solution of a similar problem.
        history: Whether to record each iteration in `Solution.history`.
        throw: Whether to raise a `SolveError` if any status is not OPTIMAL. Under `jit` and
            `vmap` the error is Equinox's, which is a `RuntimeError` too.
        accept_inaccurate: Whether an INACCURATE problem has a derivative, and raises no error.
    """
    throw = flag("throw", throw)
    arguments = Arguments.check(C, A, b, cones, sense, (smoothing, warm_start)).within_limit()
    options = {"method": method, "tol": tol, "max_steps": max_steps, "history": history}
    solution = solve_checked(
        solve_flat, arguments, smoothing, warm_start, accept_inaccurate=accept_inaccurate, **options
    )
    return raise_unless_optimal(solution, accept_inaccurate) if throw else solution


def flatten(arguments: Arguments) -> FlatProblem:
    """The flat problem, after a warning if known rows of it look like rounding errors."""
    problem = FlatProblem.build(arguments)
    warn_of_noise(problem)
    return problem


def solve_checked(
    run: Callable[..., Any],
    arguments: Arguments,
    smoothing: Any,
    warm_start: Any,
    constant_A: ConstantA | None = None,
    /,
    **options: Any,
) -> Any:
    """All that follows the check. `run` is `solve_flat`, or its like for an LMI.

    `constant_A` is for a caller that traces an A whose values it has seen.
    """

    def solved(arguments: Arguments, smoothing: Any, warm_start: Any, A: ConstantA | None) -> Any:
        problem = flatten(arguments) if A is None else FlatProblem.build(arguments, A)
        solution = run(problem, smoothing=smoothing, warm_start=warm_start, **options)
        data = (problem.A, 2), (problem.C, 1), (problem.b, 1), (problem.P, 2), (smoothing, 0)
        accepted = options.get("accept_inaccurate", False)
        return require_solved(solution, solution.status, data, accepted)

    with numpy_results():
        smoothing = checked_smoothing(smoothing)
        solution = in_float64(arguments.dtype, solved, arguments, smoothing, warm_start, constant_A)
    return handed_back(solution, arguments.dtype)


def tolerance(problem: FlatProblem, tol: float | None) -> float:
    return (
        DEFAULT_TOLERANCES[problem.dtype]
        if tol is None
        else number("tol", tol, "a positive number")
    )


def checked_smoothing(smoothing: Any) -> AnyArray | None:
    """μ as an array, or None if it is known that there is no smoothing."""
    if smoothing is None:
        return None
    mu = as_array("smoothing", smoothing)
    is_number = isinstance(mu, np.ndarray) and mu.ndim == 0 and mu.dtype.kind != "c"
    expected = "a positive number, or 0 or None for none"
    if is_number and number("smoothing", float(mu), expected, lambda x: x >= 0) == 0:
        return None
    return mu


def smoothing_operand(problem: FlatProblem, smoothing: Any) -> AnyArray | None:
    """μ as a job's operand, or None if there is no smoothing."""
    if (mu := checked_smoothing(smoothing)) is None:
        return None
    mu = problem.array("smoothing", mu, ())
    # Without a cone there is no barrier to weigh.
    return None if problem.slacks.shape[1] and not problem.slacks.any() else mu


def check_symmetric(method: Method, problem: FlatProblem) -> None:
    if isinstance(method, FullStepMethod) and not Space(problem.groups).symmetric:
        raise ValueError(
            f"{type(method).__name__} takes no Exponential or Power block: the theory of full "
            "Nesterov-Todd steps needs symmetric cones. Use PredictorCorrector()."
        )


def solve_flat(problem: FlatProblem, **options: Any) -> Solution:
    """Run and unflatten, with the options of `solve`."""
    # Naming these refuses them among the caller's options.
    return as_solution(problem, run_solve(problem, is_model=False, value_only=False, **options))


def run_solve(
    problem: FlatProblem,
    *,
    method: Method | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    smoothing: Any = None,
    warm_start: Solution | None = None,
    history: bool = False,
    accept_inaccurate: bool = False,
    is_model: bool = False,
    value_only: bool = False,
) -> SolveResults:
    """The options are `solve`'s, and X and S stay flat. The last two are for jaxnt's own callers.

    `is_model` is as in `Task`. With `value_only`, the caller refines the point itself, and takes no
    derivative through the solver.
    """
    method = PredictorCorrector() if method is None else method
    if not isinstance(method, Method):
        raise TypeError(
            f"method must be PredictorCorrector(), FullNT(...) or AdaptiveNT(...), got {method!r}"
        )
    tol, groups = tolerance(problem, tol), problem.groups
    if not method._homogeneous and Space(groups).has_squares:
        raise ValueError(
            f"{type(method).__name__} takes no quadratic term P: the theory of full steps is for "
            "linear objectives. Use PredictorCorrector(), or write the term as a second-order cone."
        )
    check_symmetric(method, problem)
    mu = smoothing_operand(problem, smoothing)
    earlier = ()
    if warm_start is not None:
        if not isinstance(warm_start, Solution):
            raise TypeError(
                f"warm_start must be a Solution or None, got {type(warm_start).__name__}"
            )
        if not method._scales:
            raise ValueError(
                "warm_start needs scale=True: with scale=False the start is the paper's ζI"
            )
        earlier = problem.point("warm_start", warm_start.X, warm_start.y, warm_start.S)
    if max_steps is None:
        # A warm start that fails is followed by a cold one.
        max_steps = method._step_limit(Space(groups).rank, tol) * (2 if earlier else 1)

    job = DifferentiableSolve(
        groups,
        problem.storage,
        method=method,
        tol=tol,
        max_steps=count("max_steps", max_steps),
        is_model=is_model,
        value_only=value_only,
        accept_inaccurate=flag("accept_inaccurate", accept_inaccurate),
        quadratic=problem.P is not None,
        smoothed=mu is not None,
        warm=bool(earlier),
        history=flag("history", history),
        eps=problem.eps,
        is_lmi=problem.is_lmi,
    )
    found = problem.run(
        job, SolveOperands(problem.A, problem.C, problem.b, problem.P, mu, *earlier)
    )
    return found if problem.m else found._replace(y=found.y[..., :0])


def as_solution(problem: FlatProblem, found: SolveResults) -> Solution:
    steps = found.history
    records = None if steps is None else History(*(steps[..., i] for i in range(steps.shape[-1])))
    found = found._replace(
        X=problem.unflatten(found.X),
        S=problem.unflatten(found.S),
        history=records,
    )
    return Solution(**{field.name: getattr(found, field.name) for field in fields(Solution)})


_FAILURES = [f"jaxnt: a problem ended as {status.name}. {status.message}" for status in Status]


def raise_unless_optimal(solution: Any, accept_inaccurate: bool = False) -> Any:
    """Return `solution`, unless some problem in it is not solved."""
    status = readable_value(solution.status)
    if status is None:
        failed = ~is_solved(solution.status, accept_inaccurate)
        worst = jnp.max(solution.status, where=failed, initial=Status.OPTIMAL)
        return eqx.branched_error_if(solution, worst != Status.OPTIMAL, worst, _FAILURES)
    failed = ~is_solved(status, accept_inaccurate)
    if failed.any():
        raise SolveError(_FAILURES[status[failed][0]] + which_problems(failed), status.copy())
    return solution
