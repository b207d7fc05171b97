"""One call of a layer: from its values in float64 to all that it has found."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._api import FlatProblem, flat_residual, solve_flat, widened
from ..._common import AnyArray, backend, is_traced
from ..._solution import Solution
from ..._status import Status
from .._algebra.maps import fixed
from .._reading.options import Options, is_smoothed, tolerance
from .._solution import LayerSolution, Restart, Standard, WarmSolution, layer_solution
from .parameters import Given
from .retry import ModelAttempt, retried
from .stages import Stages, where_solved


class Starts(NamedTuple):
    """The arguments besides the values that may be traced."""

    smoothing: Any
    restart: Restart | None


class Solved(NamedTuple):
    solution: WarmSolution
    ambiguous: AnyArray  # the constraints that deserve a warning in any problem


class _Once(NamedTuple):
    """One solve of a standard form."""

    stages: Stages
    given: Given
    problem: FlatProblem
    found: Solution
    point: Standard
    attempt: ModelAttempt  # its results are the variables and the objective


def _solve_once(stages: Stages, given: Given, starts: Starts, options: Options) -> _Once:
    smoothing, restart = starts
    earlier = None
    # A start for another form, such as another method's, is of no use.
    if restart is not None and restart.form == str(stages.bridge):
        unused: Any = [None] * 8
        earlier = Solution(*restart.point, *unused)
    options, problem = options | {"smoothing": smoothing}, stages.problem(given)
    unbounded = stages.bridge.form.unbounded
    found = solve_flat(
        problem, warm_start=earlier, allow_rounding=True, unbounded=unbounded, **options
    )
    answer: Any = Standard(found.X, found.y, found.S), found.status
    if backend(*given.arrays) is np and not is_traced(found.y):
        answer = jax.tree.map(np.asarray, answer)
    settings = {
        "tol": tolerance(options, given.dtype),
        "smoothed": is_smoothed(options),
        "accept_inaccurate": options.get("accept_inaccurate", False),
    }
    return _Once(
        stages, given, problem, found, answer[0], stages.results(given, *answer, **settings)
    )


def _solve(
    stages: Stages, given: Given, starts: Starts, options: Options, read: Callable[[_Once], Any]
) -> tuple[ModelAttempt, Standard]:
    """The attempt that stands, with what `read` makes of it for results; and the first's point."""

    def as_written(wanted: AnyArray) -> ModelAttempt:
        some = dataclasses.replace(given, wanted=wanted[..., None])
        second = _solve_once(stages.as_written, some, starts._replace(restart=None), options)
        return second.attempt._replace(results=read(second))

    given = dataclasses.replace(given, arrays=widened(given.arrays))
    first = _solve_once(stages, given, starts, options)
    return retried(first.attempt._replace(results=read(first)), as_written), first.point


def solve(stages: Stages, options: Options, given: Given, starts: Starts) -> Solved:
    def read(once: _Once) -> Any:
        return once.attempt.results, once.found.error, once.found.iterations

    final, point = _solve(stages, given, starts, options, read)
    (variables, objective), error, iterations = final.results
    restart = Restart(fixed(point), str(stages.bridge))
    solution = WarmSolution(variables, objective, error, final.status, iterations, restart)
    return Solved(solution, final.ambiguous.any(tuple(range(final.ambiguous.ndim - 1))))


def derivative_residual(stages: Stages, options: Options, given: Given, starts: Starts) -> AnyArray:
    def read(once: _Once) -> AnyArray:
        dC, db = once.stages.cotangents(once.given, once.point)
        dC, db = once.problem.flatten("dC", dC), once.problem.vector("db", db)
        return flat_residual(once.problem, once.found, starts.smoothing, dC, db)

    final, _ = _solve(stages, given, starts, options, read)
    return where_solved(final.status == Status.OPTIMAL, final.results, np.inf)


def finished(warm_start: Any, solution: WarmSolution) -> LayerSolution:
    """Only a call with a `warm_start` has its restart among its leaves."""
    if warm_start is not None and warm_start is not False:
        return solution
    fields = (getattr(solution, field.name) for field in dataclasses.fields(LayerSolution))
    return layer_solution(tuple(fields), solution.restart, False)
