"""Reading a CVXPY model: its cone program, and where its parameters and variables are in that.

Outside CVXPY's program, an array is flat in C order, and a complex one is its real part followed
by its imaginary part. What is read holds no CVXPY object.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ..._cones import PSD, Cone, Exponential, Nonnegative, Power, SecondOrder
from ..._sparse import CSR, Map, identity, selection, sparse
from .._conic.blocks import dimension
from .._conic.budget import Budget
from .._conic.pencil import Pencil
from .._conic.program import Constraints, Model, Output, Program
from .audit import check_attributes, check_constraints, without_values
from .internals import Canonical, ConeData, Dimensions
from .written import read_sources

_MIRRORED = ("symmetric", "hermitian", "PSD", "NSD")


def _cones(dimensions: Dimensions) -> tuple[Cone, ...]:
    cones: list[Cone] = [Nonnegative(dimensions.nonnegative)] if dimensions.nonnegative else []
    cones += [*map(SecondOrder, dimensions.second_order), *map(PSD, dimensions.semidefinite)]
    cones += [Exponential(dimensions.exponential)] if dimensions.exponential else []
    cones += [Power(dimensions.power)] if dimensions.power else []
    return tuple(cones)


def _budget(variables: int, dimensions: Dimensions, infinite: int) -> Budget:
    """One that has seen the cones. What the constraints cost depends on their zeros."""
    cones = _cones(dimensions._replace(nonnegative=max(dimensions.nonnegative - infinite, 0)))
    rows = sum(map(dimension, cones))
    budget = Budget(variables, dimensions.zero + rows)
    # A matrix of even order may stand for a Hermitian one, which has a quarter of its entries.
    cones = [PSD(c.size // 2) if isinstance(c, PSD) and c.size % 2 == 0 else c for c in cones]
    budget.solve(0, cones)
    return budget


def _symmetric(value: np.ndarray, index: Sequence[np.ndarray], n: int, width: int) -> Pencil:
    row, column, parameter = index
    index = np.r_[row, column], np.r_[column, row], np.tile(parameter, 2)
    return Pencil.build(np.tile(value / 2, 2), index, (n, n, width))


def read_data(data: ConeData) -> Model:
    """A program whose parameters have their values already."""
    n = len(data.c)
    budget = _budget(n, data.dimensions, int(np.isposinf(data.h).sum()))
    G, P = sparse(data.G).tocoo(), sparse(data.P).tocoo()
    G = Pencil.build(G.data, (G.row, G.col, 0 * G.row), (*G.shape, 1))
    P = _symmetric(P.data, (P.row, P.col, 0 * P.row), n, 1)
    c, d, h = (Map(np.reshape(vector, (-1, 1))) for vector in (data.c, data.d, data.h))
    constraints = Constraints(G, data.dimensions.zero, _cones(data.dimensions))
    return Model(Program(P, c, d, h, constraints, read_sources(data.reduced.runs, True)), budget)


def _flat(value: Any, complex_: bool) -> np.ndarray:
    return np.r_[value.real.ravel(), value.imag.ravel()] if complex_ else value.real.ravel()


def _matrix_of(
    function: Callable[[np.ndarray], np.ndarray], size: int, first: int = 0, step: int = 1
) -> CSR:
    """The matrix of a linear map, in every `step`-th column from the `first`.

    Mostly each result is a multiple of one entry, and two calls show which. Otherwise, as for the
    duals of a rotated cone, the columns are read in two halves.
    """
    numbers, chosen = np.arange(1.0, size + 1), np.arange(size) % step == first
    weights, numbered = function(1.0 * chosen), function(numbers * chosen)
    rows = np.flatnonzero(weights)
    columns = np.rint(numbered[rows] / weights[rows]).astype(int).clip(1, size) - 1
    matrix = sparse((weights[rows], (rows, columns)), (len(weights), size))
    probe = np.cos(numbers) * chosen
    expected = function(probe)
    if not np.allclose(matrix @ probe, expected) and step < size:
        matrix = sum(_matrix_of(function, size, start, 2 * step) for start in (first, first + step))
    if not np.allclose(matrix @ probe, expected):
        raise ValueError("CVXPY transforms a parameter or a variable in a way jaxnt cannot follow")
    return matrix


def _symmetrisation(parameter: Any) -> CSR:
    """The projection on the symmetric or Hermitian matrices, if `parameter` is one."""
    same = identity(parameter.size)
    # How the real part is mirrored, and the imaginary part.
    signs = (1, 1 if parameter.attributes["symmetric"] else -1)[: 1 + parameter.is_complex()]
    if not any(parameter.attributes[name] for name in _MIRRORED):
        return identity(len(signs) * parameter.size)
    places = np.arange(parameter.size).reshape(parameter.shape).swapaxes(-1, -2)
    mirror = selection(places.ravel(), parameter.size)
    return sp.block_diag([(same + sign * mirror) / 2 for sign in signs])


def _lowering(canonical: Canonical, parameter: Any, logarithm: bool) -> CSR:
    """The map from a parameter's flat value to CVXPY's vector of all parameters."""
    size, projection = parameter.size, _symmetrisation(parameter)

    def lower(flat: np.ndarray) -> np.ndarray:
        value = flat[:size] + 1j * flat[size:] if parameter.is_complex() else flat
        return canonical.lower(parameter, value.reshape(parameter.shape), logarithm)

    return _matrix_of(lower, projection.shape[0]) @ projection


def _program(canonical: Canonical, lowering: CSR) -> Program:
    """CVXPY's tensors as a `Program`. `lowering` maps the joined values to its parameters."""
    n, rows, width = canonical.variables, canonical.rows, lowering.shape[1]

    def entries(tensor: Any) -> Any:
        tensor = sp.coo_array(tensor)
        used, row = np.unique(tensor.row, return_inverse=True)
        packed = sparse((tensor.data, (row, tensor.col)), (len(used), lowering.shape[0]))
        packed = sparse(packed @ lowering).tocoo()
        return packed.data, used[packed.row], packed.col

    value, place, parameter = entries(canonical.constraints if rows else (0, 0))
    column, row = np.divmod(place, max(rows, 1))
    last = column == n
    h = sparse((value[last], (row[last], parameter[last])), (rows, width))
    G = Pencil.build(value[~last], (row[~last], column[~last], parameter[~last]), (rows, n, width))

    value, place, parameter = entries(
        (0, 0) if canonical.quadratic is None else canonical.quadratic
    )
    P = _symmetric(value, (*np.divmod(place, n), parameter), n, width)
    cost = sparse(sparse(canonical.cost) @ lowering)
    dimensions = canonical.dimensions
    constraints = Constraints(G, dimensions.zero, _cones(dimensions))
    sources = read_sources(canonical.runs, False)
    return Program(P, Map(cost[:n]), Map(cost[n:]), Map(h), constraints, sources)


