"""How to form and factor the Schur matrix of constraints whose zeros are known before tracing.

Each part of the variable adds its share in the cheapest of these ways:

- A part whose blocks, or entries, each meet few constraints adds a small clique for each. Those
  make a sparse matrix, whose rows are eliminated level by level (`_linalg/ordering.py`).
- Any other part adds to the dense *root* that the levels leave, by its constraints' terms or as a
  Gram matrix. The constraints that meet it stay in the root.
- *Ties* each equate one entry of a matrix block with a square, all with the same weight. Together
  they put a multiple of ‖X − M‖² into the objective, and are eliminated in closed form (Toh, 2008).

A pattern has a row for each entry and a column for each constraint.
Costs are in nanoseconds an iteration, as measured on x86-64.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, cast

import jax
import numpy as np
import scipy
from jaxtyping import Bool, Int

from .._common import cached_property
from .._cones import RealMatrices, Residual, Space, Terms, positions
from .._linalg import Level, Nonzeros, Places, incidence, levels, selection, tabulate

# Fewer constraints are as fast when they are dense, and their programs serve every pattern.
LEAST_CONSTRAINTS = 33
# Each problem's own A is as fast up to this many, while its dense Gram matrix is formed on lanes.
_LEAST_OWN_CONSTRAINTS = 65
# Structure must save this share of the cost, to repay the products that it does not store.
_LEAST_SAVING = 0.15
# A group with more blocks is taken as a whole, so that the program stays short.
_MOST_APART = 4
# A product with a dense A costs this share of a sparse one, for each entry, if A is shared or not.
_DENSE_ENTRY = {True: 0.15, False: 0.4}
# A flop of a large product, a term that is gathered, and a product in a formula.
_FLOP, _TERM, _OUTER = 0.035, 0.5, 0.15
# A tie's share of its block's eigendecomposition.
_TIE = 200
# The start of a level's kernels, and what it must save to repay a second of compiling.
_LEVEL = 8000
# The products with A in an iteration.
_PRODUCTS = 8
# Presolve's work is spread over about this many iterations, and problems if they share A.
_ITERATIONS, _BATCH = 12, 32
# Levels are sought only up to this cost and these rows, so that refusing a larger problem is quick.
_MOST_SPARSE, _MOST_ROWS = 5e7, 50_000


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


def find_tie(space: Space, part: Part, pattern: Nonzeros) -> Tie | None:
    """The constraints that pair each entry of a matrix block with a square of their own."""
    if not isinstance(space.groups[part.group].kind, RealMatrices) or part.entries.shape[1] > 1:
        return None
    entry, row = (selection(space.squares() & (pattern.sum(1) == 1)) @ pattern).nonzero()
    square = np.full(pattern.shape[1], -1)
    square[row] = entry
    pairs = pattern[part.entries[:, 0]] @ selection((square >= 0) & (pattern.sum(0) == 2))
    if not pairs.sum(1).all():
        return None
    rows = np.minimum.reduceat(pairs.indices, pairs.indptr[:-1])
    return Tie(part, rows, square[rows])


def _factor_cost(m: int) -> float:
    return m**3 / 36 + 4.0 * m**2


def _level_cost(level: Level) -> float:
    (width, fronts), height = level.pivots.shape, len(level.border)
    products, numbers = width * (width**2 + width * height + height**2), (width + height) ** 2
    return _LEVEL + fronts * (2 * _FLOP * products + 2 * _TERM * numbers)


def _gram_cost(space: Space, part: Part, m: int, shared: bool) -> float:
    """For `m` constraints on each of the part's blocks."""
    kind = space.groups[part.group].kind
    if shared and isinstance(kind, Residual):
        return _TERM * m**2
    framing = 2 * kind.size * _FLOP if isinstance(kind, RealMatrices) else 0
    return part.entries.size * m * (2 * m * _FLOP + 2 * _TERM + framing)


def dense_cost(space: Space, m: int, shared: bool) -> float:
    """That of constraints whose zeros are not used."""
    shares = sum(_gram_cost(space, part, m, shared) for part in parts(space))
    # Free variables are eliminated one by one, which is a pass over the constraints for each.
    free = space.dim - space.conic.dim
    passes = min(free, m) * (free + m) * m
    shares = shares + _PRODUCTS * _TERM * passes / (_ITERATIONS * (_BATCH if shared else 1))
    return shares + _factor_cost(m) + _PRODUCTS * _TERM * _DENSE_ENTRY[False] * space.dim * m


