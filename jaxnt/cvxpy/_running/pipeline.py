"""One call of a layer, from its values in float64 to its variables and their status.

    1. reduce    put the values into the cone program, and that into standard form   _reductions/
    2. solve     run the solver's own pipeline                                       jaxnt/_solver/
    3. restore   undo the reductions, and move the variables into their domains      _answer/
    4. check     measure the answer on the model as it was written                   _answer/
    5. retry     solve again with nothing left out as noise, where that may help     `retried`

All that no parameter affects was done when the `Bridge` was built. `Stages` compiles steps 1, 3
and 4 where their arrays are traced. `Solver` takes the same steps on a bridge, with no parameters.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._api import FlatProblem, as_solution, flat_residual, run_solve, widened
from ..._common import AnyArray, is_traced, usual_promotion
from ..._common.unstable import known_value
from ..._linalg import backend
from ..._runtime import execution_mode, in_mode
from ..._solution import Solution, bare_solution
from ..._sparse import fixed
from ..._status import Status, is_conclusive
from .._reading.options import Options, is_smoothed, tolerance
from .._solution import LayerSolution, Restart, Standard, WarmSolution, layer_solution
from .bridge import ModelAttempt
from .parameters import Given
from .stages import Stages, where_solved


class Starts(NamedTuple):
    """The arguments besides the values that may be traced."""

    smoothing: Any
    restart: Restart | None


class Solved(NamedTuple):
    """What a layer's call has found."""

    solution: WarmSolution
    ambiguous: AnyArray  # the constraints that deserve a warning in any problem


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
    unbounded = bridge.form.unbounded
    found = run_solve(
        problem, warm_start=earlier, allow_rounding=True, unbounded=unbounded, **options
    )
    point, claim = bridge.point(problem, found), found.status
    if backend(*given.arrays) is np and not is_traced(found.y):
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
    return _Once(stages, given, problem, as_solution(problem, fixed(found)), point, attempt)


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
    start = Standard(first.found.X, first.found.y, first.found.S)
    # 5. Retry.
    return retried(first.attempt._replace(results=read(first)), as_written), start


def solve(stages: Stages, options: Options, given: Given, starts: Starts) -> Solved:
    def read(once: _Once) -> Any:
        return once.attempt.results, once.found.error, once.found.iterations

    final, point = _solve(stages, given, starts, options, read)
    (variables, objective), error, iterations = final.results
    restart = Restart(point, stages.bridge.signature)
    solution = WarmSolution(variables, objective, error, final.status, iterations, restart)
    return Solved(solution, final.ambiguous.any(tuple(range(final.ambiguous.ndim - 1))))


def derivative_residual(stages: Stages, options: Options, given: Given, starts: Starts) -> AnyArray:
    def read(once: _Once) -> AnyArray:
        dC, db = once.stages.cotangents(once.given, once.point)
        dC = once.problem.flatten("dC", dC)
        db = once.problem.vector("db", db)
        return flat_residual(once.problem, once.found, starts.smoothing, dC, db)

    final, _ = _solve(stages, given, starts, options, read)
    return where_solved(final.status == Status.OPTIMAL, final.results, np.inf)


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


@usual_promotion()
def _merged(first: ModelAttempt, second: ModelAttempt) -> ModelAttempt:
    # The first status was checked on the model as written, unless it says unbounded.
    better = is_conclusive(second.status) | (first.status == Status.DUAL_INFEASIBLE)
    taken = first.retry & better
    results, status = jax.tree.map(functools.partial(where_solved, taken), second[:2], first[:2])
    decided = is_conclusive(first.status) & (status != first.status)
    ambiguous = first.ambiguous | (first.changed & decided[..., None])
    return first._replace(results=results, status=status, ambiguous=ambiguous)


def retried(first: ModelAttempt, as_written: Callable[[AnyArray], ModelAttempt]) -> ModelAttempt:
    """`as_written` solves the problems of a mask. Under `jit` it runs only if there are any."""
    if first.retry is None:
        return first

    def again() -> ModelAttempt:
        # It is seldom needed, so under `jit` too its solver is compiled only once that pays.
        with in_mode("counted" if execution_mode() == "auto" else execution_mode()):
            return _merged(first, as_written(first.retry))

    needed = known_value(first.retry)
    needed = known_value(_anywhere(first.retry)) if needed is None else needed.any()
    if needed is not None:
        return again() if np.asarray(needed) else first
    # Without a checkpoint, every gradient would fill the unused branch's residuals with zeros.
    return jax.lax.cond(_anywhere(first.retry), jax.checkpoint(again), lambda: first)
