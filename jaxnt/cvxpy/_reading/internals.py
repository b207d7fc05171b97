"""Every use of the parts of CVXPY that it does not promise to keep.

Cone programs leave this file as plain matrices, so no other file knows how CVXPY holds them.
"""

import contextlib
import weakref
from collections.abc import Iterator
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

_VERSION = getattr(cp, "__version__", "of this version")
_CHANGED = (
    f"jaxnt.cvxpy was written for CVXPY 1.9 and 1.10, and CVXPY {_VERSION} lacks an interface "
    "that it uses ({}). Install cvxpy~=1.10.0, or a newer jaxnt."
)

try:
    import cvxpy.settings as s
    from cvxpy.atoms.affine.add_expr import AddExpression
    from cvxpy.atoms.affine.binary_operators import MulExpression
    from cvxpy.atoms.affine.index import index, special_index
    from cvxpy.atoms.affine.sum import Sum
    from cvxpy.atoms.affine.trace import Trace
    from cvxpy.atoms.affine.transpose import transpose
    from cvxpy.atoms.affine.unary_operators import NegExpression
    from cvxpy.constraints.psd import SvecPSD
    from cvxpy.reductions.dgp2dcp.dgp2dcp import Dgp2Dcp
    from cvxpy.reductions.solution import Solution, failure_solution
    from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
    from cvxpy.reductions.solvers.defines import SOLVER_MAP_CONIC
    from cvxpy.reductions.solvers.utilities import extract_dual_value, get_dual_values
    from cvxpy.utilities.psd_utils import TriangleKind
except ImportError as error:
    raise ImportError(_CHANGED.format(error)) from error

SUMS = AddExpression, NegExpression
PRODUCTS = MulExpression
REARRANGEMENTS = NegExpression, Sum, Trace, index, special_index, transpose, cp.reshape

# CVXPY shows a solver the user's constraints only when it asks whether it can solve the problem.
# Their ids last through its reductions, and through its cache.
_written: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()
# Only a matrix inequality gets a new id, which the chain of reductions knows once it has run.
_awaited: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()


@contextlib.contextmanager
def _unstable() -> Iterator[None]:
    try:
        yield
    except (AttributeError, KeyError) as error:
        raise RuntimeError(_CHANGED.format(f"{type(error).__name__}: {error}")) from error


class Dimensions(NamedTuple):
    """The cones, in the order of their rows."""

    zero: int
    nonnegative: int
    second_order: list[int]
    semidefinite: list[int]
    exponential: int
    power: list[float]


def _dimensions(dims: Any) -> Dimensions:
    soc, psd = ([int(n) for n in sizes] for sizes in (dims.soc, dims.psd))
    alphas = [float(alpha) for alpha in dims.p3d]
    return Dimensions(int(dims.zero), int(dims.nonneg), soc, psd, int(dims.exp), alphas)


def _follow_new_ids() -> None:
    for key, problem in list(_awaited.items()):
        steps = getattr(problem._cache.solving_chain, "reductions", ())
        for old, new in (pair for step in steps for pair in step.cons_id_map.items()):
            if new != old and isinstance(own := _written.get(old), cp.PSD):
                _written[new] = own
                _awaited.pop(key, None)


def _runs(stuffed: Any) -> list[tuple[Any, int]]:
    """For each run of rows, the constraint that the user wrote, or None, and how many it has."""
    _follow_new_ids()
    runs, real = [], None
    for constraint in stuffed.constraints:
        own = _written.get(constraint.id)
        # An equation's imaginary part follows its real part, under a new id.
        follows = (
            isinstance(constraint, cp.Zero) and real is not None and real.size == constraint.size
        )
        runs.append((real if own is None and follows else own, int(constraint.size)))
        is_complex = own is not None and any(side.is_complex() for side in own.args)
        real = own if is_complex and isinstance(constraint, cp.Zero) else None
    return runs


class ConeData(NamedTuple):
    """Minimise ½ xᵀPx + cᵀx + d, with G x + h in the cones."""

    P: Any
    c: np.ndarray
    d: float
    G: Any
    h: np.ndarray
    dimensions: Dimensions
    runs: list[tuple[Any, int]]


