"""Other solvers on a model, one problem at a time through CVXPY, whose own time is not counted."""

import time
import warnings
from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any, NamedTuple
from unittest import mock

import cvxpy as cp
import numpy as np
from threadpoolctl import threadpool_limits

from jaxnt._runtime.allowance import cores

from ..benchmark.peers import TOLERANCE, silence
from ..generators.cvxpy_models import Model

# Passes over a peer's problems, of which the faster counts.
_PASSES = 2


def _reported(problem: cp.Problem) -> float:
    statistics: Any = problem.solver_stats
    return statistics.solve_time + (statistics.setup_time or 0)


def _clarabel(problem: cp.Problem) -> float:
    problem.solve(solver=cp.CLARABEL, max_threads=1)
    return _reported(problem)


def _scs(problem: cp.Problem) -> float:
    problem.solve(solver=cp.SCS, eps=TOLERANCE, max_iters=20_000, warm_start=False)
    return _reported(problem)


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


SOLVERS: dict[str, Callable[[cp.Problem], float]] = {
    "Clarabel": _clarabel,
    "SCS": _scs,
    "Moreau": _moreau,
    "SDPA": _sdpa,
}


class Rival(NamedTuple):
    microseconds: float  # for one problem, credited with all cores; infinite if it failed
    optima: np.ndarray  # of the first problems


def applies(name: str, model: Model) -> bool:
    """SDPA has no quadratic objective."""
    return name != "SDPA" or model.problem.objective.expr.is_affine()


def measure(name: str, model: Model, values: Sequence[np.ndarray], budget: float) -> Rival:
    """On these problems, or on as many as it begins within `budget` seconds."""

    def solve(k: int) -> tuple[float, Any]:
        for parameter, value in zip(model.parameters, values, strict=True):
            parameter.value = value[k]
        return SOLVERS[name](model.problem), model.problem.value

    count, seconds, optima, spent = len(values[0]), [], [], 0.0
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        try:
            for k in list(range(count)) * _PASSES:
                start = time.perf_counter()
                own, optimum = solve(k)
                # The first call also holds CVXPY's work on the model.
                spent += time.perf_counter() - start if seconds else own
                seconds.append(own)
                optima.append(optimum)
                if spent > budget:
                    break
        except cp.SolverError:
            return Rival(np.inf, np.zeros(0))
    passes = [seconds[i : i + count] for i in range(0, len(seconds) - count + 1, count)]
    best = min(float(np.mean(times)) for times in passes or [seconds])
    return Rival(1e6 * best / cores(), np.array(optima[:count], float))
