"""Every use of the parts of CVXPY that it does not promise to keep.

Cone programs leave this file as plain matrices, so no other file knows how CVXPY holds them.
"""

import contextlib
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, cast

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from .._conic.program import describe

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
    from cvxpy.expressions.leaf import Leaf
    from cvxpy.reductions.dcp2cone.cone_matrix_stuffing import ParamConeProg
    from cvxpy.reductions.dgp2dcp.dgp2dcp import Dgp2Dcp
    from cvxpy.reductions.solution import Solution, failure_solution
    from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
    from cvxpy.reductions.solvers.defines import SOLVER_MAP_CONIC
    from cvxpy.reductions.solvers.utilities import extract_dual_value, get_dual_values
    from cvxpy.utilities.canonical import Canonical as Part
    from cvxpy.utilities.psd_utils import TriangleKind
except ImportError as error:
    raise ImportError(_CHANGED.format(error)) from error

SUMS = AddExpression, NegExpression
PRODUCTS = MulExpression
REARRANGEMENTS = NegExpression, Sum, Trace, index, special_index, transpose, cp.reshape

# CVXPY shows a solver the user's problem only when it asks whether the solver can solve it.
_shown: weakref.WeakValueDictionary[int, cp.Problem] = weakref.WeakValueDictionary()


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


def parts(whole: Any, hidden: bool = False) -> list[Any]:
    """Every expression and constraint in `whole`.

    With `hidden`, also those that an atom holds beside its arguments, as `perspective` does.
    """
    found, waiting = {}, [whole]
    with _unstable():
        while waiting:
            part = waiting.pop()
            if isinstance(part, list | tuple):
                waiting += reversed(part)
            elif isinstance(part, Part) and id(part) not in found:
                found[id(part)] = part
                waiting.append(cast(Any, part).args)
                if hidden:
                    waiting.append(part.bounds if isinstance(part, Leaf) else part.get_data())
    return list(found.values())


def all_parameters(problem: cp.Problem) -> list[cp.Parameter]:
    """`problem.parameters()` overlooks those that are no atom's argument."""
    return [part for part in parts(problem, hidden=True) if isinstance(part, cp.Parameter)]


@contextlib.contextmanager
def with_values(parameters: Sequence[Any], values: Sequence[Any]) -> Iterator[None]:
    """Lend the parameters other values, which may be None."""
    states = [dict(vars(parameter)) for parameter in parameters]
    try:
        with _unstable():
            for parameter, value in zip(parameters, values, strict=True):
                parameter.save_value(value)
                if isinstance(parameter, cp.CallbackParam):
                    parameter._callback = lambda value=value: value
        yield
    finally:
        for parameter, state in zip(parameters, states, strict=True):
            vars(parameter).update(state)


def fails(reduce: Callable[[], Any]) -> bool:
    """CVXPY can stumble over a missing value with any kind of error."""
    try:
        reduce()
    except Exception:
        return True
    return False


def _dense(value: Any) -> np.ndarray:
    return np.asarray(value.toarray() if sp.issparse(value) else value)


class Reduced:
    """Where a problem's constraints and variables are in the cone program that CVXPY made of it.

    Attributes:
        runs: For each run of rows, the constraint that the user wrote, or None, and their count.
        lost: The constraints that have no rows in any cone that was asked for.
    """

    def __init__(self, problem: cp.Problem, chain: Any, stuffed: Any) -> None:
        self.problem, self._chain, self._stuffed = problem, chain, stuffed
        written = {part.id: part for part in parts(problem) if isinstance(part, cp.Constraint)}
        with _unstable():
            self.variables = int(stuffed.x.size)
            self.has_integers = bool(stuffed.is_mixed_integer())
            self._linear = [step for step in chain.reductions if not isinstance(step, Dgp2Dcp)]
            self._logarithms: dict[int, list[int]] = {}
            self.gp = len(self._linear) < len(chain.reductions)
            for step in chain.reductions:
                written = {step.cons_id_map.get(key, key): own for key, own in written.items()}
                if isinstance(step, Dgp2Dcp):
                    self._logarithms = step.var_id_map | step.param_id_map
            self.runs: list[tuple[Any, int]] = []
            real, supported = None, tuple(Interface.SUPPORTED_CONSTRAINTS)
            # CVXPY passes on a cone that it has failed to convert, which would be misread.
            foreign = [each for each in stuffed.constraints if not isinstance(each, supported)]
            for constraint in stuffed.constraints:
                own, is_equation = written.pop(constraint.id, None), isinstance(constraint, cp.Zero)
                # An equation's imaginary part follows its real part, under a new id.
                follows = is_equation and real is not None and real.size == constraint.size
                self.runs.append((real if own is None and follows else own, int(constraint.size)))
                real = own if is_equation and own is not None and _is_complex(own) else None
        # One that is purely imaginary gets a new id, of which CVXPY keeps no record.
        self.lost = [own for own in written.values() if not _is_complex(own)] + foreign

    def point(self, x: np.ndarray) -> Callable[[Any], np.ndarray | None]:
        """A function from each variable to its value at x, or its logarithm, if it has one."""
        with _unstable():
            values = self._stuffed.split_solution(x)
            for reduction in reversed(self._linear):
                values = {key: _dense(part) for key, part in reduction.var_forward(values).items()}
        return lambda variable: values.get(self._logarithms.get(variable.id, [variable.id])[0])


