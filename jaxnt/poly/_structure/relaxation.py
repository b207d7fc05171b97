"""The moment relaxation, as blocks whose entries are linear in the moments.

Each clique of variables has a moment matrix, and each inequality a localising matrix in one clique.
The dense relaxation is that of a single clique with all the variables.

The moments y of all monomials are `expand @ z`, for the free ones z, of which the first is 1.
An entry is Σ θ_t y_a, for θ = [1; the constraints' coefficients].
"""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from ..._sparse import (
    CSR,
    LEAST_PIVOT,
    SPARSE_PIVOT,
    Multilinear,
    Substitution,
    TooLarge,
    flushed_product,
    identity,
    occupied,
    sparse,
)
from .cliques import Clique
from .monomials import Monomial, graded, newton_basis, times, up_to
from .system import System

# In one clique. Listing more would take seconds, for a relaxation that seldom fits.
MAX_CANDIDATES, _MAX_MOMENTS = 1_000, 12_000
# The most numbers in a dense factorisation of the equalities, which then takes seconds.
_MAX_SOLVED = 10_000_000
# Cliques are used once the dense relaxation has more moments than this, and twice as many as they
# have. Below that it costs a few milliseconds, and can only be tighter.
_FEW_MOMENTS = 250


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


def clique_choices(system: System, order: int) -> list[tuple[Clique, ...]]:
    """The relaxations to try, in order. The last is the dense one."""
    degree = 2 * order if system.count > 1 else system.degrees[0]
    cliques, dense = system.graph.cliques, math.comb(system.n + degree, degree)
    pays = dense > max(_FEW_MOMENTS, 2 * sum(math.comb(len(c) + degree, degree) for c in cliques))
    return [cliques] * pays + [(tuple(range(system.n)),)]


class Equations(NamedTuple):
    """The equalities that all problems share, which can be solved beforehand."""

    # For each equality, or None if it varies.
    coefficients: tuple[tuple[float, ...] | None, ...] = ()
    accuracy: float = 0.0


class _Powers:
    """Equalities in one variable, such as x² = 1, as rules that lower its high powers.

    Each is solved for its highest power, if that is large enough for a pivot.
    """

    def __init__(self, system: System, known: dict[int, tuple[float, ...]]) -> None:
        self.used, self.limits, self._rules = set(), {}, {}
        for p in sorted(known, key=lambda p: system.degrees[p]):
            *lower, lead = known[p]
            if len(system.variables[p]) != 1 or abs(lead) < SPARSE_PIVOT * max(map(abs, known[p])):
                continue
            if (i := min(system.variables[p])) not in self.limits:
                self.used.add(p)
                self.limits[i] = system.degrees[p]
                pairs = zip(system.supports[p], lower, strict=False)
                self._rules[i] = [(monomial, -c / lead) for monomial, c in pairs if c]
        self.lowered = functools.cache(self._lowered)

    def _lowered(self, monomial: Monomial) -> dict[Monomial, float]:
        """The monomial as a sum of those whose powers are below the limits."""
        for i in self.limits.keys() & monomial:
            if monomial.count(i) >= self.limits[i]:
                at, total = monomial.index(i), {}
                rest = monomial[:at] + monomial[at + self.limits[i] :]
                for lower, weight in self._rules[i]:
                    for term, c in self.lowered(times(rest, lower)).items():
                        total[term] = total.get(term, 0) + weight * c
                return total
        return {monomial: 1.0}

    def matrix(self, monomials: Sequence[Monomial], basis: Sequence[Monomial]) -> CSR:
        """A row for each of `monomials`, lowered and written in `basis`."""
        at = {monomial: a for a, monomial in enumerate(basis)}
        terms = [
            (r, at[m], c) for r, own in enumerate(monomials) for m, c in self.lowered(own).items()
        ]
        row, column, value = np.array(terms).reshape(-1, 3).T
        return sparse((value, (row.astype(int), column.astype(int))), (len(monomials), len(basis)))