def _output(canonical: Canonical, problem: cp.Problem, variable: Any) -> Output:
    """How to find a variable of the problem, or a dual variable of one of its constraints."""
    readers = {
        dual.id: (functools.partial(canonical.dual, constraint, position), True)
        for constraint in problem.constraints
        for position, dual in enumerate(constraint.dual_variables)
    }
    for own in problem.variables():
        readers[own.id] = functools.partial(canonical.primal, own), False
    if variable.id not in readers:
        raise ValueError(
            f"{variable} is neither a variable of the problem nor a dual variable of one of "
            "its constraints"
        )
    read, dual = readers[variable.id]
    size = canonical.rows if dual else canonical.variables
    complex_ = np.iscomplexobj(read(np.ones(size)))
    matrix = _matrix_of(lambda point: _flat(read(point), complex_), size)
    return Output(Map(matrix), dual, variable.shape, complex_)


def read_problem(
    problem: cp.Problem,
    parameters: Sequence[cp.Parameter],
    variables: Sequence[cp.Variable],
    quadratic: bool,
    gp: bool,
    canon_backend: str | None,
) -> Model:
    """`quadratic` keeps a quadratic objective as it is. Otherwise CVXPY makes cones of it.

    With `gp`, the joined values are the parameters and then their logarithms.
    """
    try:
        reduce = functools.partial(Canonical, problem, quadratic, gp, canon_backend)
        canonical = without_values(problem, reduce)
    except cp.SolverError as error:
        raise ValueError(str(error)) from error
    check_constraints(canonical)
    infinite = int(np.isinf(canonical.constraints.data).sum()) if canonical.rows else 0
    budget = _budget(canonical.variables, canonical.dimensions, infinite)
    constant = selection(np.array([canonical.one]), canonical.one + 1).T
    parts = [_lowering(canonical, p, log) for log in (False, True)[: 1 + gp] for p in parameters]
    program = _program(canonical, sparse(sp.hstack([constant, *parts])))
    check_attributes(canonical, program.constraints.G.constant)
    outputs = tuple(_output(canonical, problem, variable) for variable in variables)
    return Model(program, budget, outputs)
