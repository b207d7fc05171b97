"""A quadratic objective as a sum of squared residuals, and the reductions that work on those.

CVXPY writes ‖Mx − t‖² as ‖r‖², with a new variable r and the equality r = Mx − t. `SumOfSquares`
puts r back, which leaves the rows Mx − t, in which M and t may be parameters and nothing is
squared. `Compression` keeps no more of those rows than their rank. `Epigraph` turns them into a
second-order cone for the full-step methods, which take no quadratic objective.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from ..._common import EPS
from ..._cones import SecondOrder, Squares
from ..._linalg import xp
from ..._sparse import (
    CSR,
    Map,
    diagonal,
    fixed,
    identity,
    join,
    occupied,
    others,
    row_sizes,
    selection,
    sparse,
)
from .._conic.budget import Budget
from .._conic.pencil import Pencil
from .._conic.program import Constraints, Instance, ModelPoint, Program, Reduction

# A matrix is factored as a band if that is no wider than this share of it.
_BAND_SHARE = 0.1


def _banded_root(P: CSR, budget: Budget) -> CSR | None:
    """Cholesky's factor, if it is sparse and as exact as an eigendecomposition would be."""
    n, order = P.shape[0], reverse_cuthill_mckee(P, symmetric_mode=True)
    P = sparse(P[order][:, order])
    band = int(abs(np.subtract(*P.nonzero())).max()) + 1
    if band > _BAND_SHARE * n:
        return None
    budget.factorise(n, band)
    # A few roundings on the diagonal keep a singular matrix's pivots from zero.
    shift = band * EPS
    U = sparse(splu((P + shift * identity(n)).tocsc(), "NATURAL", diag_pivot_thresh=0).U)
    kept = np.flatnonzero(U.diagonal() > 2 * n * shift)
    L = diagonal(U.diagonal()[kept] ** -0.5) @ U[kept]
    return L @ selection(order, n) if abs(L.T @ L - P).max() <= 2 * n * shift else None


def _dense_root(P: CSR, budget: Budget) -> CSR:
    budget.factorise(*P.shape)
    values, vectors = np.linalg.eigh(P.toarray())
    kept = values > EPS * len(values) * values.max()
    return sparse((vectors[:, kept] * np.sqrt(values[kept])).T)


def _root(P: CSR, budget: Budget) -> CSR:
    """An L with P = LᵀL."""
    own = P.diagonal()
    coupled = occupied(P - diagonal(own))
    alone = np.flatnonzero(~coupled & (own > 0))
    L = diagonal(np.sqrt(own[alone])) @ selection(alone, len(own))
    if not coupled.any():
        return sparse(L)
    # With a unit diagonal, variables of small scale are not mistaken for rounding.
    used, scale = selection(np.flatnonzero(coupled), len(own)), np.sqrt(np.where(own > 0, own, 1))
    unit = sparse(used @ diagonal(1 / scale) @ P @ diagonal(1 / scale) @ used.T)
    root = _banded_root(unit, budget)
    root = _dense_root(unit, budget) if root is None else root
    return sparse(sp.vstack([L, root @ used @ diagonal(scale)]))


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


class SumOfSquares(Reduction):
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
        self._variables = Map(kept.T)
        self._multipliers = Map(change.T)
        self._defined = len(rows)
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

    def back(self, instance: Instance, point: ModelPoint) -> ModelPoint:
        if not self.count:
            return point
        x, values = point.x, instance.values
        if self._defined:
            x = self._variables(x) + self._G.apply(values, x) + self._h.at(values)
        return point._replace(x=x, z=self._multipliers(point.z))


def _range(M: CSR, budget: Budget, fill: bool) -> CSR:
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
        self._squares = Map(diagonal(constraints.is_square))
        self.lost = len(fixed) - Q.shape[1]
        if self.lost:
            left = selection(others(fixed, G.rows), G.rows)
            self._change = Map(sp.vstack([left, Q.T @ selection(fixed, G.rows)]))
            count = constraints.squares - self.lost
            cones = (*cones[:-1], Squares(count)) if count else cones[:-1]
            self.reduced = Constraints(G.after(self._change.matrix), zeros, cones)

    def forward(self, instance: Instance) -> Instance:
        return instance._replace(h=self._change(instance.h)) if self.lost else instance

    def back(self, instance: Instance, point: ModelPoint) -> ModelPoint:
        """The part of h that no x can reach is a residual too."""
        if not self.lost:
            return point
        h = self._squares(instance.h)
        return point._replace(z=self._change.T(point.z + self._change(h)) - h)


# Where the curvature is below this share of its largest, constraints are likely to hold w first.
_FLAT = 1e-4
# At ρ = ‖u‖ the primal form's objective can cancel to zero, which makes the gap test absolute.
_MARGIN = 2


def _orthogonal_rows(R: CSR) -> CSR:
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
        u = h[..., self.rows :]
        causes = fixed(join(u, self.pull(c), xp.minimum(self.push(h), 0)))
        rho = xp.sqrt(1 + _MARGIN**2 * (causes * causes).sum(-1, keepdims=True))
        return instance._replace(c=join(c, rho / 2), h=join(h[..., : self.rows], rho, rho, 2 * u))

    def back(self, instance: Instance, point: ModelPoint) -> ModelPoint:
        x, z, slack, ray = point
        return ModelPoint(x[..., :-1], self.spread.T(z), slack[..., : self.conic], ray)