class SolverOutput(NamedTuple):
    """What a solve hands back to CVXPY."""

    status: str
    x: np.ndarray
    z: np.ndarray
    value: float
    setup_time: float = 0
    solve_time: float = 0
    iterations: int = 0
    statistics: dict[str, Any] | None = None


def _refuse_integers(program: Any, error: type[Exception]) -> None:
    """Those of a `FiniteSet` appear only in the cone program, where CVXPY lets them pass."""
    with _unstable():
        has_integers = program.is_mixed_integer()
    if has_integers:
        raise error("A FiniteSet makes the problem mixed-integer, and jaxnt has no integers.")


class Interface(ConicSolver):
    """What CVXPY asks of a custom solver. A subclass adds `_solve`."""

    SUPPORTED_CONSTRAINTS = [cp.Zero, cp.NonNeg, cp.SOC, SvecPSD, cp.ExpCone, cp.PowCone3D]
    EXP_CONE_ORDER = [0, 1, 2]
    PSD_TRIANGLE_KIND = TriangleKind.LOWER
    PSD_SQRT2_SCALING = True

    def name(self) -> str:
        return "JAXNT"

    def import_solver(self) -> None:
        """Nothing is left to import."""

    def cite(self, data: Any) -> str:
        return "@misc{jaxnt, title = {jaxnt: batched, differentiable SDPs in JAX}}"

    def supports_quad_obj(self) -> bool:
        return True

    def can_solve(self, problem_form: Any) -> bool:
        with _unstable():
            problem = problem_form._problem
            _written.update({each.id: each for each in problem.constraints})
            if any(isinstance(each, cp.PSD) for each in problem.constraints):
                _awaited[id(problem)] = problem
        return super().can_solve(problem_form)

    def apply(self, problem: Any) -> tuple[Any, Any]:
        _refuse_integers(problem, cp.SolverError)
        data, inverse_data = super().apply(problem)
        with _unstable():
            # The gap is judged beside the whole objective.
            return data | {s.OFFSET: inverse_data[s.OFFSET]}, inverse_data

    def _solve(self, data: ConeData, options: dict[str, Any] | None, verbose: bool) -> SolverOutput:
        raise NotImplementedError

    def solve_via_data(
        self,
        data: dict[str, Any],
        warm_start: bool,
        verbose: bool,
        solver_opts: dict[str, Any] | None,
        solver_cache: Any = None,
    ) -> SolverOutput:
        with _unstable():
            n, dimensions = len(data[s.C]), _dimensions(data[self.DIMS])
            P = data.get(s.P, sp.csr_array((n, n)))
            d = np.asarray(data[s.OFFSET]).item()
            program = ConeData(
                P, data[s.C], d, -data[s.A], data[s.B], dimensions, _runs(data[s.PARAM_PROB])
            )
        return self._solve(program, solver_opts, verbose)

    def invert(self, solution: SolverOutput, inverse_data: Any) -> Solution:
        with _unstable():
            status = solution.status
            attr = {
                s.SETUP_TIME: solution.setup_time,
                s.SOLVE_TIME: solution.solve_time,
                s.NUM_ITERS: solution.iterations,
                s.EXTRA_STATS: solution.statistics,
            }
            if status == cp.UNBOUNDED:
                return failure_solution(status, attr)
            constraints = inverse_data[self.EQ_CONSTR] + inverse_data[self.NEQ_CONSTR]
            duals = get_dual_values(solution.z, extract_dual_value, constraints)
            if status == cp.INFEASIBLE:
                return failure_solution(status, attr, duals)
            x = {inverse_data[self.VAR_ID]: solution.x}
            return Solution(status, solution.value, x, duals, attr)


class _Reader(Interface):
    """Ends CVXPY's chain of reductions, and needs no values for the parameters."""

    # From CVXPY 1.10 on, a program may otherwise come without the tensors that `Canonical` reads.
    REQUIRES_PARAM_TENSORS = True

    def apply(self, problem: Any) -> tuple[Any, Any]:
        _refuse_integers(problem, ValueError)
        with _unstable():
            return self._prepare_data_and_inv_data(problem)[1:]


