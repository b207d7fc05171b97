"""One call of a layer, from its values in float64 to its variables and their status.

    1. reduce    put the values into the cone program, and that into standard form   _reductions/
    2. solve     run the solver's own pipeline                                       jaxnt/_solver/
    3. restore   undo the reductions, and move the variables into their domains      _answer/
    4. check     measure the answer on the model as it was written                   _answer/

All that no parameter affects was done when the `Bridge` was built. `Stages` compiles steps 1, 3
and 4 where their arrays are traced. `Solver` takes the same steps on a bridge, with no parameters.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._api import FlatProblem, as_solution, flat_residual, run_solve, widened
from ..._common import AnyArray, is_traced, readable_value, usual_promotion
from ..._common.unstable import known_value
from ..._derivative import require_solved
from ..._linalg import all_numpy
from ..._solution import Solution, bare_solution
from ..._sparse import fixed
from ..._status import Status, is_solved
from .._reading.options import Options, is_smoothed, tolerance
from .._solution import LayerSolution, Restart, Standard, WarmSolution, layer_solution
from .bridge import ModelAttempt
from .parameters import Given
from .stages import Stages, where_solved, without_tracers

# Raising a weight to 1e-7 of the others moves a unique solution by less than this.
_SAME = 1e-3


# A cold start that takes the program of the warm ones which follow it.
NO_RESTART = Restart(Standard((), None, ()), "")


class Starts(NamedTuple):
    """The arguments besides the values that may be traced."""

    smoothing: Any
    restart: Restart | None


class Solved(NamedTuple):
    """What a layer's call has found."""

    solution: WarmSolution
    ambiguous: AnyArray  # as in `Checked`, for any problem


class _Once(NamedTuple):
    """One solve of a standard form."""

    stages: Stages
    given: Given
    problem: FlatProblem
    found: Solution  # with no derivative
    point: Any  # as `Bridge.point` gives it
    attempt: ModelAttempt  # its results are the variables and the objective


def _solve_once(stages: Stages, given: Given, starts: Starts, options: Options) -> _Once:
    """Steps 1 to 4."""
    bridge, (smoothing, restart) = stages.bridge, starts
    options = options | {"smoothing": smoothing}

    # 1. Reduce.
    problem = stages.problem(given)

    # 2. Solve. A start for another form, such as another method's, is of no use.
    earlier = None
    if restart is not None and restart.form == bridge.signature:
        earlier = bare_solution(*restart.point)
    elif restart is not None and restart.form == NO_RESTART.form:
        # The solver drops a start that is not finite.
        nowhere = problem.unflatten(np.full(problem.C.shape[-1], np.nan))
        earlier = bare_solution(nowhere, np.zeros(problem.m), nowhere)
    found = run_solve(problem, warm_start=earlier, is_model=True, **options)
    point, claim = bridge.point(problem, found), found.status
    if all_numpy(*given.arrays) and not is_traced(found.y):
        point, claim = jax.tree.map(np.asarray, (point, claim))

    # 3. Restore, and 4. check.
    attempt = stages.results(
        given,
        point,
        claim,
        tol=tolerance(options, given.dtype),
        smoothed=is_smoothed(options),
        accept_inaccurate=options.get("accept_inaccurate", False),
    )
    solution = as_solution(problem, without_tracers(found))
    return _Once(stages, given, problem, solution, point, attempt)


def solve(stages: Stages, options: Options, given: Given, starts: Starts) -> Solved:
    given = stages.widened(given)
    once = _solve_once(stages, given, starts, options)
    found, (_, status, ambiguous) = once.found, once.attempt
    results = _with_small_weights(once, starts, options)
    variables, objective = _required(results, status, stages, given, starts, options)
    restart = Restart(Standard(found.X, found.y, found.S), stages.bridge.signature)
    solution = WarmSolution(variables, objective, found.error, status, found.iterations, restart)
    return Solved(solution, ambiguous.any(tuple(range(status.ndim))))


def _required(
    results: Any, status: AnyArray, stages: Stages, given: Given, starts: Starts, options: Options
) -> Any:
    data = [*zip(given.arrays, stages.ranks, strict=True), (starts.smoothing, 0)]
    return require_solved(results, status, data, options.get("accept_inaccurate", False))


