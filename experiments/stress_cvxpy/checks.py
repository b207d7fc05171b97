"""Answers from a layer or a solver, and their check on the user's own expressions."""

import warnings
from typing import Any, NamedTuple, cast

import cvxpy as cp
import numpy as np

from jaxnt import Free, Nonnegative, Status
from jaxnt.cvxpy import Layer, Solver

from .computed import Computed
from .models import Data, Family, Parametrised, Planted, write

# A hundred times the solver's default tolerance, as in the other stress experiment.
TOLERANCE = 1e-6
# What a row may miss by, beside the sum of its terms' sizes: a few hundred roundings.
ROUNDING = 1e-13
# The same where the data has only float32's digits.
SINGLE_TOLERANCE = 1e-3
_STATUSES = {
    cp.OPTIMAL: Status.OPTIMAL,
    cp.OPTIMAL_INACCURATE: Status.INACCURATE,
    cp.INFEASIBLE: Status.PRIMAL_INFEASIBLE,
    cp.UNBOUNDED: Status.DUAL_INFEASIBLE,
    cp.USER_LIMIT: Status.MAX_STEPS,
}


class Answers(NamedTuple):
    """For the first models of a batch, or all of them."""

    status: np.ndarray
    x: np.ndarray  # flat
    objective: np.ndarray


class Verdicts(NamedTuple):
    solved: np.ndarray
    false_optimal: np.ndarray
    false_certificate: np.ndarray


def by_layer(layer: Layer, model: Parametrised, data: Data) -> Answers:
    found = layer.solve(*model.values(data))
    x = np.asarray(found.variables[0]).reshape(data.c.shape)
    return Answers(np.asarray(found.status), x, np.asarray(found.objective))


def by_solver(solver: Any, family: Family, data: Data, count: int) -> Answers:
    """Write each of the first `count` models with constant data, and solve it."""
    status = np.full(count, Status.NUMERICAL_ERROR)
    x, objective = np.full((count, family.variables), np.nan), np.full(count, np.nan)
    for i in range(count):
        problem, variable = write(family, data.at(i))
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Solution may be inaccurate")
                problem.solve(solver=solver)
        except cp.SolverError:
            continue
        status[i] = _STATUSES.get(problem.status, Status.NUMERICAL_ERROR)
        if variable.value is not None and problem.solution is not None:
            # CVXPY recomputes `problem.value` from x. This is the value that the solver gave.
            x[i], objective[i] = np.ravel(cast(Any, variable.value)), problem.solution.opt_val
    return Answers(status, x, objective)


def _allowances(family: Family, data: Data, planted: Planted, i: int, x: np.ndarray) -> list[Any]:
    """By how much each constraint of model i may fail: no other's size has a part in that."""
    rows = TOLERANCE * (planted.row_unit[i] + abs(data.h)) + ROUNDING * abs(x) @ abs(data.G)
    cones = [
        rows[at] if isinstance(cone, Free | Nonnegative) else rows[at].max()
        for cone, at in family.spans()
    ]
    return cones + [TOLERANCE * (planted.x_unit[i] + abs(v)) for v in (data.lower, data.upper)]


def _holds(family: Family, model: Parametrised, planted: Planted, found: Answers, i: int) -> bool:
    data, x = planted.data.at(i), found.x[i]
    if not np.isfinite(x).all():
        return False
    for parameter, value in zip(model.parameters, model.values(data), strict=True):
        parameter.value = value
    model.variable.value = x.reshape(model.variable.shape)
    rows = zip(model.problem.constraints, _allowances(family, data, planted, i, x), strict=True)
    values = np.array([model.problem.objective.value, found.objective[i]], float)
    size = planted.objective_unit[i] + abs(planted.optimum[i])
    return bool((abs(values - planted.optimum[i]) <= TOLERANCE * size).all()) and all(
        np.all(abs(row.residual) <= allowed) for row, allowed in rows
    )


def examine(family: Family, model: Parametrised, planted: Planted, found: Answers) -> Verdicts:
    """An optimum must meet each constraint, and have the planted value as it is and as reported."""
    solved, optimal = found.status == planted.status, found.status == Status.OPTIMAL
    for i in np.flatnonzero(solved & optimal):
        solved[i] = _holds(family, model, planted, found, int(i))
    certified = np.isin(found.status, [Status.PRIMAL_INFEASIBLE, Status.DUAL_INFEASIBLE])
    return Verdicts(solved, optimal & ~solved, certified & ~solved)


def _solve_computed(model: Computed, way: str) -> tuple[Status, cp.Problem]:
    """The status, and the problem with constant data, whose variables hold the answer."""
    problem = model.write(*model.data)
    if way == "Solver":
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Solution may be inaccurate")
                problem.solve(solver=Solver())
        except cp.SolverError:
            return Status.NUMERICAL_ERROR, problem
        return _STATUSES.get(problem.status, Status.NUMERICAL_ERROR), problem
    parameters = [cp.Parameter(x.shape, complex=np.iscomplexobj(x)) for x in model.data]
    twin = model.write(*parameters)
    found = Layer(twin, parameters, twin.variables()).solve(*model.data)
    for variable, value in zip(problem.variables(), found.variables, strict=True):
        variable.save_value(np.asarray(value))
    return Status(int(found.status)), problem


def examine_computed(model: Computed, way: str) -> tuple[Status, Verdicts]:
    """Solve by "Layer" or by "Solver". The user's own objective must then have the optimum."""
    with warnings.catch_warnings():
        # Rows of noise get a warning, and are meant as zeros here.
        warnings.filterwarnings("ignore", ".*probably rounding errors")
        status, problem = _solve_computed(model, way)
    optimal = solved = status == Status.OPTIMAL
    if optimal:
        tolerance = SINGLE_TOLERANCE if model.data[0].real.dtype == np.float32 else TOLERANCE
        size = max(1, *(abs(x).max() for x in model.data))
        misses = (np.max(abs(row.residual)) for row in problem.constraints)
        # The size of the variables is the solver's own choice, so it excuses no miss.
        solved = all(miss <= size * tolerance for miss in misses)
        value: Any = problem.objective.value
        solved &= abs(value - model.optimum) <= tolerance * (1 + abs(model.optimum))
    certified = status in (Status.PRIMAL_INFEASIBLE, Status.DUAL_INFEASIBLE)
    return status, Verdicts(*np.array([[solved], [optimal and not solved], [certified]]))