class _Block(NamedTuple):
    """A moment matrix, or a localising one, or a part of either that symmetry splits off."""

    clique: int
    owner: int  # its inequality, or 0
    basis: list[Monomial]
    kept: list[Monomial]  # its rows: those of `basis` that the equalities leave free
    expand: CSR  # from those to `basis`


class Relaxation:
    """Entries come in this order: each block's upper triangle, then those that must be zero."""

    def __init__(
        self, system: System, order: int, cliques: Sequence[Clique], equations: Equations
    ) -> None:
        self.system, self.order, self.cliques = system, order, cliques
        equalities = range(1, 1 + system.equalities)
        given = zip(equalities, equations.coefficients, strict=False)
        known = {p: values for p, values in given if values is not None}
        self._powers, self._accuracy = _Powers(system, known), equations.accuracy
        left = [p for p in equalities if p not in self._powers.used]
        # Solving other equalities would spread each clique's moments over the rest.
        self._known = {p: known[p] for p in left if p in known and len(cliques) == 1}
        self._unsolved = [p for p in left if p not in self._known]

        blocks, self._zeros, held = [], [], set()
        for k in range(len(cliques)):
            bases = list(self._bases(k))
            products = {times(a, b) for p, basis in bases if not p for a, b in _pairs(basis)}
            own = {m for product in products for m in self._powers.lowered(product)}
            self.check(len(own), _MAX_MOMENTS, "moments")
            held |= own
            blocks += [_Block(k, p, x, *self._eliminate(x, self._degree(p))) for p, x in bases]
            self._zeros += [(k, *x) for x in self._multiples(self._unsolved, k, (), 2 * order)]
        # Blocks of one entry come last, to make one nonnegative cone.
        self._blocks = sorted((b for b in blocks if b.kept), key=lambda block: -len(block.kept))
        self.sizes = [len(block.kept) for block in self._blocks]
        self.in_cones = sum(size * (size + 1) // 2 for size in self.sizes)
        self.entries = self.in_cones + len(self._zeros)

        lowest = graded([*held, *(m for x in system.supports[0] for m in self._powers.lowered(x))])
        self.free, expand = self._eliminate(lowest, 2 * order)
        # Entries also read the moments that the rules for powers determine.
        squares = [(i, i) for i in self._powers.limits]
        read = (m for *_, m in self._entry_terms())
        moments = graded([*lowest, *system.supports[0], *squares, *read])
        known_moments = set(lowest)
        moments = [m for m in moments if self._powers.lowered(m).keys() <= known_moments]
        self.at = {monomial: a for a, monomial in enumerate(moments)}
        self.expand = flushed_product(self._powers.matrix(moments, lowest), expand)

    def check(self, size: int, limit: int, what: str) -> None:
        RelaxationTooLarge.check(max(map(len, self.cliques)), self.order, size, limit, what)

    def _degree(self, p: int) -> int:
        """Of the monomials in the moment matrix, or in the inequality p's localising matrix."""
        if p == 0:
            return self.order
        degree = self.system.degrees[p]
        return self.order - math.ceil(degree / 2) if degree else 0

    @functools.cached_property
    def _homes(self) -> list[int]:
        """For each polynomial, the largest clique that has its variables, or −1."""
        by_size = sorted(range(len(self.cliques)), key=lambda k: -len(self.cliques[k]))
        members = [set(clique) for clique in self.cliques]
        return [
            next((k for k in by_size if own <= members[k]), -1) for own in self.system.variables
        ]

    def _bases(self, k: int) -> Iterator[tuple[int, list[Monomial]]]:
        system = self.system
        inequalities = (
            p for p in range(1 + system.equalities, system.count) if self._homes[p] == k
        )
        for p in (0, *inequalities):
            degree = self._degree(p) if system.count > 1 else system.degrees[0] // 2
            candidates = up_to(self.cliques[k], degree, self._powers.limits)
            basis = list(itertools.islice(candidates, MAX_CANDIDATES + 1))
            self.check(len(basis), MAX_CANDIDATES, "or more monomials to choose from")
            basis = basis if system.count > 1 else newton_basis(basis, system.supports[0])
            yield from ((p, part) for part in system.symmetry.split(basis))

    def _multiples(
        self, equalities: Iterable[int], k: int, like: Monomial, degree: int
    ) -> Iterator[tuple[int, Monomial]]:
        """Each equality and factor in clique k whose product has this degree, and `like`'s kind."""
        system, kind, clique = self.system, self.system.symmetry.kind, self.cliques[k]
        for p in (p for p in equalities if system.variables[p].issubset(clique)):
            wanted = kind(times(like, system.supports[p][0]))
            factors = up_to(clique, degree - system.degrees[p], self._powers.limits)
            yield from ((p, factor) for factor in factors if kind(factor) == wanted)

    def _eliminate(self, monomials: Sequence[Monomial], degree: int) -> tuple[list[Monomial], CSR]:
        """The monomials that the known equalities leave free, and the map to all from those.

        The highest go first. A relation that the others nearly imply is left out, which can only
        loosen the relaxation. The monomial 1 goes only if the relations say that 1 = 0.
        """
        multiples = list(self._multiples(self._known, 0, monomials[0], degree))
        if not multiples:
            return list(monomials), identity(len(monomials))
        terms = [
            (row, times(factor, monomial), c)
            for row, (p, factor) in enumerate(multiples)
            for monomial, c in zip(self.system.supports[p], self._known[p], strict=True)
        ]
        row, products, value = zip(*terms, strict=True)
        weights = sparse((value, (row, np.arange(len(row)))), (len(multiples), len(row)))
        relations = flushed_product(weights, self._powers.matrix(products, monomials))

        def check_size(rows: int, columns: int) -> None:
            self.check(rows * columns, _MAX_SOLVED, "numbers in its equalities")

        # The monomial 1 is no unknown, and its column is the right-hand side.
        first = int(monomials[0] == ())
        G, h = relations[:, first:], relations[:, :first]
        if not G.nnz:
            gone = first if h.nnz else 0
            return list(monomials[gone:]), identity(len(monomials))[:, gone:]
        every, degrees = np.ones(len(multiples), bool), [len(m) for m in monomials[first:]]
        least = max(self._accuracy, LEAST_PIVOT)
        solved = Substitution.build(G, every, check_size, least, np.array(degrees))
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

    def _entry_terms(self) -> Iterator[tuple[int, int, int, Monomial]]:
        in_cones = [
            (x.clique, x.owner, times(a, b)) for x in self._blocks for a, b in _pairs(x.kept)
        ]
        for entry, (k, p, factor) in enumerate(in_cones + self._zeros):
            yield from ((entry, k, t, times(factor, monomial)) for t, monomial in self._terms(p))

    def terms(self) -> np.ndarray:
        """A row (entry, its clique, t, a) for each term θ_t y_a."""
        return np.array([(*where, self.at[m]) for *where, m in self._entry_terms()])

    def kernels(self) -> tuple[Multilinear, Multilinear]:
        """The maps from θ to vectors V, and from V and V to the entries of Σ VVᵀ.

        A multiple V of an unsolved equality is in the kernel of a block. Adding VVᵀ to the block
        keeps the feasible set and gives it an interior, whichever coefficients are zero.
        """
        vectors, squares, count, entry = [], [], 0, 0
        for k, owner, basis, kept, expand in self._blocks:
            pairs = _pairs(range(len(kept)))
            for p, factor in self._multiples(self._unsolved, k, basis[0], self._degree(owner)):
                t, monomials = zip(*self._terms(p), strict=True)
                products = [times(factor, monomial) for monomial in monomials]
                own = (self._powers.matrix(products, basis) @ expand).tocoo()
                vectors += zip(count + own.col, own.data, np.array(t)[own.row], strict=True)
                squares += [(e, 1, count + i, count + j) for e, (i, j) in enumerate(pairs, entry)]
                count += len(kept)
            entry += len(pairs)
        return Multilinear(count, 1, vectors), Multilinear(self.entries, 2, squares)


def _pairs(items: Sequence) -> list[tuple]:
    return list(itertools.combinations_with_replacement(items, 2))