@dataclass(frozen=True, eq=False)
class Share:
    """A part, the constraints that meet it, and what it would cost in each way."""

    space: Space
    part: Part
    pattern: Nonzeros  # of all entries
    shared: bool

    @property
    def entrywise(self) -> bool:
        return self.space.groups[self.part.group].kind.entrywise

    @cached_property
    def cliques(self) -> Nonzeros:
        """The constraints that meet each block, or each entry if the part is entrywise."""
        entries = self.part.entries.reshape(1, -1) if self.entrywise else self.part.entries
        return incidence(entries, self.pattern.shape[0]) @ self.pattern

    @cached_property
    def block_rows(self) -> Int[np.ndarray, "blocks rows"]:
        """The same for each block, padded with −1."""
        block, row = self.cliques.nonzero()
        term, used = tabulate(block, np.arange(self.cliques.shape[0]))
        return np.where(used, row[term], -1).T

    @cached_property
    def term_counts(self) -> Int[np.ndarray, " m"]:
        kind = cast(RealMatrices, self.space.groups[self.part.group].kind)
        *_, owner = positions(kind, self.pattern[self.part.entries.ravel()])
        return np.bincount(owner, minlength=self.pattern.shape[1])

    @cached_property
    def cliques_cost(self) -> float:
        sizes = self.cliques.sum(1).astype(float)
        if self.entrywise:
            return _TERM * (sizes**2).sum()
        gram = _gram_cost(self.space, self.part, int(sizes.max()), self.shared)
        return gram + _TERM * len(sizes) * sizes.max() ** 2

    def gram_cost(self, root: int) -> float:
        return _gram_cost(self.space, self.part, root, self.shared)

    def terms_cost(self, root: int) -> float:
        kind = self.space.groups[self.part.group].kind
        if not isinstance(kind, RealMatrices) or self.part.entries.shape[1] > 1:
            return np.inf
        products = 2 * self.term_counts.sum() * (1 + (kind.dim == kind.raw))
        entries = self.pattern[self.part.entries.ravel()].nnz
        return products * (_OUTER * entries + 2 * kind.size * _TERM) + _TERM * root**2

    def root_cost(self, root: int) -> float:
        return min(self.gram_cost(root), self.terms_cost(root))


class _Choice(NamedTuple):
    cost: float
    sparse: list[Share]
    dense: list[Share]
    levels: list[Level]
    root: Bool[np.ndarray, " m"]


