"""A problem's polynomials as one vector of coefficients, and their values and derivatives."""

import functools
import operator
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..._common import AnyArray
from ..._linalg import backend
from ..._sparse import Multilinear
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

        slopes = [
            (t, p, i, k, lower) for t, (p, m) in enumerate(self.terms) for i, k, lower in lowered(m)
        ]
        bends = [
            (t, i * self.n + j, k * power, lowest)
            for t, _, i, k, lower in slopes
            for j, power, lowest in lowered(lower)
        ]
        shifts = [
            (self.position[p, kept], k, t, taken)
            for t, (p, m) in enumerate(self.terms)
            for k, kept, taken in binomial_terms(m, moved)
        ]
        needed = graded(row[-1] for rows in (self.terms, slopes, bends, shifts) for row in rows)
        at = {m: i for i, m in enumerate(needed)}
        width = max(1, *self.degrees)
        self._factors = np.array([m + (self.n,) * (width - len(m)) for m in needed], np.int32).T
        self.own = np.array([at[m] for _, m in self.terms], np.int32)

        size, n = len(self.terms), self.n
        # These take the coefficients and `powers`.
        self.values = Multilinear(
            self.count, 2, [(p, 1, t, at[m]) for t, (p, m) in enumerate(self.terms)]
        )
        self._gradients = Multilinear(
            self.count * n, 2, [(p * n + i, k, t, at[m]) for t, p, i, k, m in slopes]
        )
        self._hessian = Multilinear(n * n, 2, [(ij, k, t, at[m]) for t, ij, k, m in bends])
        self.shift = Multilinear(size, 2, [(out, k, t, at[m]) for out, k, t, m in shifts])
        self.shift_transposed = self.shift.transposed(size)
        pairs = [
            (i * n + j, 1, p * n + i, p * n + j)
            for p, own in enumerate(self.variables[1:])
            for i in own
            for j in own
        ]
        self._normal = Multilinear(n * n, 2, pairs)
        self._term_gradients = Multilinear(
            n * size, 1, [(i * size + t, k, at[m]) for t, _, i, k, m in slopes]
        )

    def powers(self, x: AnyArray) -> AnyArray:
        """The value of each monomial that the tables need. Rows `own` are those of the terms."""
        xp = backend(x)
        padded = xp.concatenate([x, xp.ones_like(x[:1])])
        return functools.reduce(operator.mul, (padded[factor] for factor in self._factors))

    def gradients(self, coefficients: AnyArray, powers: AnyArray) -> AnyArray:
        """`[polynomials, n, batch]`."""
        return self._gradients(coefficients, powers).reshape(self.count, self.n, -1)

    def hessian(self, coefficients: AnyArray, weights: AnyArray, powers: AnyArray) -> AnyArray:
        """Of the polynomials' weighted sum: `[n, n, batch]`."""
        weighted = coefficients * weights[self.owner]
        return self._hessian(weighted, powers).reshape(self.n, self.n, -1)

    def normal_matrix(self, J: AnyArray) -> AnyArray:
        """JᵀJ, for multiples of the constraints' gradients."""
        flat = J.reshape(-1, J.shape[-1])
        return self._normal(flat, flat).reshape(self.n, self.n, -1)

    def term_gradients(self, powers: AnyArray) -> AnyArray:
        """Of each term's monomial: `[n, terms, batch]`."""
        return self._term_gradients(powers).reshape(self.n, len(self.terms), -1)

    def largest(self, values: AnyArray) -> AnyArray:
        """From a value for each term, the largest in each polynomial."""
        widest = np.arange(max(map(len, self.supports)))
        starts = np.array(self.starts)[:, None]
        return values[np.minimum(starts[:-1] + widest, starts[1:] - 1).astype(np.int32)].max(1)


@functools.lru_cache(CACHED)
def system_of(supports: Supports) -> System:
    return System(supports)