def _is_complex(constraint: Any) -> bool:
    return any(side.is_complex() for side in constraint.args)


class ConeData(NamedTuple):
    """Minimise ½ xᵀPx + cᵀx + d, with G x + h in the cones."""

    P: Any
    c: np.ndarray
    d: float
    G: Any
    h: np.ndarray
    dimensions: Dimensions
    reduced: Reduced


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


def _owner(solver_cache: Any) -> tuple[cp.Problem, Any]:
    """The problem that is being solved, and its reductions. CVXPY passes on only this cache."""
    for reference in _shown.valuerefs():
        if (problem := reference()) is not None and problem._solver_cache is solver_cache:
            return problem, problem._cache.solving_chain
    raise RuntimeError(_CHANGED.format("it did not show the problem to `can_solve`"))


def _holds_values(problem: cp.Problem, stuffed: Any, gp: bool) -> bool:
    """Whether a parameter's present value is fixed in the problem's cone program."""
    parameters = all_parameters(problem)
    if len(parameters) > len(problem.parameters()):
        return True
    # Any other kind of program evaluates its parameters for each solve.
    if not parameters or not isinstance(stuffed, ParamConeProg):
        return False
    with with_values(parameters, [None] * len(parameters)):
        return fails(lambda: Canonical(problem, stuffed.P is not None, gp, None))


class Interface(ConicSolver):
    """What CVXPY asks of a custom solver. A subclass adds `_inspect` and `_solve`."""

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
            _shown[id(problem_form._problem)] = problem_form._problem
        return super().can_solve(problem_form)

    def apply(self, problem: Any) -> tuple[Any, Any]:
        data, inverse_data = super().apply(problem)
        with _unstable():
            # The gap is judged beside the whole objective.
            return data | {s.OFFSET: inverse_data[s.OFFSET]}, inverse_data

    def _inspect(self, data: ConeData) -> None:
        """Raise a `SolverError` if a problem's first cone program is not what the user wrote."""
        raise NotImplementedError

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
            stuffed, is_new = data[s.PARAM_PROB], self.name() not in (solver_cache or {})
            problem, chain = _owner(solver_cache) if is_new else solver_cache[self.name()]
            reduced = Reduced(problem, chain, stuffed)
            program = ConeData(P, data[s.C], d, -data[s.A], data[s.B], dimensions, reduced)
            is_reused = problem._cache.param_prog is stuffed
        if is_new:
            self._inspect(program)
            solver_cache[self.name()] = problem, chain
            _shown.pop(id(problem), None)
            # CVXPY would use its program again for other values, with the present ones left in it.
            if is_reused and _holds_values(problem, stuffed, reduced.gp):
                problem._cache.invalidate()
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
        with _unstable():
            return self._prepare_data_and_inv_data(problem)[1:]


def register(solver: Interface) -> None:
    """`cp.perspective` asks for the solver by its name."""
    SOLVER_MAP_CONIC.setdefault(solver.name(), solver)


def is_dpp(objective: Any) -> bool:
    """Whether an objective is DPP for a solver that takes a parametrised P."""
    problem: Any = cp.Problem(objective)
    return problem.is_dpp(quad_form_dpp="qp")


class Canonical(Reduced):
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
            stuffed, self._inverse_data = data[0][s.PARAM_PROB], data[2]
            super().__init__(problem, data[1], stuffed)
            self.rows = int(stuffed.constr_size or 0)
            self.dimensions = _dimensions(stuffed.cone_dims)
            self.constraints, self.cost, self.quadratic = stuffed.A, stuffed.q, stuffed.P
            self.one = int(stuffed.total_param_size)  # where the vector has its 1

    def lower(self, parameter: Any, value: np.ndarray, logarithm: bool) -> np.ndarray:
        """The vector of all parameters, if only this one, or its logarithm, is not zero."""
        with _unstable():
            keys = self._logarithms.get(parameter.id, []) if logarithm else [parameter.id]
            stuffed, values = self._stuffed, dict.fromkeys(keys, value)
            for reduction in self._linear:
                values = reduction.param_forward(values)
            vector = np.zeros(self.one + 1)
            for key in values.keys() & stuffed.param_id_to_size.keys():
                start, size = stuffed.param_id_to_col[key], stuffed.param_id_to_size[key]
                if values[key].size != size:
                    raise ValueError(f"CVXPY misreads the attributes of {parameter.name()}")
                vector[start : start + size] = values[key].ravel("F")
            return vector

    def primal(self, variable: Any, x: np.ndarray) -> np.ndarray:
        value = self.point(x)(variable) if variable.size else np.zeros(variable.shape)
        if value is None:
            raise ValueError(f"CVXPY leaves {variable} out of its cone program")
        return value

    def dual(self, constraint: Any, position: int, z: np.ndarray) -> np.ndarray:
        with _unstable():
            found = SolverOutput(cp.OPTIMAL, np.zeros(self.variables), z, 0.0)
            duals = self._chain.invert(found, self._inverse_data).dual_vars
            twin = constraint.copy()
            if constraint.id in duals:
                twin.save_dual_value(duals[constraint.id])
            value = twin.dual_variables[position].value
        if value is None:
            raise ValueError(f"CVXPY gives no dual value for the constraint {describe(constraint)}")
        return _dense(value)
