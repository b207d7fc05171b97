"""Monomials, their sign symmetries, and those that a sum of squares can use."""

import itertools
import math
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence

# Its variables in order, with repeats: x₀²x₂ is (0, 0, 2), and 1 is ().
Monomial = tuple[int, ...]


def times(a: Monomial, b: Monomial) -> Monomial:
    return tuple(sorted(a + b))


def graded(monomials: Iterable[Monomial]) -> tuple[Monomial, ...]:
    """Each once, and by degree."""
    return tuple(sorted(set(monomials), key=lambda monomial: (len(monomial), monomial)))


def up_to(
    variables: Sequence[int], degree: int, limits: Mapping[int, int] | None = None
) -> Iterator[Monomial]:
    """By degree. A variable's power stays below its one of `limits`, if it has one."""
    level: list[Monomial] = [()] * (degree >= 0)
    yield from level
    for _ in range(degree):
        lower, level = level, []
        for monomial, i in itertools.product(lower, variables):
            if monomial[-1:] <= (i,) and monomial.count(i) + 1 < (limits or {}).get(i, math.inf):
                level.append((*monomial, i))
                yield level[-1]
        if not level:
            return


def lowered(monomial: Monomial) -> Iterator[tuple[int, int, Monomial]]:
    """Each variable in it, with the factor and the monomial of that derivative."""
    for i, power in Counter(monomial).items():
        at = monomial.index(i)
        yield i, power, monomial[:at] + monomial[at + 1 :]


def binomial_terms(
    monomial: Monomial, moved: Collection[int]
) -> Iterator[tuple[int, Monomial, Monomial]]:
    """The monomial at x + t, for t in the variables `moved`: each factor, power of x, and of t."""
    powers = Counter(monomial).items()
    for taken in itertools.product(*(range(p + 1 if i in moved else 1) for i, p in powers)):
        parts = [(i, p, k) for (i, p), k in zip(powers, taken, strict=True)]
        yield (
            math.prod(math.comb(p, k) for _, p, k in parts),
            tuple(i for i, p, k in parts for _ in range(p - k)),
            tuple(i for i, _, k in parts for _ in range(k)),
        )


class Symmetry:
    """The changes of the variables' signs that leave some monomials as they are."""

    def __init__(self, invariant: Iterable[Monomial]) -> None:
        # A basis over GF(2) of their odd powers, as bits.
        self._span: list[int] = []
        for monomial in invariant:
            if bits := self.kind(monomial):
                self._span.append(bits)

    def kind(self, monomial: Monomial) -> int:
        """Equal for monomials whose signs always change together, and 0 if it never does."""
        bits = 0
        for i in monomial:
            bits ^= 1 << i
        for known in self._span:
            bits = min(bits, bits ^ known)
        return bits

    def split(self, monomials: Iterable[Monomial]) -> list[list[Monomial]]:
        kinds: dict[int, list[Monomial]] = {}
        for monomial in monomials:
            kinds.setdefault(self.kind(monomial), []).append(monomial)
        return list(kinds.values())


def newton_basis(candidates: Iterable[Monomial], support: Collection[Monomial]) -> list[Monomial]:
    """The candidates that can be in the squares that sum to a polynomial with this support.

    If m² is neither in the support nor a product of two others, the Gram matrix is zero on its
    diagonal at m. What survives that test lies in half of the Newton polytope.
    """
    basis, support = list(candidates), set(support)
    makers = Counter(itertools.starmap(times, itertools.combinations(basis, 2)))
    while useless := [m for m in basis if not (times(m, m) in support or makers[times(m, m)])]:
        for monomial in useless:
            basis.remove(monomial)
            makers.subtract(times(monomial, other) for other in basis)
    return basis
