"""The moment relaxation, as blocks whose entries are linear in the moments.

The moments y of all monomials are `expand @ z`, for the free ones z, of which the first is 1.
An entry is Σ θ_t y_a, for θ = [1; the constraints' coefficients].
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from ..._sparse import (
    CSR,
    Multilinear,
    Substitution,
    TooLarge,
    flushed_product,
    identity,
    occupied,
    sparse,
)
from .monomials import Monomial, graded, newton_basis, times, up_to
from .system import System

# Before any reduction. Listing more would take seconds, for a relaxation that seldom fits.
_MAX_CANDIDATES, _MAX_MOMENTS = 1_000, 12_000
# The most numbers in a dense factorisation of the equalities, which then takes seconds.
_MAX_SOLVED = 10_000_000


class RelaxationTooLarge(TooLarge):
    """A relaxation past the size limits."""

    @classmethod
    def check(cls, n: int, order: int, size: int, limit: int, what: str) -> None:
        if size > limit:
            raise cls(
                f"the relaxation of order {order} in {n} coupled variables is too large: it has "
                f"{size:,} {what}, and the limit is {limit:,}. Its full moment matrix has "
                f"{math.comb(n + order, n):,} rows and {math.comb(n + 2 * order, n):,} moments. "
                "Lower the order or the degree, or use fewer variables."
            )

    @classmethod
    def check_candidates(cls, n: int, order: int, degree: int) -> None:
        cls.check(n, order, math.comb(n + degree, n), _MAX_CANDIDATES, "monomials to choose from")


class Equations(NamedTuple):
    """The equalities that all problems share, which are solved beforehand."""

    # For each equality, or None if it varies.
    coefficients: tuple[tuple[float, ...] | None, ...] = ()
    accuracy: float = 0.0


class Relaxation:
    """Entries come in this order: each block's upper triangle, then those that must be zero."""

    def __init__(self, system: System, order: int, equations: Equations) -> None:
        self.system, self.order = system, order
        equalities = range(1, 1 + system.equalities)
        known = zip(equalities, equations.coefficients, strict=False)
        self._known = {p: values for p, values in known if values is not None}
        self._varying = [p for p in equalities if p not in self._known]
        self._accuracy = equations.accuracy

        bases = list(self._bases())
        held = {times(a, b) for p, basis in bases if not p for a, b in _pairs(basis)}
        self.moments = graded([*held, *system.supports[0]])
        RelaxationTooLarge.check(system.n, order, len(self.moments), _MAX_MOMENTS, "moments")
        self.free, self.expand = self._eliminate(self.moments, 2 * order)
        self.at = {monomial: a for a, monomial in enumerate(self.moments)}

        blocks = [(p, basis, *self._eliminate(basis, self._degree(p))) for p, basis in bases]
        # Blocks of one entry come last, to make one nonnegative cone.
        self._blocks = sorted((b for b in blocks if b[2]), key=lambda block: -len(block[2]))
        self.sizes = [len(kept) for _, _, kept, _ in self._blocks]
        self.in_cones = sum(size * (size + 1) // 2 for size in self.sizes)
        self._zeros = list(self._multiples(self._varying, self.moments, 2 * order))
        self.entries = self.in_cones + len(self._zeros)

    def _degree(self, p: int) -> int:
        """Of the monomials in the moment matrix, or in the inequality p's localising matrix."""
        if p == 0:
            return self.order
        degree = self.system.degrees[p]
        return self.order - math.ceil(degree / 2) if degree else 0

    def _bases(self) -> Iterator[tuple[int, list[Monomial]]]:
        system = self.system
        for p in (0, *range(1 + system.equalities, system.count)):
            if system.count == 1:
                basis = newton_basis(up_to(system.n, system.degrees[0] // 2), system.supports[0])
            else:
                basis = up_to(system.n, self._degree(p))
            yield from ((p, part) for part in system.symmetry.split(basis))

    def _multiples(
        self, equalities: Sequence[int], within: Sequence[Monomial], degree: int
    ) -> Iterator[tuple[int, Monomial]]:
        """Each equality and factor whose product is of this degree, and of the kind `within`."""
        system, kind = self.system, self.system.symmetry.kind
        for p in equalities:
            wanted = kind(times(within[0], system.supports[p][0]))
            factors = up_to(system.n, degree - system.degrees[p])
            yield from ((p, factor) for factor in factors if kind(factor) == wanted)

    def _eliminate(self, monomials: Sequence[Monomial], degree: int) -> tuple[list[Monomial], CSR]:
        """The monomials that the known equalities leave free, and the map to all from those.

        The highest go first. A relation that the others nearly imply is left out, which can only
        loosen the relaxation. The monomial 1 goes only if the relations say that 1 = 0.
        """
        supports = self.system.supports
        at = {monomial: a for a, monomial in enumerate(monomials)}
        multiples = list(self._multiples(list(self._known), monomials, degree))
        if not multiples:
            return list(monomials), identity(len(monomials))
        terms = [
            (row, at[times(factor, monomial)], c)
            for row, (p, factor) in enumerate(multiples)
            for monomial, c in zip(supports[p], self._known[p], strict=True)
        ]
        row, column, value = map(np.array, zip(*terms, strict=True))
        relations = sparse((value, (row, column)), (len(multiples), len(monomials)))

        def check_size(rows: int, columns: int) -> None:
            what = "numbers in its equalities"
            RelaxationTooLarge.check(self.system.n, self.order, rows * columns, _MAX_SOLVED, what)

        # The monomial 1 is no unknown, and its column is the right-hand side.
        first = int(monomials[0] == ())
        G, h = relations[:, first:], relations[:, :first]
        if not G.nnz:
            return list(monomials[first:]), identity(len(monomials))[:, first:]
        every, degrees = np.ones(len(multiples), bool), [len(m) for m in monomials[first:]]
        solved = Substitution.build(G, every, check_size, self._accuracy, np.array(degrees))
        constant = -flushed_product(solved.solver, h)
        miss, size = (x.toarray() for x in (G @ constant + h, abs(G) @ abs(constant) + abs(h)))
        consistent = (abs(miss) <= self._accuracy * size.max(initial=0)).all()
        free = [*range(first), *(first + np.flatnonzero(~occupied(solved.solver)))]
        expand = sparse(
            scipy.sparse.block_array([[identity(first), None], [constant, solved.basis]])
        )
        gone = 0 if consistent else first
        return [monomials[int(a)] for a in free[gone:]], expand[:, gone:]

    def _terms(self, p: int) -> list[tuple[int, Monomial]]:
        """Where in θ each of a constraint's coefficients is. The moment matrix has the 1."""
        first = 1 + self.system.starts[p] - self.system.starts[1]
        return list(enumerate(self.system.supports[p], first)) if p else [(0, ())]

    def triples(self) -> np.ndarray:
        """A row (entry, t, a) for each term θ_t y_a."""
        in_cones = [(p, times(a, b)) for p, _, kept, _ in self._blocks for a, b in _pairs(kept)]
        return np.array(
            [
                (entry, t, self.at[times(factor, monomial)])
                for entry, (p, factor) in enumerate(in_cones + self._zeros)
                for t, monomial in self._terms(p)
            ]
        )

    def kernels(self) -> tuple[Multilinear, Multilinear]:
        """The maps from θ to vectors V, and from V and V to the entries of Σ VVᵀ.

        A multiple V of an equality that varies is in the kernel of a block. Adding VVᵀ to the
        block keeps the feasible set and gives it an interior, whichever coefficients are zero.
        """
        vectors, squares, count, entry = [], [], 0, 0
        for owner, basis, kept, expand in self._blocks:
            pairs = _pairs(range(len(kept)))
            reduced = dict(zip(basis, expand.toarray(), strict=True))
            for p, factor in self._multiples(self._varying, basis, self._degree(owner)):
                for t, monomial in self._terms(p):
                    row = reduced[times(factor, monomial)]
                    vectors += [(count + i, row[i], t) for i in np.flatnonzero(row)]
                squares += [(e, 1, count + i, count + j) for e, (i, j) in enumerate(pairs, entry)]
                count += len(kept)
            entry += len(pairs)
        return Multilinear(count, 1, vectors), Multilinear(self.entries, 2, squares)


def _pairs(items: Sequence) -> list[tuple]:
    return list(itertools.combinations_with_replacement(items, 2))
