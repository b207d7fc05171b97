"""How to form and factor the Schur matrix of constraints whose zeros are known before tracing.

Two kinds of constraint are eliminated first, and get no row in the dense matrix that is factored:

- *Local* ones, as simple bounds are, hold only entrywise variables, and fall into small sets that
  share none.
- *Ties* each equate one entry of a matrix block with a square, all with the same weight. Together
  they put a multiple of ‖X − M‖² into the objective (Toh, 2008).

Each block adds its share to the other rows in the cheapest way: by its constraints' terms, entry
by entry, or as a Gram matrix. Costs are in nanoseconds an iteration, as measured on x86-64.
"""

from dataclasses import dataclass
from typing import NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Bool, Int

from .._common import cached_property
from .._cones import RealMatrices, Residual, Space, Terms, positions
from .._linalg import Places, tabulate

Nonzeros = Bool[np.ndarray, "dim m"]

# Fewer constraints are as fast when they are dense, and their programs serve every pattern.
LEAST_CONSTRAINTS = 33
# Each problem's own A is as fast up to this many, while its dense Gram matrix is formed on lanes.
_LEAST_OWN_CONSTRAINTS = 65
# Structure must save this share of the cost, to repay the products that it does not store.
_LEAST_SAVING = 0.15
# The most constraints in a local set.
_MOST_LOCAL = 8
# A group with more blocks is taken as a whole, so that the program stays short.
_MOST_APART = 4
# A product with a dense A costs this share of a sparse one, for each entry, if A is shared or not.
_DENSE_ENTRY = {True: 0.15, False: 0.4}
# A flop of a large product, a term that is gathered, and a product in a formula.
_FLOP, _TERM, _OUTER = 0.035, 0.5, 0.15
# A tie's share of its block's eigendecomposition.
_TIE = 200
# The products with A in an iteration.
_PRODUCTS = 8


class Part(NamedTuple):
    """Some blocks of one group."""

    group: int
    blocks: slice
    entries: Int[np.ndarray, "dim blocks"]  # their places in a packed vector


class Tie(NamedTuple):
    """The constraints X_ij − u_ij = M_ij of one block, where the u_ij are squares."""

    part: Part
    rows: Int[np.ndarray, " dim"]  # the constraint of each of the block's entries
    squares: Int[np.ndarray, " dim"]  # and the square in that constraint


def parts(space: Space) -> list[Part]:
    """Matrix blocks one by one, if they are few, and other groups whole."""
    found, start = [], 0
    for index, (kind, blocks, *_) in enumerate(space.conic.groups):
        entries = np.arange(start, start := start + kind.dim * blocks).reshape(kind.dim, blocks)
        apart = isinstance(kind, RealMatrices) and blocks <= _MOST_APART
        cuts = [slice(k, k + 1) for k in range(blocks)] if apart else [slice(0, blocks)]
        found = found + [Part(index, cut, entries[:, cut]) for cut in cuts]
    return found


def _components(pattern: Nonzeros) -> Int[np.ndarray, " m"]:
    """For each constraint, the least one that shared entries connect it with."""
    (entry, owner), (dim, m) = np.nonzero(pattern), pattern.shape
    labels = np.arange(m)
    while True:
        least, new = np.full(dim, m), labels.copy()
        np.minimum.at(least, entry, labels[owner])
        np.minimum.at(new, owner, least[entry])
        if ((new := new[new]) == labels).all():
            return labels
        labels = new


def _filled(pattern: Nonzeros, dim: int) -> Nonzeros:
    """The first `dim` entries, once the free ones have been eliminated."""
    if dim == len(pattern):
        return pattern
    labels = _components(pattern[dim:])
    entry, owner = np.nonzero(pattern[:dim])
    union = np.zeros((dim, pattern.shape[1]), bool)
    union[entry, labels[owner]] = True
    return union[:, labels]


def _free_places(pattern: Nonzeros, dim: int) -> tuple[Places, ...]:
    """Of the conic and the free entries, the map to free variables, and the rows' combinations."""
    if dim == len(pattern):
        return ()
    labels, free = _components(pattern[dim:]), pattern[dim:]
    solver = labels[free.argmax(1), None] == labels
    return tuple(map(Places.of, (pattern[:dim], free, solver, labels[:, None] == labels)))