def _choices(
    sparse: list[Share], dense: list[Share], tied: list[Share], rows: np.ndarray, bound: float
) -> Iterator[_Choice]:
    """With no level, one level, and so on, until no more can bring the cost below `bound`."""

    def root_cost(root: int) -> float:
        shares = [x.root_cost(root) for x in dense] + [x.gram_cost(root) for x in tied]
        return _factor_cost(root) + sum(shares) + _TERM * root**2 * bool(sparse)

    pinned = np.zeros(len(rows), bool)
    for share in dense + tied:
        pinned[share.cliques.indices] = True
    spent, least = sum(share.cliques_cost for share in sparse), root_cost(int(pinned.sum()))
    yield (choice := _Choice(spent + root_cost(int(rows.sum())), sparse, dense, [], rows))
    bound = min(bound, choice.cost, least + _MOST_SPARSE)
    if not sparse or len(rows) > _MOST_ROWS or spent + least + _LEVEL >= bound:
        return
    cliques = scipy.sparse.vstack([share.cliques for share in sparse])
    for level in levels(cliques.T @ cliques, rows & ~pinned, _level_cost):
        spent, root = spent + _level_cost(level), choice.root.copy()
        root[level.rows] = False
        cost = spent + root_cost(int(root.sum()))
        yield (choice := _Choice(cost, sparse, dense, [*choice.levels, level], root))
        # Fronts only grow, so the rows that are left would cost at least as much each.
        ahead = (root & ~pinned).sum() * (_level_cost(level) - _LEVEL) / len(level.rows)
        if spent + ahead > _MOST_SPARSE or spent + least + _LEVEL >= (bound := min(bound, cost)):
            return


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False)
class Structure:
    """A plan for the Schur matrix: which constraints are eliminated, and how each part adds."""

    space: Space
    shared: bool  # whether A is the same for all problems
    pattern: Nonzeros  # without the ties
    places: Places | None  # how A is stored
    ties: list[Tie]
    levels: list[Level]
    root: Int[np.ndarray, " rows"]  # the constraints that neither eliminates
    by_entries: list[Share]
    by_blocks: list[Share]
    by_terms: list[Part]
    by_gram: list[Part]
    cost: float

    @classmethod
    def find(
        cls, space: Space, given: Nonzeros, shared: bool, tied: tuple[int, ...]
    ) -> "Structure | None":
        """None if it saves too little. `tied` numbers the `parts` whose ties have equal weights."""
        kept, m, every = space.kept, given.shape[1], parts(space.kept)
        if m < (LEAST_CONSTRAINTS if shared else _LEAST_OWN_CONSTRAINTS):
            return None
        ties = {k: tie for k in tied if (tie := find_tie(space, every[k], given))}
        rows = np.ones(m, bool)
        for tie in ties.values():
            rows[tie.rows] = False
        pattern = given @ selection(rows)
        shares = [Share(kept, part, pattern, shared) for part in every]
        tied_shares = [shares[k] for k in ties]
        shares = [share for share in shares if share.cliques.nnz and share not in tied_shares]

        # The parts that gain most from their cliques take to them first.
        shares.sort(key=lambda share: share.cliques_cost / share.root_cost(m))
        dense_entries = _DENSE_ENTRY[shared] * space.dim * m
        fixed = _PRODUCTS * _TERM * min(given.nnz, dense_entries) + _TIE * (~rows).sum()
        best, bound = None, (1 - _LEAST_SAVING) * dense_cost(space, m, shared) - fixed
        for count in range(len(shares), -1, -1):
            for choice in _choices(shares[:count], shares[count:], tied_shares, rows, bound):
                best, bound = (choice, choice.cost) if choice.cost < bound else (best, bound)
        if best is None:
            return None

        root = np.flatnonzero(best.root)
        by_terms = [x for x in best.dense if x.terms_cost(len(root)) < x.gram_cost(len(root))]
        # Constraints with equally many terms lie side by side.
        widths = sum(share.term_counts[root] for share in by_terms) + 0 * root
        return cls(
            kept,
            shared,
            pattern,
            Places.of(given) if given.nnz < dense_entries else None,
            list(ties.values()),
            best.levels,
            root[np.argsort(widths, kind="stable")],
            by_entries=[share for share in best.sparse if share.entrywise],
            by_blocks=[share for share in best.sparse if not share.entrywise],
            by_terms=[share.part for share in by_terms],
            by_gram=[share.part for share in best.dense if share not in by_terms],
            cost=float(fixed + best.cost),
        )

    @cached_property
    def terms(self) -> list[Terms]:
        """For each part in `by_terms`."""
        kinds = (cast(RealMatrices, self.space.groups[part.group].kind) for part in self.by_terms)
        patterns = (self.pattern[part.entries[:, 0]][:, self.root] for part in self.by_terms)
        return [Terms.build(kind, x.toarray()) for kind, x in zip(kinds, patterns, strict=True)]

    @cached_property
    def numbers(self) -> int:
        """How many one problem works on in an iteration."""
        rows, dim = len(self.root), self.space.dim
        stacks = sum(
            part.entries.size for part in (*self.by_gram, *(tie.part for tie in self.ties))
        )
        images = sum(4 * each.kind.size * run.i.size for each in self.terms for run in each.runs)
        blocks = sum(x.part.entries.size * x.block_rows.shape[1] for x in self.by_blocks)
        fronts = sum(x.pivots.size * (len(x.pivots) + len(x.border)) for x in self.levels)
        return (rows + stacks) * rows + images + blocks + fronts + _PRODUCTS * dim

    @cached_property
    def has_terms(self) -> Bool[np.ndarray, " dim"]:
        marks = np.zeros(self.space.dim, bool)
        for part in self.by_terms:
            marks[part.entries] = True
        return marks
