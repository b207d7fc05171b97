"""The two ways to hand a cone program to the solver, as its primal or its dual, and the choice."""

import abc
from collections.abc import Sequence

import numpy as np

from ..._api import swap_primal_and_dual
from ..._common import AnyArray
from ..._cones import Cone, Free, dual_cone
from ..._linalg import xp
from ..._settings import FAR
from ..._sparse import (
    Map,
    Substitution,
    TooLarge,
    flushed,
    join,
    occupied,
    others,
    row_sizes,
    selection,
    sparse,
)
from .._conic.blocks import expansion
from .._conic.budget import Budget
from .._conic.pencil import Pencil
from .._conic.program import Constraints, Instance, ModelPoint, Program


def _with_free(size: int, cones: tuple[Cone, ...]) -> tuple[Cone, ...]:
    return (Free(size), *cones) if size else cones


def _marked(places: Map, marks: AnyArray, value: float, vector: AnyArray) -> AnyArray:
    """`vector`, with `value` at the places of the bounds that `marks` picks."""
    if not places.nnz or (isinstance(marks, np.ndarray) and not marks.any()):
        return vector
    marked = places(marks.astype(vector.dtype)) > 0
    return xp.where(marked, value, vector)


class Form(abc.ABC):
    """A standard form. Its A, C, X and S are flat, as `blocks.split` takes them."""

    name: str
    is_lmi: bool  # whether the program's variable is y
    A: Pencil
    cones: tuple[Cone, ...]
    # The same blocks, under the names of the cones that the program's rows lie in.
    own_cones: tuple[Cone, ...]

    def __init__(self, constraints: Constraints) -> None:
        self.conic = constraints.conic
        self.bounds = Map(selection(np.flatnonzero(constraints.is_bound), constraints.G.rows).T)

    @abc.abstractmethod
    def forward(self, instance: Instance) -> tuple[AnyArray, AnyArray]:
        """C and b. Each inactive bound is one entry of either, which is infinite."""

    def apply(self, instance: Instance, flat: AnyArray) -> AnyArray:
        """A times flat blocks."""
        return self.A.apply(instance.values, flat)

    @abc.abstractmethod
    def _restore(self, h: AnyArray, X: AnyArray, y: AnyArray, S: AnyArray) -> tuple[AnyArray, ...]:
        """x, z, and a slack for every row."""

    def back(self, instance: Instance, flat: Sequence[AnyArray], ray: AnyArray) -> ModelPoint:
        """The program's point, for a solution's flat X, y and S."""
        x, z, slack = self._restore(instance.h, *flat)
        return ModelPoint(
            x, _marked(self.bounds, instance.inactive, 0, z), slack[..., self.conic], ray
        )

    @abc.abstractmethod
    def status(self, status: AnyArray) -> AnyArray:
        """The program's status."""


class Dual(Form):
    """S is G x + h and y is −x, so the Newton system has a row for each variable."""

    name, is_lmi = "dual", True

    def __init__(self, constraints: Constraints) -> None:
        super().__init__(constraints)
        self.own_cones = _with_free(constraints.zeros, constraints.cones)
        # A block names the cone of X, which here holds the multipliers.
        self.cones = tuple(map(dual_cone, self.own_cones))
        self.expansion = Map(expansion(self.cones))
        self.A = constraints.G.T.times(self.expansion.T.matrix)
        self.places = Map(self.expansion.matrix @ self.bounds.matrix)

    def forward(self, instance: Instance) -> tuple[AnyArray, AnyArray]:
        return _marked(
            self.places, instance.inactive, np.inf, self.expansion(instance.h)
        ), instance.c

    def _restore(self, h: AnyArray, X: AnyArray, y: AnyArray, S: AnyArray) -> tuple[AnyArray, ...]:
        return -y, self.expansion.T(X), self.expansion.T(S)

    def status(self, status: AnyArray) -> AnyArray:
        return swap_primal_and_dual(status)


