"""A problem's polynomials as one vector of coefficients, and their values and derivatives."""

import functools
import operator
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..._common import AnyArray
from ..._linalg import xp
from ..._sparse import Multilinear
from .band import Band
from .cliques import Graph
from .monomials import (
    Monomial,
    Symmetry,
    binomial_terms,
    graded,
    lowered,
    newton_basis,
    times,
    up_to,
)

CACHED = 64  # structures of each kind, which is more shapes than the solver keeps programs for


class Supports(NamedTuple):
    """The monomials of the objective, then of each equality, then of each inequality."""

    n: int
    equalities: int
    monomials: tuple[tuple[Monomial, ...], ...]


@functools.lru_cache(CACHED)
def graph_of(supports: Supports) -> Graph:
    objective, *constraints = supports.monomials
    return Graph.build(
        supports.n, [*objective, *({i for m in own for i in m} for own in constraints)]
    )


def _symmetry(supports: Supports) -> Symmetry:
    """An equality may change its sign, so only the products of its terms must keep theirs."""
    return Symmetry(
        times(monomial, own[0]) if 0 < p <= supports.equalities else monomial
        for p, own in enumerate(supports.monomials)
        for monomial in own
    )


def _shifted(support: Iterable[Monomial], moved: set[int]) -> tuple[Monomial, ...]:
    return graded(part for m in support for _, part, _ in binomial_terms(m, moved))


def _movable(supports: Supports, symmetry: Symmetry) -> set[int]:
    """The variables whose origin can move at no cost to a symmetry or to the Newton polytope."""
    moved = {i for i in range(supports.n) if not symmetry.kind((i,))}
    own = supports.monomials[0]
    present = set(own)
    widening = moved & {i for m in own for i, _, lower in lowered(m) if lower not in present}
    if len(supports.monomials) > 1 or not widening:
        return moved
    shifted, degree = _shifted(own, moved), max(map(len, own)) // 2
    same = all(
        newton_basis(up_to(clique, degree), own) == newton_basis(up_to(clique, degree), shifted)
        for clique in graph_of(supports).cliques
    )
    return moved if same else moved - widening


