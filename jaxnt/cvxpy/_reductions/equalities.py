"""Solving the equalities whose coefficients are constant, each for one variable."""

import numpy as np

from ..._linalg import xp
from ..._presolve import noise_share
from ..._settings import DEPENDENT
from ..._sparse import (
    LEAST_PIVOT,
    SPARSE_PIVOT,
    Map,
    Substitution,
    cancels,
    diagonal,
    flushed,
    flushed_product,
    identity,
    inverse,
    occupied,
    others,
    row_maxima,
    selection,
    sparse,
)
from .._conic.budget import Budget
from .._conic.program import Constraints, Instance, ModelPoint, Program, Reduction

# Right-hand sides that agree this well do so within any tolerance that float64 can reach.
_CONSISTENT = 1e-11
# A pivot of this share of its row is several times what even float32 leaves as noise.
_PLAIN_PIVOT = 4 * float(noise_share(True))
# Below this one, a row is within ten times the distance at which it depends on the others.
_LAST_PIVOT = 10 * DEPENDENT


def _holds_by_cancelling(constraints: Constraints, solved: Substitution, least: float) -> bool:
    """Whether a variable in a cone is fixed only because terms cancel, which leaves noise in it.

    If it is fixed on the cone's boundary, that noise would act as a constraint. A small pivot makes
    large terms too, but by no more than the reciprocal of the `least`.
    """
    G, (_, solver, basis, factored) = constraints.G, solved
    terms = abs(solver) @ (abs(G.constant) @ ~occupied(solver))
    has_cancelled = row_maxima(basis) < SPARSE_PIVOT * least * terms
    return factored and (has_cancelled & occupied(G.pattern[constraints.conic].T)).any()


class Equalities(Reduction):
    """x = `basis` w − `solver` h, and w is the reduced program's variable.

    Without `eliminate` the equalities are left to the solver, which keeps the others sparse.
    Variables that nothing uses are zero.
    """

    def __init__(self, program: Program, budget: Budget, eliminate: bool) -> None:
        self._P, h, constraints = program.P, program.h, program.constraints
        G, zeros, cones = constraints
        chosen = constraints.is_equality & ~G.varying & eliminate
        # The solution is dense in general, even if it is found by substitution.
        budget.factorise(int(chosen.sum()), G.columns)
        # One row from float32 can make any other dependent, up to its rounding.
        single = (chosen & program.may_be_single(np.zeros(G.parameters, bool))).any()
        least = _PLAIN_PIVOT if single else LEAST_PIVOT
        # `solver` gives the eliminated variables from the `solved` rows.
        substitution = Substitution.build(G.constant, chosen, budget.factorise, least)
        solved, solver, basis, _ = substitution
        used = occupied(G.pattern.T) | occupied(program.c.matrix) | occupied(self._P.pattern)
        basis = basis[:, np.flatnonzero(occupied(basis.T @ diagonal(used)))]
        self._G, self.P = G, self._P.times(basis).after(basis.T)

        # An equality that follows from the solved ones, whatever the parameters, goes as well.
        left = np.setdiff1d(np.flatnonzero(chosen), solved)
        relations = selection(left, G.rows) - flushed_product(G.constant[left], solver)
        relations -= flushed_product(relations, G.constant) @ solver
        self._has_dependent = bool(len(left))
        exact = cancels(relations, G.constant, DEPENDENT)
        implied = exact & cancels(relations, h.matrix, _CONSISTENT)
        tests = np.flatnonzero(exact & ~implied)
        self._tests = sparse(
            selection(left[tests], G.rows).T @ abs(relations[tests]) @ abs(h.matrix)
        )
        relations = relations[np.flatnonzero(implied)]
        # The multipliers of least norm.
        spread = identity(G.rows) - relations.T @ inverse(relations @ relations.T) @ relations

        gone = np.r_[solved, left[implied]]
        kept = selection(others(gone, G.rows), G.rows)
        # The other dependent rows test the parameters. `solve` would scale their noise up to one.
        live = diagonal(~np.isin(np.arange(G.rows), left[exact]))
        self.reduced = Constraints(G.after(kept @ live).times(basis), zeros - len(gone), cones)
        self.solver, self.basis, self.kept, self._spread = map(Map, (solver, basis, kept, spread))
        # Most equalities have no constant, and their columns of `solver` never meet one.
        self.offset = Map(solver @ diagonal(occupied(h.matrix)))
        self._is_square = constraints.is_square if constraints.squares else None

        # Whether the solver should have the equalities instead. It knows the call's precision, on
        # which it depends whether rows from float32 are redundant, and it scales the variables.
        if not exact.all():
            # The rows that are left may be what fixes a variable.
            least = _LAST_PIVOT
            substitution = Substitution.build(G.constant, chosen, budget.factorise, least)
        nearly_dependent = single and not exact.all()
        self.is_unsafe = nearly_dependent or _holds_by_cancelling(constraints, substitution, least)

    def forward(self, instance: Instance) -> Instance:
        values, c, h = instance.values, instance.c, instance.h
        if not self.solver.nnz:
            unused = self.basis.nnz < c.shape[-1]
            return instance._replace(c=self.basis.T(c) if unused else c, h=self.kept(h))
        origin, sizes = -self.offset(h), [abs(value) for value in values]
        terms = abs(h) + self._G.magnitude.apply(sizes, self.offset.magnitude(abs(h)))
        h = h + self._G.apply(values, origin)
        # Right-hand sides from float32 agree no better than that, in whatever precision they come.
        rounding = self._tests @ instance.single > 0
        h = flushed(h, terms, np.where(rounding, noise_share(True), 0))
        c = c + self._P.apply(values, origin) if self._P.terms.nnz else c
        c = flushed(self.basis.T(c), self.basis.T.magnitude(abs(c)))
        return instance._replace(c=c, h=self.kept(h))

    def back(self, instance: Instance, point: ModelPoint) -> ModelPoint:
        values, c, h = instance.values, instance.c, instance.h
        x, z = self.basis(point.x) - self.offset(h), self.kept.T(point.z)
        if self._is_square is not None:
            z = xp.where(point.ray & self._is_square, 0, z)
        if self.solver.nnz:
            # The solved rows' multipliers balance what the others leave of the gradient.
            gradient = c + self._P.apply(values, x) if self._P.terms.nnz else c
            unbalanced = xp.where(point.ray, 0, gradient) - self._G.T.apply(values, z)
            z = z + self.solver.T(unbalanced)
        return point._replace(x=x, z=self._spread(z) if self._has_dependent else z)
