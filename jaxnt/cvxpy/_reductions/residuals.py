"""A quadratic objective as a sum of squared residuals, which is how its author wrote it.

CVXPY writes ‖Mx − t‖² as ‖r‖², with a new variable r and the equality r = Mx − t. Putting r back
leaves the rows Mx − t, in which M and t may be parameters, and in which nothing is squared.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ..._core import Squares
from .._algebra.budget import Budget
from .._algebra.maps import Map
from .._algebra.pencil import Pencil
from .._algebra.sparse import EPS, Sparse, diagonal, occupied, others, selection, sparse
from .._cone_program import Constraints, Instance, Point, Program
from .chain import Reduction


def _root(P: Sparse, budget: Budget) -> Sparse:
    """An L with P = LᵀL."""
    own = P.diagonal()
    coupled = occupied(P - diagonal(own))
    alone = np.flatnonzero(~coupled & (own > 0))
    L = diagonal(np.sqrt(own[alone])) @ selection(alone, len(own))
    if not coupled.any():
        return sparse(L)
    used = selection(np.flatnonzero(coupled), len(own))
    budget.factorise(used.shape[0], used.shape[0])
    # With a unit diagonal, variables of small scale are not mistaken for rounding.
    scale = np.sqrt(np.where(own > 0, own, 1))[coupled]
    values, vectors = np.linalg.eigh((used @ P @ used.T).toarray() / np.outer(scale, scale))
    kept = values > EPS * len(values) * values.max()
    return sparse(
        sp.vstack([L, sparse((vectors[:, kept] * np.sqrt(values[kept])).T * scale) @ used])
    )


def _varies(P: Pencil) -> np.ndarray:
    """The variables in those diagonal blocks of P that hold a parameter."""
    blocks = connected_components(P.pattern, directed=False)[1]
    return np.isin(blocks, blocks[P.varying])


def _definitions(program: Program, squared: np.ndarray) -> tuple[np.ndarray, ...]:
    """Equalities ±r + … = 0 whose r is in a square and nowhere else: rows, columns and signs."""
    G, zeros, _ = program.constraints
    lone = (np.diff(G.pattern.tocsc().indptr) == 1) & ~G.T.varying & ~occupied(program.c.matrix)
    entries = G.constant[:zeros].tocoo()
    found = np.flatnonzero((squared & lone)[entries.col] & (abs(entries.data) == 1))
    # If a row has several, CVXPY's own is the one with a plus.
    found = found[np.argsort(-entries.data[found], kind="stable")]
    found = found[np.unique(entries.row[found], return_index=True)[1]]
    return entries.row[found], entries.col[found], entries.data[found]


class Residuals(Reduction):
    """In the reduced program a block of `Squares` holds all of P but its parametrised part."""

    def __init__(self, program: Program, budget: Budget) -> None:
        (G, zeros, cones), P = program.constraints, program.P
        self.reduced, self.count = program, 0
        if not P.terms.nnz:
            return
        varies = _varies(P)
        L = _root(sparse(diagonal(~varies) @ P.constant), budget)
        rows, columns, signs = _definitions(program, occupied(L.T))
        self.count = L.shape[0]

        # x = `kept`ᵀ w + `solver` (G `kept`ᵀ w + h)
        kept = selection(others(columns, G.columns), G.columns)
        solver = sparse((-signs, (columns, rows)), (G.columns, G.rows))
        change = sparse(sp.vstack([selection(others(rows, G.rows), G.rows), L @ solver]))
        G = G.times(kept.T)
        self._G, self._h = G.after(solver), Map(solver @ program.h.matrix)
        self._variables, self._multipliers, self._defined = Map(kept.T), Map(change.T), len(rows)
        direct = sp.vstack([sparse((G.rows - len(rows), G.columns)), L @ kept.T])
        cones = (*cones, Squares(self.count)) if self.count else cones
        left = kept @ diagonal(varies)
        self.reduced = Program(
            P.times(left.T).after(left),
            Map(kept @ program.c.matrix),
            program.d,
            Map(change @ program.h.matrix),
            Constraints(G.after(change).plus(direct), zeros - len(rows), cones),
            program.sources.after(change),
        )

    def back(self, instance: Instance, point: Point) -> Point:
        if not self.count:
            return point
        x, values = point.x, instance.values
        if self._defined:
            x = self._variables(x) + self._G.apply(values, x) + self._h.at(values)
        return point._replace(x=x, z=self._multipliers(point.z))