class System:
    """Arrays have the problems last: coefficients are `[terms, batch]`, points `[n, batch]`."""

    def __init__(self, given: Supports) -> None:
        self.n = given.n
        self.equalities = given.equalities
        self.count = len(given.monomials)
        self.graph = graph_of(given)
        self.symmetry = _symmetry(given)
        self.moved = moved = _movable(given, self.symmetry)
        self.movable = np.array([[i in moved] for i in range(self.n)])
        self.supports = [_shifted(own, moved) for own in given.monomials]
        self.terms = [(p, m) for p, own in enumerate(self.supports) for m in own]
        self.position = {term: t for t, term in enumerate(self.terms)}
        self.owner = np.array([p for p, _ in self.terms], np.int32)
        self.starts = np.cumsum([0, *map(len, self.supports)]).tolist()
        self.degrees = [len(own[-1]) for own in self.supports]
        self.variables = [{i for m in own for i in m} for own in self.supports]
        self.is_equality = (np.arange(1, self.count) <= self.equalities)[:, None]

        # The partial derivatives that can be nonzero. So that each has one, a constant gets x₀'s.
        partials = [(p, i) for p, own in enumerate(self.variables) for i in sorted(own or {0})]
        self.partial_of, self.partial_in = np.array(partials, np.int32).T
        number = {partial: k for k, partial in enumerate(partials)}
        slopes = [
            (t, number[p, i], i, k, lower)
            for t, (p, m) in enumerate(self.terms)
            for i, k, lower in lowered(m)
        ]
        bends = [
            (t, i, j, k * power, lowest)
            for t, _, i, k, lower in slopes
            for j, power, lowest in lowered(lower)
        ]
        # Each term is the power of one of its variables times the rest.
        splits = [
            (t, partial, (i,) * k, tuple(j for j in lower if j != i))
            for t, partial, i, k, lower in slopes
        ]
        shifts = [
            (self.position[p, kept], k, t, taken)
            for t, (p, m) in enumerate(self.terms)
            for k, kept, taken in binomial_terms(m, moved)
        ]
        tables = self.terms, slopes, bends, shifts, splits
        needed = graded([*(row[-1] for rows in tables for row in rows), *(x[2] for x in splits)])
        at = {m: i for i, m in enumerate(needed)}
        width = max(1, *self.degrees)
        self._factors = np.array([m + (self.n,) * (width - len(m)) for m in needed], np.int32).T
        self.own = np.array([at[m] for _, m in self.terms], np.int32)

        size, n = len(self.terms), self.n
        # These take the coefficients and `powers`.
        self.values = Multilinear(
            self.count, 2, [(p, 1, t, at[m]) for t, (p, m) in enumerate(self.terms)]
        )
        self.partials = Multilinear(
            len(partials), 2, [(d, k, t, at[m]) for t, d, _, k, m in slopes]
        )
        self.shift = Multilinear(size, 2, [(out, k, t, at[m]) for out, k, t, m in shifts])
        self.shift_transposed = self.shift.transposed(size)
        self._along_axes = Multilinear(
            len(partials), 3, [(d, 1, t, at[power], at[rest]) for t, d, power, rest in splits]
        )
        self._term_gradients = Multilinear(
            n * size, 1, [(i * size + t, k, at[m]) for t, _, i, k, m in slopes]
        )
        # With the partial derivatives as a matrix J, these take J and v, and give J v and Jᵀ v.
        self.apply = Multilinear(self.count, 2, [(p, 1, d, i) for (p, i), d in number.items()])
        self.combine = Multilinear(n, 2, [(i, 1, d, p) for (p, i), d in number.items()])

        pairs = [(p, i, j) for p, own in enumerate(self.variables) if p for i in own for j in own]
        self.band = band = Band(n, (row[1:3] for row in bends + pairs))
        self._hessian = Multilinear(
            band.size, 2, [(band.cell(i, j), k, t, at[m]) for t, i, j, k, m in bends]
        )
        self._normal = Multilinear(
            band.size, 2, [(band.cell(i, j), 1, number[p, i], number[p, j]) for p, i, j in pairs]
        )

    def powers(self, x: AnyArray) -> AnyArray:
        """The value of each monomial that the tables need. Rows `own` are those of the terms."""
        padded = xp.concatenate([x, xp.ones_like(x[:1])])
        return functools.reduce(operator.mul, (padded[factor] for factor in self._factors))

    def hessian(self, coefficients: AnyArray, weights: AnyArray, powers: AnyArray) -> AnyArray:
        """Of the polynomials' weighted sum, stored as `band` says."""
        weighted = coefficients * weights[self.owner]
        return self._hessian(weighted, powers).reshape(*self.band.columns.shape, -1)

    def normal_matrix(self, J: AnyArray) -> AnyArray:
        """JᵀJ over the constraints, for multiples of the `partials`. It is stored likewise."""
        return self._normal(J, J).reshape(*self.band.columns.shape, -1)

    def along_axes(self, coefficients: AnyArray, here: AnyArray, there: AnyArray) -> AnyArray:
        """For each partial derivative, the change if only its variable moves between `powers`."""
        return self._along_axes(coefficients, there - here, here)

    def term_gradients(self, powers: AnyArray) -> AnyArray:
        """Of each term's monomial: `[n, terms, batch]`."""
        return self._term_gradients(powers).reshape(self.n, len(self.terms), -1)

    def largest(self, values: AnyArray) -> AnyArray:
        """From a value for each term, the largest in each polynomial."""
        return _largest(values, self.owner)

    def largest_partial(self, values: AnyArray) -> AnyArray:
        """From a value for each partial derivative, the largest in each polynomial."""
        return _largest(values, self.partial_of)


def _largest(values: AnyArray, owner: np.ndarray) -> AnyArray:
    """In each run of equal owners."""
    _, starts, counts = np.unique(owner, return_index=True, return_counts=True)
    places = starts[:, None] + np.minimum(np.arange(counts.max()), counts[:, None] - 1)
    return values[places.astype(np.int32)].max(1)


@functools.lru_cache(CACHED)
def system_of(supports: Supports) -> System:
    return System(supports)