class Primal(Form):
    """X is G x + h. Rows of it stand in for x, and the Newton system has the other rows.

    Variables that no such row determines make a `Free` block.
    """

    name, is_lmi = "primal", False

    def __init__(self, constraints: Constraints, substitution: Substitution) -> None:
        super().__init__(constraints)
        G, self.zeros, cones = constraints
        solved, solver, basis, _ = substitution
        free = basis.shape[1]
        self.cones = self.own_cones = _with_free(free, cones)
        flat = expansion(self.cones).T
        conic = selection(np.arange(self.zeros, G.rows), G.rows).T
        # G x + h = `slack` X, and x = `variables` X − `solver` h.
        slack = sparse(conic @ flat.tocsr()[free:])
        variables = sparse(basis @ flat.tocsr()[:free] + solver @ slack)
        kept = selection(others(solved, G.rows), G.rows)
        self.G = G.after(kept)
        self.A = self.G.times(-variables).plus(kept @ slack)
        self.slack, self.variables, self.solver, self.kept = map(
            Map, (slack, variables, solver, kept)
        )
        self.multipliers = Map(slack[self.zeros :])
        self.places = Map(kept @ self.bounds.matrix)

    def forward(self, instance: Instance) -> tuple[AnyArray, AnyArray]:
        c, h = instance.c, instance.h
        b = self.kept(h) - self.G.apply(instance.values, self.solver(h))
        C = flushed(self.variables.T(c), self.variables.T.magnitude(abs(c)))
        return C, _marked(self.places, instance.inactive, np.inf, b)

    def _restore(self, h: AnyArray, X: AnyArray, y: AnyArray, S: AnyArray) -> tuple[AnyArray, ...]:
        z = join(-y[..., : self.zeros], self.multipliers(S))
        return self.variables(X) - self.solver(h), z, self.slack(X)

    def status(self, status: AnyArray) -> AnyArray:
        return status


# With no more variables than this, the primal form saves too little to pay for inverting P.
_FEW = 16


def _far_rows(program: Program) -> np.ndarray:
    """The conic rows with a far constant. As a pivot, such a row would shift every other."""
    G, rows = program.constraints.G, program.constraints.conic
    constants = program.constant_h[rows]
    return abs(constants) > FAR * row_sizes(G.constant[rows])


def _offsets(constraints: Constraints, program: Program) -> tuple[np.ndarray, np.ndarray]:
    """Which rows of `constraints` the model gave a far h, and which a parametrised one."""
    h, start = program.h.matrix[program.constraints.conic], constraints.zeros
    far, varies = np.zeros(constraints.G.rows, bool), constraints.is_square
    own = slice(start, start + h.shape[0])
    far[own] = _far_rows(program)
    varies[own] = occupied(h[:, 1:])
    return far, varies


def _substitution(
    constraints: Constraints, program: Program, budget: Budget
) -> Substitution | None:
    """Pivots for the primal form. The solver can set a bound aside only if it is none of them."""
    G, (far, varies) = constraints.G, _offsets(constraints, program)
    if (far & ~constraints.is_bound).any():
        return None
    allowed = ~constraints.is_equality & ~G.varying & ~far & ~(varies & constraints.is_bound)
    substitution = Substitution.build(G.constant, allowed & ~varies, budget.factorise)
    if len(substitution.rows) < G.columns and (allowed & varies).any():
        return Substitution.build(G.constant, allowed, budget.factorise)
    return substitution


def primal_form(constraints: Constraints, program: Program, budget: Budget) -> Form | None:
    try:
        substitution = _substitution(constraints, program, budget)
    except TooLarge:
        return None
    return None if substitution is None else Primal(constraints, substitution)


def smaller_form(constraints: Constraints, program: Program, has_P: bool, budget: Budget) -> Form:
    """The form with the smaller Newton system. Only the dual form takes a matrix P."""
    G = constraints.G
    # Each variable can take away one row at most.
    if has_P or G.rows - G.columns >= G.columns or (constraints.squares and G.columns <= _FEW):
        return Dual(constraints)
    primal = primal_form(constraints, program, budget)
    return primal if primal and primal.A.rows < G.columns else Dual(constraints)
