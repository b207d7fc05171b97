"""Equalities and inequalities that say what another row says, as in any symmetric expression.

One row stands for each set of them, and they share its multiplier with the least norm.
"""

import numpy as np
import scipy.sparse as sp

from ..._common import AnyArray
from ..._cones import Nonnegative
from ..._linalg import xp
from ..._sparse import Map, diagonal, multiples, occupied, row_sizes, selection, sparse
from .._conic.program import Constraints, Instance, ModelPoint, Program, Reduction
from .equalities import Equalities


def _sets(first: np.ndarray, kept: np.ndarray) -> Map:
    """The map that adds each row to its `first`, among the rows that are `kept`."""
    return Map(sparse(selection(first, len(first)).T)[np.flatnonzero(kept)])


class Repeats(Reduction):
    """Rows that are equal whatever the parameters, as in `Z >= 0`. The rows 0 = 0 go too."""

    def __init__(self, program: Program) -> None:
        constraints, sources = program.constraints, program.sources
        G, is_equality, is_bound = constraints.G, constraints.is_equality, constraints.is_bound
        rows = sparse(sp.hstack([G.by_parameter, program.h.matrix]))
        # A row's rounding is measured beside the rest of its constraint, so each keeps a copy.
        is_alone = np.bincount(sources.row + 1)[sources.row + 1] == 1
        constraint = np.where(is_alone, -1, sources.row)
        # Rows of one size are ±1 times each other, and inequalities must face the same way.
        size = np.log(row_sizes(rows)).round(6)
        side = is_bound * np.sign(np.r_[rows.sorted_indices().data, 0][rows.indptr[:-1]])
        first, factor = multiples(rows, is_equality | is_bound, constraint, size, side)
        kept = (first == np.arange(G.rows)) & (occupied(rows) | ~is_equality)

        sets = _sets(first, kept).matrix
        self._multipliers = Map(diagonal(factor) @ sets.T @ diagonal(1 / sets.sum(1)))
        chosen, bounds = selection(np.flatnonzero(kept), G.rows), int(is_bound[kept].sum())
        cones = (Nonnegative(bounds), *constraints.cones[1:]) if bounds else constraints.cones
        self.reduced = program._replace(
            h=Map(chosen @ program.h.matrix),
            constraints=Constraints(G.after(chosen), int(is_equality[kept].sum()), cones),
            sources=sources.after(chosen),
        )

    def back(self, instance: Instance, point: ModelPoint) -> ModelPoint:
        return point._replace(z=self._multipliers(point.z))


class Masks(Reduction):
    """Equalities aₖ·(gᵀx + h) = 0 with one g and h, as in `multiply(E, X) == 0`.

    Only the aₖ read parameters. Their rows become ‖a‖·(gᵀx + h) = 0, and ‖a‖ is one more value.
    The `constraints` have the rows that `equalities` left of the program's, perhaps scaled.
    """

    def __init__(self, program: Program, equalities: Equalities, constraints: Constraints) -> None:
        G, zeros, cones = constraints
        self.reduced, candidates = constraints, constraints.is_equality & G.varying
        self.needed = bool(candidates.any())
        if not self.needed:
            return
        # A row that has one direction at two random points has it everywhere.
        written, h, row = program.constraints.G, program.h.matrix, equalities.kept.matrix.indices
        points = np.random.default_rng(0).uniform(1, 2, (2, written.parameters))
        rows = [sparse(sp.hstack([written.at(p), h @ sparse(p[:, None])]))[row] for p in points]
        first, other = multiples(sparse(sp.vstack(rows)), np.tile(candidates, 2))[0].reshape(2, -1)
        first = np.where((first == other) & (first == other[first]), first, np.arange(G.rows))
        self._is_member = np.bincount(first)[first] > 1
        self.needed = bool(self._is_member.any())
        if not self.needed:
            return

        kept = first == np.arange(G.rows)
        heads = np.flatnonzero(kept & self._is_member)
        directions = equalities.reduced.G.at(points[0])[heads]
        directions = diagonal(1 / row_sizes(directions)) @ directions
        self._members = _sets(first, kept & self._is_member)
        # From the values, each aₖ: the part of its row along the direction.
        along = self._members.T.matrix @ diagonal(1 / directions.power(2).sum(1)) @ directions
        shares = G.terms.multiply(along[G.row]).sum(1)
        self._factors = Map(sparse((shares, (G.row, G.parameter)), (G.rows, G.parameters)))

        self._sets = _sets(first, kept)
        rest = G.after(self._sets.matrix @ diagonal(~self._is_member))
        G = rest.extended(directions, np.cumsum(kept)[heads] - 1)
        self.reduced = Constraints(G, int(kept[:zeros].sum()), cones)

    def _weights(self, instance: Instance) -> tuple[AnyArray, AnyArray]:
        """Each row's aₖ/‖a‖, or 1 if it stays as it is; and each ‖a‖."""
        a = self._factors.at(instance.values)
        squares = self._members(a * a)
        reciprocals = xp.where(squares > 0, xp.where(squares > 0, squares, 1) ** -0.5, 0)
        return a * self._members.T(reciprocals) + ~self._is_member, squares * reciprocals

    def forward(self, instance: Instance) -> Instance:
        weights, norms = self._weights(instance)
        h = self._sets(weights * instance.h)
        return instance._replace(values=[*instance.values, norms], h=h)

    def back(self, instance: Instance, point: ModelPoint) -> ModelPoint:
        return point._replace(z=self._weights(instance)[0] * self._sets.T(point.z))
