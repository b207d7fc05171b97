"""Reading a CVXPY model: its cone program, and where its parameters and variables are in that.

Outside CVXPY's program, an array is flat in C order, and a complex one is its real part followed
by its imaginary part.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import cvxpy.settings as s
import numpy as np
import scipy.sparse as sp

from ._maps import Pencil
from ._program import Constraints, Program, cones_of
from ._solver import Solver
from ._sparse import Sparse, identity, selection, sparse

_MIRRORED = ("symmetric", "hermitian", "PSD", "NSD")


class Output(NamedTuple):
    """A variable's flat value is `matrix` times x, or times z if it is `dual`."""

    matrix: Sparse
    dual: bool
    shape: tuple[int, ...]
    complex_: bool


class _Reader(Solver):
    """Ends CVXPY's chain of reductions, and needs no values for the parameters."""

    def apply(self, problem: Any) -> tuple[Any, Any]:
        _, data, inverse_data = self._prepare_data_and_inv_data(problem)
        return data, inverse_data | {s.OFFSET: 0.0}


def _dense(value: Any) -> np.ndarray:
    return np.asarray(value.toarray() if sp.issparse(value) else value)


def _flat(value: Any, complex_: bool) -> np.ndarray:
    return np.r_[value.real.ravel(), value.imag.ravel()] if complex_ else value.real.ravel()


def _matrix_of(function: Callable[[np.ndarray], np.ndarray], size: int) -> Sparse:
    """The matrix of a map in which each result is a multiple of one entry, as CVXPY's are."""
    numbers = np.arange(1.0, size + 1)
    weights, numbered = function(np.ones(size)), function(numbers)
    rows = np.flatnonzero(weights)
    columns = np.rint(numbered[rows] / weights[rows]).astype(int).clip(1, size) - 1
    matrix = sparse((weights[rows], (rows, columns)), (len(weights), size))
    if not np.allclose(matrix @ np.cos(numbers), function(np.cos(numbers))):
        raise ValueError("CVXPY transforms a parameter or a variable in a way jaxnt cannot follow")
    return matrix


def _symmetrisation(parameter: Any) -> Sparse:
    """The projection on the symmetric or Hermitian matrices, if `parameter` is one."""
    same, signs = identity(parameter.size), (1, -1)[: 1 + parameter.is_complex()]
    if not any(parameter.attributes[name] for name in _MIRRORED):
        return identity(len(signs) * parameter.size)
    places = np.arange(parameter.size).reshape(parameter.shape).swapaxes(-1, -2)
    mirror = selection(places.ravel(), parameter.size)
    return sp.block_diag([(same + sign * mirror) / 2 for sign in signs])


class Model:
    """`quadratic` keeps a quadratic objective as it is. Otherwise CVXPY makes cones of it."""

    def __init__(
        self,
        problem: cp.Problem,
        parameters: Sequence[cp.Parameter],
        quadratic: bool,
        canon_backend: str | None,
    ) -> None:
        # A problem caches its last reduction, so the caller's own is left alone.
        self._problem = cp.Problem(problem.objective, problem.constraints)
        try:
            found: Any = self._problem.get_problem_data(
                _Reader(), canon_backend=canon_backend, solver_opts={"use_quad_obj": quadratic}
            )
        except cp.SolverError as error:
            raise ValueError(str(error)) from error
        data, self._chain, self._inverse_data = found
        self._stuffed = stuffed = data[s.PARAM_PROB]

        n, rows = stuffed.x.size, stuffed.constr_size
        constant = selection(np.array([stuffed.total_param_size]), stuffed.total_param_size + 1).T
        lowering = sparse(sp.hstack([constant, *map(self._lowering, parameters)]))
        width = lowering.shape[1]

        def entries(tensor: Any) -> Any:
            """CVXPY's tensors have a row for each entry, in Fortran order, of what they give."""
            tensor = sp.coo_array(tensor)
            used, row = np.unique(tensor.row, return_inverse=True)
            packed = sparse((tensor.data, (row, tensor.col)), (len(used), lowering.shape[0]))
            packed = sparse(packed @ lowering).tocoo()
            return packed.data, used[packed.row], packed.col

        value, place, parameter = entries(stuffed.A if rows else (0, 0))
        column, row = np.divmod(place, max(rows, 1))
        last = column == n
        h = sparse((value[last], (row[last], parameter[last])), (rows, width))
        index = row[~last], column[~last], parameter[~last]
        G = Pencil.build(value[~last], index, (rows, n, width))

        value, place, parameter = entries((0, 0) if stuffed.P is None else stuffed.P)
        self.has_constant_P = not parameter.any()
        cost, dims = sparse(sparse(stuffed.q) @ lowering), stuffed.cone_dims
        P, self.offset = sparse((value, np.divmod(place, n)), (n, n)), cost[n:]
        self.program = Program(P, cost[:n], h, Constraints(G, dims.zero, cones_of(dims)))

    def _lowering(self, parameter: Any) -> Sparse:
        """The map from a parameter's flat value to CVXPY's vector of all parameters."""
        stuffed, size = self._stuffed, parameter.size

        def lower(flat: np.ndarray) -> np.ndarray:
            value = flat[:size] + 1j * flat[size:] if parameter.is_complex() else flat
            parts = {parameter.id: value.reshape(parameter.shape)}
            for reduction in self._chain.reductions:
                parts = reduction.param_forward(parts)
            vector = np.zeros(stuffed.total_param_size + 1)
            for key in parts.keys() & stuffed.param_id_to_size.keys():
                start = stuffed.param_id_to_col[key]
                vector[start : start + parts[key].size] = parts[key].ravel("F")
            return vector

        projection = _symmetrisation(parameter)
        return _matrix_of(lower, projection.shape[0]) @ projection

    def _primal(self, variable: Any, x: np.ndarray) -> np.ndarray:
        parts = self._stuffed.split_solution(x)
        for reduction in reversed(self._chain.reductions):
            parts = {key: _dense(part) for key, part in reduction.var_forward(parts).items()}
        return parts[variable.id] if variable.size else np.zeros(variable.shape)

    def _dual(self, constraint: Any, position: int, z: np.ndarray) -> np.ndarray:
        x = np.zeros(self._stuffed.x.size)
        found = {"status": s.OPTIMAL, "x": x, "z": z, "value": 0.0, "attr": {}}
        duals = self._chain.invert(found, self._inverse_data).dual_vars
        if constraint.id not in duals:
            raise ValueError(f"CVXPY gives no dual value for the constraint {constraint}")
        twin = constraint.copy()
        twin.save_dual_value(duals[constraint.id])
        return _dense(twin.dual_variables[position].value)

    def output(self, variable: Any) -> Output:
        """How to find a variable of the problem, or a dual variable of one of its constraints."""
        G = self.program.constraints.G
        readers = {
            dual.id: (functools.partial(self._dual, constraint, position), True)
            for constraint in self._problem.constraints
            for position, dual in enumerate(constraint.dual_variables)
        }
        for own in self._problem.variables():
            readers[own.id] = functools.partial(self._primal, own), False
        if variable.id not in readers:
            raise ValueError(
                f"{variable} is neither a variable of the problem nor a dual variable of one of "
                "its constraints"
            )
        read, dual = readers[variable.id]
        size = G.rows if dual else G.columns
        complex_ = np.iscomplexobj(read(np.ones(size)))
        matrix = _matrix_of(lambda point: _flat(read(point), complex_), size)
        return Output(matrix, dual, variable.shape, complex_)
