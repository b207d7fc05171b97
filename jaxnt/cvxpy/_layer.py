"""A CVXPY model as a JAX function of its parameters."""

import functools
from collections.abc import Callable, Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np
from jaxtyping import Array

from .._api import as_array, batch_axes, checked_smoothing, in_float64, raise_unless_optimal
from .._common import AnyArray, cached_property, is_traced, readable_value, staging, warn
from .._runtime import handed_back, numpy_results
from .._solution import PerProblem
from .._sparse import fixed
from .._status import SolveError, is_solved
from ._conic.program import Description, Parameter, Program, describe
from ._reading.internals import all_parameters, is_dpp
from ._reading.options import Options, for_precision, needs_cones, solve_options
from ._reading.translation import read_problem
from ._running import pipeline
from ._running.parameters import checked
from ._running.pipeline import Solved, Starts, finished
from ._running.stages import Stages, where_solved
from ._solution import LayerSolution, Restart, restart_of
from ._storing import from_plain, from_second_release, to_plain


def _check_model(problem: Any, parameters: Any, variables: Any, gp: bool) -> None:
    """Raise an error that names the cause, unless a layer can be made of these."""
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"problem must be a cvxpy.Problem, got {type(problem).__name__}")
    for name, leaves, kind in (
        ("parameters", parameters, cp.Parameter),
        ("variables", variables, cp.Variable),
    ):
        if not isinstance(leaves, list | tuple) or not all(isinstance(x, kind) for x in leaves):
            raise TypeError(f"{name} must be a list of cvxpy.{kind.__name__}, got {leaves!r}")
    listed = {parameter.id for parameter in parameters}
    if len(listed) < len(parameters):
        raise ValueError("parameters holds the same parameter twice")
    if missing := [p.name() for p in all_parameters(problem) if p.id not in listed]:
        raise ValueError(f"parameters lacks the problem's {', '.join(missing)}")
    if not problem.variables():
        raise ValueError("The problem has no variables.")
    if problem.is_mixed_integer():
        raise ValueError("The problem has integer or boolean variables, which jaxnt does not have.")
    for rule, dpp in (("DGP" if gp else "DCP", False), ("DPP", True)):
        for part in (problem.objective, *problem.constraints):
            holds = part.is_dgp(dpp=dpp) if gp else part.is_dcp(dpp=dpp)
            if not (holds or (dpp and not gp and part is problem.objective and is_dpp(part))):
                raise ValueError(
                    f"The problem is not {rule}, because this part is not: {describe(part)}"
                )


def _squares_vary(program: Program) -> bool:
    constraints = program.constraints
    return bool(program.P.terms.nnz or (constraints.G.varying & constraints.is_square).any())


def _or_nan(solution: LayerSolution, options: Options) -> tuple[Array, ...]:
    """The variables, with NaN for each problem that is not solved."""
    is_answer = is_solved(solution.status, options.get("accept_inaccurate", False))
    return tuple(where_solved(is_answer, value, np.nan) for value in solution.variables)