def derivative_residual(
    stages: Stages, options: Options, given: Given, starts: Starts, cotangents: list[AnyArray]
) -> AnyArray:
    def residual(once: _Once) -> AnyArray:
        dC, db = once.stages.cotangents(once.given, once.point, widened(cotangents))
        dC = once.problem.flatten("dC", dC)
        db = once.problem.vector("db", db)
        return flat_residual(once.problem, once.found, starts.smoothing, dC, db)

    given = stages.widened(given)
    once = _solve_once(stages, given, starts, options)
    found = first = residual(once)
    if _may_overlook(once, options):
        raised, wanted = _raised(once, options)

        def again() -> AnyArray:
            second = _solve_once(stages, raised, starts, options)
            taken = wanted
            for pair in zip(once.attempt.results[0], second.attempt.results[0], strict=True):
                taken = _agrees(*pair, taken)
            return where_solved(taken, residual(second), first)

        found = _if_any(wanted, again, first)
    return where_solved(once.attempt.status == Status.OPTIMAL, found, np.inf)


def finished(warm_start: Any, solution: WarmSolution) -> LayerSolution:
    """Only a call with a `warm_start` has its restart among its leaves."""
    if warm_start is not None and warm_start is not False:
        return solution
    fields = (getattr(solution, field.name) for field in dataclasses.fields(LayerSolution))
    return layer_solution(tuple(fields), solution.restart, False)


@jax.custom_batching.custom_vmap
def _anywhere(mask: AnyArray) -> AnyArray:
    """Over the axes of `vmap` too, under which a branch on each problem would run for all."""
    return mask.any()


_anywhere.def_vmap(lambda size, batched, mask: (_anywhere(mask), False))


def _if_any(mask: AnyArray, again: Callable[[], Any], otherwise: Any) -> Any:
    """The result of a second solve, which runs only if the mask holds for some problem."""
    needed = known_value(mask)
    needed = known_value(_anywhere(mask)) if needed is None else needed.any()
    if needed is not None:
        return again() if np.asarray(needed) else otherwise
    # Without a checkpoint, every gradient would fill the unused branch's residuals with zeros.
    return jax.lax.cond(_anywhere(mask), jax.checkpoint(again), lambda: otherwise)


def _may_overlook(once: _Once, options: Options) -> bool:
    # On the central path the barrier holds every variable.
    return once.stages.has_weights and not is_smoothed(options)


@usual_promotion()
def _raised(once: _Once, options: Options) -> tuple[Given, AnyArray]:
    """The values with each overlooked weight raised, and the problems that have such a weight."""
    given, status = once.given, once.attempt.status
    shortfalls = once.stages.shortfalls(*without_tracers((given, once.point)))
    arrays, wanted = [], np.False_
    for array, lack in zip(given.arrays, shortfalls, strict=True):
        arrays.append(array if lack is None else array + lack)
        if lack is not None:
            wanted = wanted | (lack != 0).any(tuple(range(status.ndim, lack.ndim)))
    wanted = wanted & is_solved(status, options.get("accept_inaccurate", False))
    return dataclasses.replace(given, arrays=arrays, wanted=wanted[..., None]), wanted


@usual_promotion()
def _agrees(first: AnyArray, second: AnyArray, wanted: AnyArray) -> AnyArray:
    """Where a variable has stayed as it was. If it has not, the weights chose among optima."""
    first, second = fixed((first, second))
    axes = tuple(range(wanted.ndim, first.ndim))
    moved, size = (abs(x).max(axes, initial=0) for x in (second - first, first))
    return wanted & (moved <= _SAME * (1 + size))


def _with_small_weights(once: _Once, starts: Starts, options: Options) -> Any:
    """The variables and the objective, with the one-sided derivative where a weight is overlooked.

    That is the derivative of a second solve, at larger weights. Only differentiation runs it.
    """
    if not (_may_overlook(once, options) and is_traced(once.given)):
        return once.attempt.results
    stages, cold = once.stages, Starts(None, None)
    raised, wanted = _raised(once, options)
    if (known := readable_value(wanted)) is not None and not known.any():
        return once.attempt.results

    @usual_promotion()
    def resolved(first: Any, raised: Given, wanted: AnyArray) -> Any:
        attempt = _solve_once(stages, raised, cold, options).attempt
        # The second solve may fail, and then the derivative is missing.
        status = where_solved(wanted, attempt.status, np.int32(Status.OPTIMAL))
        variables, objective = _required(attempt.results, status, stages, raised, cold, options)

        def chosen(old: AnyArray, new: AnyArray) -> AnyArray:
            return where_solved(_agrees(old, new, wanted) | (status != Status.OPTIMAL), new, old)

        return tuple(map(chosen, first[0], variables)), where_solved(wanted, objective, first[1])

    def merged(first: Any, raised: Given, wanted: AnyArray) -> Any:
        return _if_any(wanted, lambda: resolved(first, raised, wanted), first)

    @jax.custom_jvp
    def results(first: Any, raised: Given, wanted: AnyArray) -> Any:
        return first

    results.defjvp(lambda at, moved: (results(*at), jax.jvp(merged, at, moved)[1]))
    return results(once.attempt.results, raised, wanted)
