"""jaxnt behind CVXPY's interface for custom solvers."""

import time
from typing import Any

import cvxpy as cp
import equinox as eqx
import jax
import numpy as np

from .._core import Input, Status, solve_input
from ._algebra.blocks import split
from ._algebra.budget import TooLarge
from ._reading.internals import Data, Interface, Outcome, register
from ._reading.options import for_precision, is_smoothed, needs_cones, solve_options, tolerance
from ._reading.translation import read_data
from ._reductions.constant_noise import slight_contradiction
from ._reductions.rounding import warn_of_rounding
from ._running.bridge import Bridge

_STATUSES = {
    Status.OPTIMAL: cp.OPTIMAL,
    Status.INACCURATE: cp.OPTIMAL_INACCURATE,
    Status.PRIMAL_INFEASIBLE: cp.INFEASIBLE,
    Status.DUAL_INFEASIBLE: cp.UNBOUNDED,
    Status.MAX_STEPS: cp.USER_LIMIT,
}
_FLOAT64 = np.dtype(np.float64)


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

    def _solve(self, data: Data, options: dict[str, Any] | None, verbose: bool) -> Outcome:
        options = for_precision(solve_options(options, self._options), _FLOAT64)
        start = time.perf_counter()
        try:
            model = read_data(data)
            program, bridge = model.program, Bridge(model, needs_cones(options))
        except TooLarge as error:
            raise cp.SolverError(str(error)) from None
        instance = bridge.instance([np.ones(1)], np.zeros(bridge.program.constraints.bounds, bool))
        warn_of_rounding(program.sources, bridge.ambiguous)
        stages = bridge.reducing.stages(instance)
        (C, b), A = bridge.form.forward(stages[-1]), bridge.A.blocks(stages[-1])
        if verbose:
            print(f"jaxnt: {bridge}")

        built, cones = time.perf_counter(), bridge.cones
        problem = Input.build(
            split(cones, C), A, b, cones, "==", options.get("smoothing"), limited=False
        )
        found = solve_input(
            problem, allow_rounding=True, unbounded=bridge.form.unbounded, **options
        )
        found = jax.tree.map(np.asarray, found)
        tol, point = tolerance(options, _FLOAT64), (found.X, found.y, found.S)
        x, z, value, status = bridge.answer(stages, point, found.status, tol, is_smoothed(options))
        status, steps = Status(int(status)), int(found.iterations)
        measures = {
            name: float(getattr(found, name))
            for name in ("error", "primal_residual", "dual_residual", "gap")
        }
        if verbose:
            errors = ", ".join(f"{name} {value:.1e}" for name, value in measures.items())
            print(f"jaxnt: {status.name} after {steps} iterations; {errors}")
        if status == Status.PRIMAL_INFEASIBLE:
            warn_of_rounding(program.sources, slight_contradiction(program, z))
        if status not in _STATUSES:
            raise cp.SolverError(f"jaxnt ended as {status.name}. {status.message}")
        statistics = {"status": status, "form": bridge.form.name, "m": bridge.m, **measures}
        times = built - start, time.perf_counter() - built
        return Outcome(_STATUSES[status], x, z, float(value), *times, steps, statistics)


register(Solver())
