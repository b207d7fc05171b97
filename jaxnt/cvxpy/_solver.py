"""jaxnt behind CVXPY's interface for custom solvers."""

import functools
import time
from typing import Any

import cvxpy as cp
import equinox as eqx
import jax
import numpy as np

from .._api import in_float64, run_solve
from .._common import warn
from .._runtime import numpy_results
from .._sparse import TooLarge
from .._status import Status
from ._reading.audit import check_attributes, check_constraints
from ._reading.internals import ConeData, Interface, SolverOutput, register
from ._reading.options import (
    Options,
    for_precision,
    is_smoothed,
    needs_cones,
    solve_options,
    tolerance,
)
from ._reading.translation import read_data
from ._running.bridge import Bridge, ModelAttempt

_STATUSES = {
    Status.OPTIMAL: cp.OPTIMAL,
    Status.INACCURATE: cp.OPTIMAL_INACCURATE,
    Status.PRIMAL_INFEASIBLE: cp.INFEASIBLE,
    Status.DUAL_INFEASIBLE: cp.UNBOUNDED,
    Status.MAX_STEPS: cp.USER_LIMIT,
}
_FLOAT64 = np.dtype(np.float64)
_MEASURES = ("error", "primal_residual", "dual_residual", "gap")


def _attempt(bridge: Bridge, options: Options) -> tuple[ModelAttempt, Any]:
    """The model's answer, and the solver's own results."""
    instance = bridge.instance([np.ones(1)], np.zeros(bridge.program.constraints.bounds, bool))
    stages = bridge.reducing.stages(instance)
    problem = bridge.problem(*bridge.standard_form(stages[-1]), _FLOAT64)
    solve = functools.partial(run_solve, is_model=True)
    with numpy_results():
        found = jax.tree.map(np.asarray, in_float64(_FLOAT64, lambda: solve(problem, **options)))
    tol, point = tolerance(options, _FLOAT64), bridge.point(problem, found)
    return bridge.answer(stages, point, found.status, tol, is_smoothed(options)), found


class Solver(Interface):
    """A solver for CVXPY: `problem.solve(solver=Solver())`. It always works in float64.

    Args:
        **options: `method`, `tol`, `max_steps` and `smoothing`, as in `jaxnt.solve`, or other
            solvers' names for tolerances and step limits. All but `method`, which means something
            else to CVXPY, can also go to `problem.solve`.
    """

    def __init__(self, **options: Any) -> None:
        super().__init__()
        self._options = solve_options(options)

    def __eq__(self, other: object) -> bool:
        """CVXPY keeps a problem's reductions for as long as it is given an equal solver."""
        if not isinstance(other, Solver) or type(other) is not type(self):
            return NotImplemented
        return bool(eqx.tree_equal(self._options, other._options))

    def __hash__(self) -> int:
        return hash((type(self), frozenset(self._options)))

    def _inspect(self, data: ConeData) -> None:
        try:
            check_constraints(data.reduced)
            check_attributes(data.reduced, data.G)
        except ValueError as error:
            raise cp.SolverError(str(error)) from None

    def _solve(self, data: ConeData, options: dict[str, Any] | None, verbose: bool) -> SolverOutput:
        """Build a bridge for this one problem, and take the steps of a layer's call."""
        options = for_precision(solve_options(options, self._options), _FLOAT64)
        start = time.perf_counter()
        try:
            bridge = Bridge(read_data(data), needs_cones(options))
        except TooLarge as error:
            raise cp.SolverError(str(error)) from None
        if verbose:
            print(f"jaxnt: {bridge}")

        built = time.perf_counter()
        ((x, z, value), status, ambiguous), found = _attempt(bridge, options)
        status, steps = Status(int(status)), int(found.iterations)
        measures = {name: float(getattr(found, name)) for name in _MEASURES}
        if verbose:
            errors = ", ".join(f"{name} {value:.1e}" for name, value in measures.items())
            print(f"jaxnt: {status.name} after {steps} iterations; {errors}")
        doubt = bridge.program.sources.doubt(ambiguous) if ambiguous.any() else ""
        if status not in _STATUSES:
            raise cp.SolverError(f"jaxnt ended as {status.name}. {status.message} {doubt}".strip())
        if doubt:
            warn(doubt)
        statistics = {"status": status, "form": bridge.form.name, "m": bridge.m, **measures}
        times = built - start, time.perf_counter() - built
        return SolverOutput(_STATUSES[status], x, z, float(value), *times, steps, statistics)


register(Solver())