class Layer:
    """A CVXPY problem as a batched, differentiable function, called as cvxpylayers' layer is.

    Args:
        problem: A DPP problem without integers.
        parameters: All its parameters, in the order in which calls give their values.
        variables: What calls return: its variables, or its constraints' `dual_variables`.
        solver: Has no effect. It is here for programs written for cvxpylayers.
        gp: Whether the problem is a geometric program.
        verbose: Whether to print the standard form that the problem becomes.
        canon_backend: CVXPY's backend for canonicalisation.
        solver_args: Defaults for `method`, `tol`, `max_steps`, `smoothing` and
            `accept_inaccurate`, as in `solve`.
    """

    def __init__(
        self,
        problem: cp.Problem,
        parameters: Sequence[cp.Parameter],
        variables: Sequence[cp.Variable],
        solver: Any = None,
        gp: bool = False,
        verbose: bool = False,
        canon_backend: str | None = None,
        solver_args: Mapping[str, Any] | None = None,
    ) -> None:
        gp = bool(gp)
        _check_model(problem, parameters, variables, gp)
        options = solve_options(solver_args)
        sign = -1 if isinstance(problem.objective, cp.Maximize) else 1
        named = tuple(
            Parameter(p.name(), p.shape, bool(p.is_complex()), bool(p.is_nonpos()))
            for p in parameters
        )
        model = read_problem(problem, parameters, variables, True, gp, canon_backend)
        self._build(Description(named, sign, gp, options, model, None))
        # For the full-step methods. Squares that vary need CVXPY's own cones, if it has them.
        if _squares_vary(self._native.bridge.program) and problem.objective.is_dcp(dpp=True):
            conic = read_problem(problem, parameters, variables, False, gp, canon_backend)
            self._description = self._description._replace(conic_model=conic)
        if verbose:
            print(self)

    def _build(self, description: Description) -> None:
        self._description = description
        self._native = Stages(description, description.model, False)

    def __getstate__(self) -> dict[str, Any]:
        return to_plain(self._description)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._build(from_plain(state) if "version" in state else from_second_release(state))

    @cached_property
    def _conic(self) -> Stages:
        description, program = self._description, self._native.bridge.program
        if description.conic_model is not None:
            return Stages(description, description.conic_model, True)
        if program.constraints.squares and not _squares_vary(program):
            return Stages(description, description.model, True)
        return self._native

    def _stages(self, options: dict[str, Any]) -> Stages:
        return self._conic if needs_cones(options) else self._native

    def __repr__(self) -> str:
        return f"Layer({self._stages(self._description.options).bridge})"

    def __call__(
        self,
        *values: Any,
        solver_args: Mapping[str, Any] | None = None,
        warm_start: LayerSolution | bool = False,
    ) -> tuple[Array, ...]:
        """The variables' optimal values. Axes before a parameter's own are batch axes.

        If a problem is not solved, this raises a `SolveError`. Under `jit` or `vmap`, where
        statuses are not known yet, or with `raise_on_error=False` in `solver_args`, that problem's
        values are NaN instead. A layer keeps nothing between calls, so `warm_start=True` starts
        cold, and gives the same answer. An earlier result of `solve` does start it warm.
        """
        options, restart = self._options(solver_args), self._restart(warm_start, lenient=True)
        throw = options.get("raise_on_error", True)
        with numpy_results():
            solution, ambiguous = self._solve(values, restart, **options)
            self._report(solution.status, ambiguous, options, throw)
            is_sound = throw and readable_value(solution.status) is not None
            variables = solution.variables if is_sound else _or_nan(solution, options)
        return handed_back(variables, solution.error.dtype)

    def solve(
        self,
        *values: Any,
        solver_args: Mapping[str, Any] | None = None,
        warm_start: LayerSolution | bool | None = None,
    ) -> LayerSolution:
        """The same as a call, but with statuses and objectives, and no error if a problem fails.

        Args:
            warm_start: An earlier result of this layer, for similar values. One that is to pass
                into or out of `jit` or `scan` must itself come from a call with a `warm_start`.
                For the first such call, give True.
        """
        options, restart = self._options(solver_args), self._restart(warm_start)
        if warm_start is True and staging() and not needs_cones(options):
            restart = pipeline.NO_RESTART
        with numpy_results():
            solution, ambiguous = self._solve(values, restart, **options)
            self._report(solution.status, ambiguous, options, throw=False)
        return finished(warm_start, handed_back(solution, solution.error.dtype))

    def derivative_residual(
        self,
        *values: Any,
        solver_args: Mapping[str, Any] | None = None,
        cotangents: Sequence[Any] | None = None,
    ) -> PerProblem:
        """How well the derivatives of the variables are determined, for each problem.

        This is `jaxnt.derivative_residual`. It is infinite for a problem that was not solved.

        Args:
            cotangents: The gradient of your loss in each variable, or None for one that it does
                not read. By default they are fixed random numbers.
        """
        options, arrays = self._options(solver_args), self._cotangents(cotangents)
        return self._run(pipeline.derivative_residual, fixed(values), options, None, arrays)

    def _cotangents(self, cotangents: Sequence[Any] | None) -> list[AnyArray]:
        """An array for each variable, that ends in its shape."""
        outputs, rng = self._native.outputs, np.random.default_rng(0)
        if cotangents is None:
            drawn = [(rng.normal(size=(2, *x.shape)), x.complex_) for x in outputs]
            return [real + 1j * other if both else real for (real, other), both in drawn]
        if not isinstance(cotangents, list | tuple) or len(cotangents) != len(outputs):
            raise TypeError(
                f"cotangents must be a list with one for each of the {len(outputs)} variables"
            )
        arrays = []
        for i, (given, output) in enumerate(zip(cotangents, outputs, strict=True)):
            name = f"cotangents[{i}]"
            array = np.zeros(output.shape) if given is None else as_array(name, given)
            batch_axes(name, array, output.shape, "to fit its variable", output.complex_)
            arrays.append(fixed(array))
        return arrays

    def _options(self, solver_args: Mapping[str, Any] | None) -> Options:
        return solve_options(solver_args, self._description.options)

    def _restart(self, earlier: Any, lenient: bool = False) -> Restart | None:
        if not isinstance(earlier, LayerSolution):
            if lenient or earlier is None or isinstance(earlier, bool):
                return None
            raise TypeError(
                f"warm_start must be a LayerSolution, True or None, got {type(earlier).__name__}"
            )
        theirs = [np.shape(x)[np.ndim(earlier.status) :] for x in earlier.variables]
        if theirs != (ours := [output.shape for output in self._native.outputs]):
            raise ValueError(
                f"warm_start is from another layer: its variables have shapes {theirs}, not {ours}"
            )
        return restart_of(earlier)

    def _run(
        self,
        work: Callable[..., Any],
        values: Sequence[Any],
        options: Options,
        restart: Restart | None,
        *others: Any,
    ) -> Any:
        """One of the functions of `pipeline`, in the precision of the values."""
        starts = Starts(checked_smoothing(options.get("smoothing")), restart)
        given = checked(self._description.parameters, values, is_traced(starts))
        settings = for_precision(options, given.dtype) | {"smoothing": None}
        work = functools.partial(work, self._stages(options), settings)
        return in_float64(given.dtype, work, given, starts, *others)

    def _solve(self, values: Sequence[Any], restart: Restart | None, **options: Any) -> Solved:
        return self._run(pipeline.solve, values, options, restart)

    def _variables(
        self, values: Sequence[Any], restart: Restart | None, **options: Any
    ) -> tuple[tuple[Array, ...], AnyArray, AnyArray]:
        """Of `_solve`, only what a call returns and what `_report` needs, for PyTorch to jit."""
        solution, ambiguous = self._solve(values, restart, **options)
        return _or_nan(solution, options), solution.status, ambiguous

    def _report(self, status: AnyArray, ambiguous: AnyArray, options: Options, throw: bool) -> None:
        """Give the error or the warning that a solution calls for, where its values are known."""
        status, ambiguous = readable_value(status), readable_value(ambiguous)
        doubt = ""
        if ambiguous is not None and ambiguous.any():
            doubt = self._native.bridge.program.sources.doubt(ambiguous)
        if throw and status is not None:
            try:
                accepted = options.get("accept_inaccurate", False)
                raise_unless_optimal(SimpleNamespace(status=status), accepted)
            except SolveError as error:
                raise SolveError(f"{error} {doubt}".rstrip(), error.status) from None
        if doubt:
            warn(doubt)
