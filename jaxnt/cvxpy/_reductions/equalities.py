"""Solving the equalities whose coefficients are constant, each for one variable."""

import numpy as np
import scipy

from ..._linalg import backend
from ..._presolve import noise_share
from ..._settings import DEPENDENT
from ..._sparse import (
    Map,
    Substitution,
    cancels,
    diagonal,
    flushed,
    flushed_product,
    identity,
    inverse,
    largest,
    occupied,
    others,
    repeats,
    row_maxima,
    row_sizes,
    selection,
    sparse,
)
from .._conic.budget import Budget
from .._conic.program import Constraints, Instance, ModelPoint, Program, Reduction

# Right-hand sides that agree this well do so within any tolerance that float64 can reach.
_CONSISTENT = 1e-11
# In data from float32, a pivot is at least this many times what may be noise.
_PIVOT_MARGIN = 4
# Rows of one constraint within this factor of its largest were computed from numbers of that size.
_SAME_UNITS = 100


class RoundOff:
    """For each row whose data has only float32's digits its share of noise, and else zero."""

    def __init__(self, program: Program) -> None:
        self._guessed, self._reads = program.sources.in_single, program.reads

    def __call__(self, single: np.ndarray | None = None) -> np.ndarray:
        """`single` says which of the joined values are such data."""
        rounding = self._guessed if single is None else self._guessed | (self._reads @ single > 0)
        return np.where(rounding, noise_share(True), 0)


class Equalities(Reduction):
    """x = `basis` w − `solver` h, and w is the reduced program's variable.

    Without `eliminate` the equalities are left to the solver, which keeps the others sparse, and
    only those that repeat another go. Variables that nothing uses are zero.
    """

    def __init__(self, program: Program, budget: Budget, eliminate: bool) -> None:
        self._P, h, constraints = program.P, program.h, program.constraints
        G, zeros, cones = constraints
        chosen = constraints.is_equality & ~G.varying & eliminate
        self._round_off = RoundOff(program)
        rounding = np.where(chosen, self._round_off(), 0)
        # A row has the noise of its whole constraint, up to where it is in units of its own.
        sizes, owner = row_sizes(G.constant), program.sources.row + 1
        whole = largest(row_maxima(G.constant), owner, len(program.sources.names) + 1)[owner]
        rounding = rounding * np.clip(whole / sizes, 1, _SAME_UNITS)
        # One noisy row can make any other dependent.
        least = _PIVOT_MARGIN * np.maximum(rounding, noise_share(True) * rounding.any())
        # `solver` gives the eliminated variables from the `solved` rows.
        solved, solver, basis, self.factored = Substitution.build(
            G.constant, chosen, budget.factorise, least
        )
        used = occupied(G.pattern.T) | occupied(program.c.matrix) | occupied(self._P.pattern)
        basis = basis[:, np.flatnonzero(occupied(basis.T @ diagonal(used)))]
        self._G, self.P = G, self._P.times(basis).after(basis.T)

        # An equality that follows from the solved ones, whatever the parameters, goes as well.
        # Every equation between symmetric matrices has such rows.
        if eliminate:
            left = np.setdiff1d(np.flatnonzero(chosen), solved)
            relations = selection(left, G.rows) - flushed_product(G.constant[left], solver)
            relations -= flushed_product(relations, G.constant) @ solver
        else:
            whole = sparse(scipy.sparse.hstack([G.constant, h.matrix]))
            left, relations = repeats(whole, constraints.is_equality & ~G.varying)
        self.dependent = len(left)
        exact = cancels(relations, G.constant, DEPENDENT)
        implied = exact & cancels(relations, h.matrix, _CONSISTENT)
        dependent, symmetric = exact, implied
        if rounding.any():
            # Noise in the coefficients reaches the right-hand side through the solved variables.
            share = np.where(
                abs(relations) @ rounding > 0, np.maximum(rounding[left], noise_share(True)), 0
            )
            terms = abs(h.matrix).sum(1) + row_maxima(G.constant) * abs(solver @ h.matrix).sum()
            dependent = exact | cancels(relations, G.constant, share)
            agrees = abs(relations @ h.matrix).sum(1) <= share * (abs(relations) @ terms)
            implied = implied | (
                dependent & agrees & ~occupied(abs(relations) @ abs(h.matrix[:, 1:]))
            )
        # Whether a guess at float32 has changed the program.
        self.guessed = bool(rounding.any() and len(left) > np.count_nonzero(symmetric))
        tests = np.flatnonzero(dependent & ~implied)
        self._tests = sparse(selection(left[tests], G.rows).T @ abs(relations[tests]))
        relations = relations[np.flatnonzero(symmetric)]
        # The multipliers of least norm, which for such an equation are symmetric.
        spread = identity(G.rows) - relations.T @ inverse(relations @ relations.T) @ relations

        gone = np.r_[solved, left[implied]]
        kept = selection(others(gone, G.rows), G.rows)
        # The other dependent rows test the parameters. `solve` would scale their noise up to one.
        live = diagonal(~np.isin(np.arange(G.rows), left[dependent]))
        self.reduced = Constraints(G.after(kept @ live).times(basis), zeros - len(gone), cones)
        self.solver, self.basis, self.kept, self._spread = map(Map, (solver, basis, kept, spread))
        # Most equalities have no constant, and their columns of `solver` never meet one.
        self.offset = Map(solver @ diagonal(occupied(h.matrix)))
        self._is_square = constraints.is_square if constraints.squares else None

    def forward(self, instance: Instance) -> Instance:
        values, c, h = instance.values, instance.c, instance.h
        if not self.solver.nnz:
            unused = self.basis.nnz < c.shape[-1]
            return instance._replace(c=self.basis.T(c) if unused else c, h=self.kept(h))
        origin, sizes = -self.offset(h), [abs(value) for value in values]
        terms = abs(h) + self._G.magnitude.apply(sizes, self.offset.magnitude(abs(h)))
        h = h + self._G.apply(values, origin)
        # Right-hand sides from float32 agree no better than that, in whatever precision they come.
        rounding = self._tests @ self._round_off(instance.single) > 0
        h = flushed(h, terms, np.where(rounding, noise_share(True), 0))
        c = c + self._P.apply(values, origin) if self._P.terms.nnz else c
        c = flushed(self.basis.T(c), self.basis.T.magnitude(abs(c)))
        return instance._replace(c=c, h=self.kept(h))

    def back(self, instance: Instance, point: ModelPoint) -> ModelPoint:
        values, c, h = instance.values, instance.c, instance.h
        x, z = self.basis(point.x) - self.offset(h), self.kept.T(point.z)
        xp = backend(point.ray, x, z, c)
        if self._is_square is not None:
            z = xp.where(point.ray & self._is_square, 0, z)
        if self.solver.nnz:
            # The solved rows' multipliers balance what the others leave of the gradient.
            gradient = c + self._P.apply(values, x) if self._P.terms.nnz else c
            unbalanced = xp.where(point.ray, 0, gradient) - self._G.T.apply(values, z)
            z = z + self.solver.T(unbalanced)
        return point._replace(x=x, z=self._spread(z) if self.dependent else z)
