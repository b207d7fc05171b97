"""The families of CVXPY models. Each is

minimise cᵀx + d + fit(Lx + t) subject to h + xG in some cones, and lower ≤ x ≤ upper.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, Literal, NamedTuple

import cvxpy as cp
import numpy as np

from jaxnt import PSD, Cone, Free, Nonnegative, SecondOrder, Status


class Family(NamedTuple):
    cones: tuple[Cone, ...]  # as in `solve_lmi`, a Free block is an equality
    variables: int
    fit: Literal["none", "squares", "lasso", "norm"] = "none"
    matrix: bool = False  # whether x is the last block itself

    def spans(self) -> Iterator[tuple[Cone, slice]]:
        start = 0
        for cone in self.cones:
            yield cone, slice(start, start := start + math.prod(cone.shape))


FAMILIES = {
    "LP": Family((Free(1), Nonnegative(8)), 5),
    "QP": Family((Free(1), Nonnegative(8)), 5, "squares"),
    "lasso": Family((Free(1), Nonnegative(5)), 3, "lasso"),
    "SOCP": Family((Free(1), Nonnegative(3), SecondOrder(4)), 5, "norm"),
    "SDP, an LMI": Family((Free(1), Nonnegative(3), PSD(3)), 5),
    "SDP, a matrix": Family((Free(3), PSD(3)), 9, matrix=True),
}


class Data(NamedTuple):
    """Arrays for a batch of models or for one, or the parameters that stand for them."""

    c: Any
    d: Any
    G: Any
    h: Any
    lower: Any
    upper: Any
    L: Any
    t: Any
    penalty: Any  # the weights of the lasso's |x|

    def at(self, index: Any) -> "Data":
        return Data(*(array[index] for array in self))


class Planted(NamedTuple):
    """Models, their answers, and the units in which their sizes were near 1."""

    data: Data
    status: Status
    optimum: np.ndarray
    objective_unit: np.ndarray
    x_unit: np.ndarray
    row_unit: np.ndarray


def _membership(cone: Cone, value: Any) -> Any:
    if isinstance(cone, Free):
        return value == 0
    if isinstance(cone, SecondOrder):
        return cp.norm(value[1:]) <= value[0]
    if isinstance(cone, PSD):
        return cp.reshape(value, cone.shape, order="C") >> 0
    return value >= 0


def write(family: Family, data: Data) -> tuple[cp.Problem, cp.Variable]:
    """The problem and its variable. Its constraints are the cones in turn, then the two bounds."""
    shape = family.cones[-1].shape if family.matrix else (family.variables,)
    variable = cp.Variable(shape, symmetric=family.matrix)
    x = cp.vec(variable, order="C") if family.matrix else variable
    rows = [_membership(cone, data.h[at] + x @ data.G[:, at]) for cone, at in family.spans()]
    if family.matrix:
        rows[-1] = variable >> 0
    objective = data.c @ x + data.d
    if family.fit != "none":
        objective += (cp.norm if family.fit == "norm" else cp.sum_squares)(data.L @ x + data.t)
    if family.fit == "lasso":
        objective += data.penalty @ cp.abs(x)
    return cp.Problem(cp.Minimize(objective), [*rows, x >= data.lower, x <= data.upper]), variable


class Parametrised(NamedTuple):
    """A family's problem with parameters for data. `fields` names those that it uses."""

    problem: cp.Problem
    variable: cp.Variable
    fields: list[str]
    parameters: Sequence[cp.Parameter]

    @classmethod
    def build(cls, family: Family, batch: Data) -> "Parametrised":
        every = {
            name: cp.Parameter(array.shape[1:], name, nonneg=name == "penalty")
            for name, array in batch._asdict().items()
        }
        problem, variable = write(family, Data(**every))
        parameters = problem.parameters()
        return cls(problem, variable, [parameter.name() for parameter in parameters], parameters)

    def values(self, data: Data) -> list[np.ndarray]:
        return [getattr(data, name) for name in self.fields]
