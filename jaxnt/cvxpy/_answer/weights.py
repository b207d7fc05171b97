"""Weights that are too small for the solver to see, and the nearest ones that it does see.

CVXPY writes w·f(x) as w·t, with a variable t that a cone keeps above f(x). Only the weight presses
t down. If w is zero or tiny, t ends anywhere above f(x), which does no harm to x. But the
derivative in w is made of t and of its cone's normal, so it has to be taken at a larger weight.
"""

from collections.abc import Sequence

import numpy as np

from ..._common import AnyArray
from ..._linalg import xp
from ..._sparse import Largest, Map, Values, diagonal, occupied, selection
from .._conic.program import Output, Program

# A weight is raised to this share of the forces on the user's variables. The solver resolves
# weights down to about 1e-10 of those, and the derivative moves by about the share itself.
_RAISED = 1e-7
# Below this share, a weight is raised even if its multipliers happen to balance it.
_UNRESOLVED = 1e-10
# A variable whose forces miss their balance by this share of themselves has been overlooked.
_UNBALANCED = 1e-3


class Weights:
    """The values that multiply a variable which no output shows, in the cost or an inequality."""

    def __init__(self, program: Program, outputs: Sequence[Output]) -> None:
        self.program, G = program, program.constraints.G
        shown = np.zeros(G.columns, bool)
        for output in (output for output in outputs if not output.dual):
            shown |= occupied(output.matrix.matrix.T)
        self._shown = shown if shown.any() else ~shown

        # A list of terms, in which the objective is one more row after G's.
        costs, terms = program.c.matrix.tocoo(), G.terms.tocoo()
        row = np.r_[np.full(costs.nnz, G.rows), G.row[terms.row]]
        variable = np.r_[costs.row, terms.col]
        value = np.r_[costs.col, G.parameter[terms.row]]
        weighs = np.r_[program.constraints.is_bound, True][row] & (value > 0) & ~shown[variable]
        sizes = diagonal(abs(np.r_[costs.data, terms.data])[weighs])
        self._of_variable = Map(sizes @ selection(variable[weighs], G.columns))
        self._row = row[weighs]
        self._largest = Largest(value[weighs], G.parameters)
        self.places = np.unique(value[weighs])  # among the joined values

    def _forces(self, values: Values, x: AnyArray, z: AnyArray) -> AnyArray:
        """The size of the terms in each variable's optimality condition.

        In a close fit the residuals and their multipliers vanish, so a squared residual counts
        with the terms of the equality that defines it.
        """
        P, constraints = self.program.P.magnitude, self.program.constraints
        G, sizes = constraints.G.magnitude, [abs(value) for value in values]
        terms = G.apply(sizes, abs(x)) + abs(self.program.h.at(values))
        residuals = G.T.apply(sizes, terms * constraints.is_equality) * ~self._shown
        pull = P.apply(sizes, abs(x) + residuals)
        multipliers = abs(z) + G.apply(sizes, pull * ~self._shown) * constraints.is_equality
        return abs(self.program.c.at(values)) + pull + G.T.apply(sizes, multipliers)

    def least(self, values: Values, x: AnyArray, z: AnyArray) -> AnyArray:
        """For each of the joined values, the size that it needs. It is 0 for nearly all."""
        program = self.program
        G, sizes = program.constraints.G, [abs(value) for value in values]
        force = (self._forces(values, x, z) * self._shown).max(-1, keepdims=True)
        force = xp.where(force > 0, force, 1)

        slope = program.c.at(values) + program.P.apply(values, x)
        own = abs(slope) + G.magnitude.T.apply(sizes, abs(z))
        unbalanced = abs(slope - G.T.apply(values, z)) > _UNBALANCED * own
        unheld = own <= xp.where(unbalanced, _RAISED, _UNRESOLVED) * force

        # In an inequality, a weight competes with the other coefficients.
        lengths = G.magnitude.apply(sizes, xp.ones_like(x))
        rivals = xp.concatenate([xp.where(lengths > 0, lengths, 1), force], -1)
        influence = self._largest(self._of_variable(1.0 * unheld) / rivals[..., self._row])
        return xp.where(influence > 0, _RAISED / xp.where(influence > 0, influence, 1), 0)