def find_tie(space: Space, part: Part, pattern: Nonzeros) -> Tie | None:
    """The constraints that pair each entry of a matrix block with a square of their own."""
    if not isinstance(space.groups[part.group].kind, RealMatrices) or part.entries.shape[1] > 1:
        return None
    private = pattern & (space.squares() & (pattern.sum(1) == 1))[:, None]
    pairs = pattern[part.entries[:, 0]] & private.any(0) & (pattern.sum(0) == 2)
    rows = pairs.argmax(1)
    return Tie(part, rows, private[:, rows].argmax(0)) if pairs.any(1).all() else None


def _local_sets(pattern: Nonzeros, allowed: np.ndarray) -> Int[np.ndarray, "size sets"]:
    """Small sets of `allowed` constraints that share no entry, padded with −1."""
    widths, best = pattern.sum(0), np.zeros((0, 0), int)
    # Long constraints tie all others together, so they are set aside in turn.
    for limit in np.unique(np.minimum(widths[allowed], _MOST_LOCAL**2)):
        chosen = np.flatnonzero(allowed & (widths <= limit))
        if not len(chosen):
            continue
        labels = _components(pattern[:, chosen])
        small = np.bincount(labels)[labels] <= _MOST_LOCAL
        if small.sum() > (best >= 0).sum():
            term, used = tabulate(labels[small], np.unique(labels[small]))
            best = np.where(used, chosen[small][term], -1)
    return best


def _factor_cost(m: int) -> float:
    return m**3 / 36 + 4.0 * m**2


def _gram_cost(space: Space, part: Part, pattern: Nonzeros, shared: bool) -> float:
    kind, m = space.groups[part.group].kind, pattern.shape[1]
    if shared and isinstance(kind, Residual):
        return _TERM * m**2
    framing = 2 * kind.size * _FLOP if isinstance(kind, RealMatrices) else 0
    return part.entries.size * m * (2 * m * _FLOP + 2 * _TERM + framing)


def _term_counts(space: Space, part: Part, pattern: Nonzeros) -> Int[np.ndarray, " m"]:
    kind = cast(RealMatrices, space.groups[part.group].kind)
    *_, owner = positions(kind, pattern[part.entries.ravel()])
    return np.bincount(owner, minlength=pattern.shape[1])


def _sparse_cost(space: Space, part: Part, pattern: Nonzeros) -> float:
    kind = space.groups[part.group].kind
    m = pattern.shape[1]
    own = pattern[part.entries.ravel()]
    if kind.entrywise:
        return _TERM * (float((own.sum(1) ** 2).sum()) + m**2)
    if not isinstance(kind, RealMatrices) or part.entries.shape[1] > 1:
        return np.inf
    products = 2 * _term_counts(space, part, pattern).sum() * (1 + (kind.dim == kind.raw))
    return products * (_OUTER * float(own.sum()) + 2 * kind.size * _TERM) + _TERM * m**2


def _storage(pattern: Nonzeros, shared: bool) -> Places | None:
    return Places.of(pattern) if pattern.sum() < _DENSE_ENTRY[shared] * pattern.size else None


