"""Squares as a second-order cone, for the full-step methods, which take no quadratic objective."""

import numpy as np
import scipy.sparse as sp

from ..._core import SecondOrder, backend
from .._algebra.maps import Map, fixed, join
from .._algebra.sparse import EPS, Sparse, diagonal, identity, row_sizes, selection, sparse
from .._cone_program import Constraints, Instance, Point
from .chain import Reduction

# Where the curvature is below this share of its largest, constraints are likely to hold w first.
_FLAT = 1e-4
# At ρ = ‖u‖ the primal form's objective can cancel to zero, which makes the gap test absolute.
_MARGIN = 2


def _orthogonal_rows(R: Sparse) -> Sparse:
    """A matrix with orthogonal rows and the same RᵀR."""
    if sparse(R @ R.T).nnz <= R.shape[0]:
        return R
    _, values, V = np.linalg.svd(R.toarray(), full_matrices=False)
    return sparse((values[:, None] * V)[values > EPS * max(R.shape) * values.max()])


class Epigraph(Reduction):
    """The squares are ½‖u‖², where u = R w + u₀ and R is constant.

    That becomes ½ρt, with a new variable t and (ρ + t, ρ − t, 2u) in a second-order cone. Any
    ρ > 0 gives the same w, but digits are lost when ρ is far below ‖u‖, so each problem has its
    own. It enters c and h alone, which leaves G shared.
    """

    def __init__(self, constraints: Constraints) -> None:
        G, zeros, cones = constraints
        self.rows, rank, n = constraints.conic.stop, constraints.squares, G.columns
        self.conic = self.rows - zeros
        R = _orthogonal_rows(G.constant[self.rows :])

        # How far u is pulled by the linear cost, and pushed by inequalities that w = 0 breaks.
        squares = R.multiply(R).sum(1)
        self.pull = Map(diagonal(1 / np.maximum(squares, _FLAT * squares.max(initial=0))) @ R)
        bounds = np.flatnonzero(constraints.is_bound & ~G.varying)
        normals = diagonal(1 / row_sizes(G.constant[bounds]))
        reach = np.sqrt((normals @ G.constant[bounds] @ R.T).power(2).sum(1))
        self.push = Map(diagonal(reach) @ normals @ selection(bounds, G.rows))

        self.spread = Map(sp.block_diag([identity(self.rows), sparse((2, 0)), 2 * identity(rank)]))
        t = sparse(([1, -1], ([self.rows, self.rows + 1], [n, n])), (G.rows + 2, n + 1))
        G = G.after(self.spread.matrix).times(selection(np.arange(n), n + 1)).plus(t)
        self.reduced = Constraints(G, zeros, (*cones[:-1], SecondOrder(rank + 2)))

    def forward(self, instance: Instance) -> Instance:
        c, h = instance.c, instance.h
        u, xp = h[..., self.rows :], backend(c, h)
        causes = fixed(join(u, self.pull(c), xp.minimum(self.push(h), 0)))
        rho = xp.sqrt(1 + _MARGIN**2 * (causes * causes).sum(-1, keepdims=True))
        return instance._replace(c=join(c, rho / 2), h=join(h[..., : self.rows], rho, rho, 2 * u))

    def back(self, instance: Instance, point: Point) -> Point:
        x, z, slack, ray = point
        return Point(x[..., :-1], self.spread.T(z), slack[..., : self.conic], ray)
