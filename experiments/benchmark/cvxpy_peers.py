"""Other solvers on a model, one problem at a time through CVXPY, whose own time is not counted."""

import warnings
from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any
from unittest import mock

import cvxpy as cp
import numpy as np

from .contest import TOLERANCE, Prepare, Result
from .native_peers import silence

# It solves the problem, and gives the seconds by the solver's own clock.
Solve = Callable[[cp.Problem], float]


def reported(problem: cp.Problem) -> float:
    statistics: Any = problem.solver_stats
    return statistics.solve_time + (statistics.setup_time or 0)


def _clarabel(problem: cp.Problem) -> float:
    problem.solve(solver=cp.CLARABEL, max_threads=1)
    return reported(problem)


def _scs(problem: cp.Problem) -> float:
    problem.solve(solver=cp.SCS, eps=TOLERANCE, max_iters=20_000, warm_start=False)
    return reported(problem)


def _moreau(problem: cp.Problem) -> float:
    """Without its set-up, which a batch would share."""
    problem.solve(solver="MOREAU", device="cpu", warm_start=False)
    statistics: Any = problem.solver_stats
    return statistics.solve_time


def _sdpa(problem: cp.Problem) -> float:
    """CVXPY drops SDPA's own clock, so it is read on the way."""
    library, seconds = import_module("sdpap"), []
    original = library.solve

    def solve(*arguments: Any) -> Any:
        found = original(*arguments)
        seconds.append(found[3]["sdpa"])
        return found

    with mock.patch.object(library, "solve", solve), silence():
        problem.solve(solver=cp.SDPA, numThreads=1, epsilonStar=TOLERANCE, epsilonDash=TOLERANCE)
    return sum(seconds)


SOLVERS: dict[str, Solve] = {
    "Clarabel": _clarabel,
    "SCS": _scs,
    "Moreau": _moreau,
    "SDPA": _sdpa,
}


def one_at_a_time(
    solve: Solve, problem: cp.Problem, parameters: Sequence[cp.Parameter], values: Sequence[Any]
) -> Prepare:
    """The answers are the optimal values, for each parameter's batch of `values`."""
    # A problem keeps its translation for one solver only.
    own = cp.Problem(problem.objective, problem.constraints)

    def run(count: int) -> Result:
        optima, seconds = [], 0.0
        for k in range(count):
            for parameter, batch in zip(parameters, values, strict=True):
                parameter.value = batch[k]
            with warnings.catch_warnings(action="ignore"):
                seconds += solve(own)
            optima.append(own.value)
        return Result(np.array(optima, float), seconds=seconds)

    return lambda count: lambda: run(count)