def dense_cost(space: Space, m: int, shared: bool) -> float:
    """That of constraints whose zeros are not used."""
    full = np.broadcast_to(True, (space.dim, m))
    shares = sum(_gram_cost(space, part, full, shared) for part in parts(space))
    return shares + _factor_cost(m) + _PRODUCTS * _TERM * _DENSE_ENTRY[False] * space.dim * m


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False)
class Structure:
    """A plan for the Schur matrix: which constraints are eliminated, and how each block adds."""

    space: Space
    pattern: Nonzeros  # without free variables
    places: Places | None  # how the caller's A is stored,
    reduced: Places | None  # and how without free variables
    free: tuple[Places, ...]  # of the maps that eliminate free variables, if A is stored sparse
    ties: list[Tie]
    local: Int[np.ndarray, "size sets"]
    order: Int[np.ndarray, " rows"]  # the constraints that are neither
    by_terms: list[Part]
    by_entries: list[Part]
    by_gram: list[Part]
    cost: float

    @classmethod
    def find(
        cls, space: Space, given: Nonzeros, shared: bool, tied: tuple[int, ...]
    ) -> "Structure | None":
        """None if it saves too little. `tied` numbers the `parts` whose ties have equal weights."""
        conic, m = space.conic, given.shape[1]
        if not shared and m < _LEAST_OWN_CONSTRAINTS:
            return None
        pattern, every = _filled(given, conic.dim), parts(space)
        ties = [tie for k in tied if (tie := find_tie(space, every[k], given))]
        left = np.ones(m, bool)
        for tie in ties:
            left[tie.rows] = False
        every = [part for part in every if not any(part is tie.part for tie in ties)]
        elsewhere = np.ones(conic.dim, bool)
        for part in every:
            elsewhere[part.entries] = not conic.groups[part.group].kind.entrywise
        places = _storage(given, shared)
        reduced = places if pattern is given else _storage(pattern, shared)
        storage = places, reduced, _free_places(given, conic.dim) if reduced else ()
        products = _PRODUCTS * _TERM * min(pattern.sum(), _DENSE_ENTRY[shared] * pattern.size)

        def with_local(local: np.ndarray) -> "Structure":
            order = np.setdiff1d(np.flatnonzero(left), local)
            rest, count = pattern[:, order], (local >= 0).sum()
            cost = products + _factor_cost(len(order)) + _TERM * count * len(order)
            cost = cost + _OUTER * count * (len(order) + len(local)) ** 2
            for tie in ties:
                cost = cost + _gram_cost(conic, tie.part, rest, shared) + _TIE * len(tie.rows)
            by_terms, by_entries, by_gram = [], [], []
            for part in every:
                entrywise = conic.groups[part.group].kind.entrywise
                if not (rest if not entrywise else pattern[:, left])[part.entries.ravel()].any():
                    continue
                sparse = _sparse_cost(conic, part, rest)
                gram = np.inf if entrywise and count else _gram_cost(conic, part, rest, shared)
                (by_gram if gram <= sparse else by_entries if entrywise else by_terms).append(part)
                cost = cost + min(gram, sparse)
            # Constraints with equally many terms lie side by side.
            widths = sum(_term_counts(conic, part, rest) for part in by_terms) + 0 * order
            order = order[np.argsort(widths, kind="stable")]
            shares = (by_terms, by_entries, by_gram)
            return cls(conic, pattern, *storage, ties, local, order, *shares, float(cost))

        # A row of zeros is local too, but only beside entrywise variables is anything eliminated.
        entrywise_rows = left & ~pattern[elsewhere].any(0) & pattern[~elsewhere][:, left].any()
        local = _local_sets(pattern, entrywise_rows)
        best = min(map(with_local, (local[:0, :0], local)), key=lambda found: found.cost)
        return best if best.cost < (1 - _LEAST_SAVING) * dense_cost(space, m, shared) else None

    @cached_property
    def terms(self) -> list[Terms]:
        """For each part in `by_terms`."""
        kinds = (cast(RealMatrices, self.space.groups[part.group].kind) for part in self.by_terms)
        return list(map(Terms.build, kinds, (self.held(part)[:, 0] for part in self.by_terms)))

    @cached_property
    def numbers(self) -> int:
        """How many one problem works on in an iteration."""
        rows, dim = len(self.order), self.space.dim
        stacks = sum(
            part.entries.size for part in (*self.by_gram, *(tie.part for tie in self.ties))
        )
        images = sum(4 * each.kind.size * run.i.size for each in self.terms for run in each.runs)
        return (rows + stacks + self.local.size) * rows + images + _PRODUCTS * dim

    @cached_property
    def has_terms(self) -> Bool[np.ndarray, " dim"]:
        marks = np.zeros(self.space.dim, bool)
        for part in self.by_terms:
            marks[part.entries] = True
        return marks

    def held(self, part: Part) -> Bool[np.ndarray, "dim blocks rows"]:
        return self.pattern[:, self.order][part.entries]