def register(solver: Interface) -> None:
    """`cp.perspective` asks for the solver by its name."""
    SOLVER_MAP_CONIC.setdefault(solver.name(), solver)


def is_dpp(objective: Any) -> bool:
    """Whether an objective is DPP for a solver that takes a parametrised P."""
    problem: Any = cp.Problem(objective)
    return problem.is_dpp(quad_form_dpp="qp")


def _dense(value: Any) -> np.ndarray:
    return np.asarray(value.toarray() if sp.issparse(value) else value)


class Canonical:
    """A problem's cone program, as tensors that act on one vector of all parameters and a 1.

    A tensor has a row for each entry, in Fortran order, of what it gives: `constraints` gives
    [G, h], `cost` gives c and d, and `quadratic` gives P. With `gp`, variables are logarithms.
    """

    def __init__(
        self, problem: cp.Problem, quadratic: bool, gp: bool, canon_backend: str | None
    ) -> None:
        if canon_backend == "DIFFENGINE":
            raise ValueError("canon_backend cannot be DIFFENGINE, which gives a layer no matrices")
        # A problem caches its last reduction, so the caller's own is left alone.
        problem = cp.Problem(problem.objective, problem.constraints)
        data: Any = problem.get_problem_data(
            _Reader(), gp, canon_backend=canon_backend, solver_opts={"use_quad_obj": quadratic}
        )
        with _unstable():
            self._chain, self._inverse_data = data[1:]
            self._stuffed = stuffed = data[0][s.PARAM_PROB]
            self.variables = int(stuffed.x.size)
            self.rows = int(stuffed.constr_size or 0)
            self.dimensions = _dimensions(stuffed.cone_dims)
            self.runs = _runs(stuffed)
            self.constraints, self.cost, self.quadratic = stuffed.A, stuffed.q, stuffed.P
            self.one = int(stuffed.total_param_size)  # where the vector has its 1
            reductions = self._chain.reductions
            self._linear = [step for step in reductions if not isinstance(step, Dgp2Dcp)]
            self._logarithms: dict[int, list[int]] = {}
            for step in (step for step in reductions if isinstance(step, Dgp2Dcp)):
                self._logarithms = step.var_id_map | step.param_id_map

    def lower(self, parameter: Any, value: np.ndarray, logarithm: bool) -> np.ndarray:
        """The vector of all parameters, if only this one, or its logarithm, is not zero."""
        with _unstable():
            keys = self._logarithms.get(parameter.id, []) if logarithm else [parameter.id]
            stuffed, parts = self._stuffed, dict.fromkeys(keys, value)
            for reduction in self._linear:
                parts = reduction.param_forward(parts)
            vector = np.zeros(self.one + 1)
            for key in parts.keys() & stuffed.param_id_to_size.keys():
                start = stuffed.param_id_to_col[key]
                vector[start : start + parts[key].size] = parts[key].ravel("F")
            return vector

    def primal(self, variable: Any, x: np.ndarray) -> np.ndarray:
        with _unstable():
            parts = self._stuffed.split_solution(x)
            for reduction in reversed(self._linear):
                parts = {key: _dense(part) for key, part in reduction.var_forward(parts).items()}
            key = self._logarithms.get(variable.id, [variable.id])[0]
            return parts[key] if variable.size else np.zeros(variable.shape)

    def dual(self, constraint: Any, position: int, z: np.ndarray) -> np.ndarray:
        with _unstable():
            found = SolverOutput(cp.OPTIMAL, np.zeros(self.variables), z, 0.0)
            duals = self._chain.invert(found, self._inverse_data).dual_vars
            if constraint.id not in duals:
                raise ValueError(f"CVXPY gives no dual value for the constraint {constraint}")
            twin = constraint.copy()
            twin.save_dual_value(duals[constraint.id])
            return _dense(twin.dual_variables[position].value)
