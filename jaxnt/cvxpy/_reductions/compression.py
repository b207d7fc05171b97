"""Fewer squares: those whose coefficients are constant need no more rows than their rank."""

import numpy as np
import scipy.sparse as sp

from ..._core import Squares
from .._algebra.budget import Budget
from .._algebra.maps import Map
from .._algebra.sparse import EPS, Sparse, diagonal, identity, occupied, others, selection, sparse
from .._cone_program import Constraints, Instance, Point
from .chain import Reduction


def _range(M: Sparse, budget: Budget, fill: bool) -> Sparse:
    """Orthonormal columns that span those of M. They are dense only if they may `fill` in."""
    M = M[:, np.flatnonzero(occupied(M.T))]
    # With unit columns, variables of small scale are not mistaken for rounding.
    M = sparse(M @ diagonal(1 / np.sqrt(M.power(2).sum(0))))
    if np.diff(M.indptr).max(initial=0) <= 1:
        return M
    used = selection(np.flatnonzero(occupied(M)), M.shape[0])
    if used.shape[0] <= M.shape[1] or not fill:
        return sparse(used.T)
    budget.factorise(used.shape[0], M.shape[1])
    U, values, _ = np.linalg.svd((used @ M).toarray(), full_matrices=False)
    return used.T @ sparse(U[:, values > EPS * max(M.shape) * values.max()])


class Compression(Reduction):
    """If Q spans the columns of M, ‖Mx + h‖² is ‖Qᵀ(Mx + h)‖² and a constant."""

    def __init__(self, constraints: Constraints, budget: Budget, fill: bool) -> None:
        G, zeros, cones = constraints
        self.reduced = constraints
        fixed = np.flatnonzero(constraints.is_square & ~G.varying)
        Q = _range(G.constant[fixed], budget, fill) if len(fixed) else identity(0)
        self._squares, self.lost = Map(diagonal(constraints.is_square)), len(fixed) - Q.shape[1]
        if self.lost:
            left = selection(others(fixed, G.rows), G.rows)
            self._change = Map(sp.vstack([left, Q.T @ selection(fixed, G.rows)]))
            count = constraints.squares - self.lost
            cones = (*cones[:-1], Squares(count)) if count else cones[:-1]
            self.reduced = Constraints(G.after(self._change.matrix), zeros, cones)

    def forward(self, instance: Instance) -> Instance:
        return instance._replace(h=self._change(instance.h)) if self.lost else instance

    def back(self, instance: Instance, point: Point) -> Point:
        """The part of h that no x can reach is a residual too."""
        if not self.lost:
            return point
        h = self._squares(instance.h)
        return point._replace(z=self._change.T(point.z + self._change(h)) - h)
