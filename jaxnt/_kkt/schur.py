"""The Schur matrix A H Aᵀ of constraints that have a `Structure`, formed and factored.

H weighs each entry in a frame. In an `nt_frame` all weights are 1.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .._cones import Coefficients, Formula, Frame, Group, Space, Sparsity, reach
from .._linalg import (
    AnyMatrix,
    Factorisation,
    Front,
    Gram,
    Multifrontal,
    Multipliers,
    Places,
    Scattered,
    Sparse,
    Summand,
    Vector,
    adjoint,
    by_frequency,
    cell_keys,
    clique_keys,
    entries,
    factored,
    lookup,
    materialise,
    matvec,
    on_numpy,
    scatter_add,
    stacked_like,
    take,
    take_or_zero,
    xp,
)
from .structure import Part, Structure


class Weights(NamedTuple):
    """H in a frame. In the blocks that go by their terms, entry (i, j) has u_i v_j + u_j v_i."""

    entries: Vector
    u: Float[Array, "rank tile"]
    v: Float[Array, "rank tile"]


class _Cells(NamedTuple):
    """How the cliques add up to the cells of a sparse matrix, and how that is factored."""

    products: Places  # entries by cells. Each place is a product h_e A_ek A_el,
    first: np.ndarray  # with this k
    second: np.ndarray  # and this l
    grams: Places  # from the entries of the blocks' Gram matrices, joined, to the cells
    plan: Multifrontal


@functools.lru_cache(64)
def _cells(structure: Structure) -> _Cells:
    (dim, m), (entry, owner) = structure.pattern.shape, structure.pattern.nonzero()
    entrywise = np.zeros(dim, bool)
    for share in structure.by_entries:
        entrywise[share.part.entries] = True
    entry, owner = entry[entrywise[entry]], owner[entrywise[entry]]
    # Each nonzero is paired with itself and with the later ones of its entry.
    counts = np.searchsorted(entry, entry, "right") - np.arange(len(entry))
    first = np.repeat(np.arange(len(entry)), counts)
    second = first + np.arange(len(first)) - np.repeat(counts.cumsum() - counts, counts)
    of_products = cell_keys(owner[first], owner[second], m)
    grams = (clique_keys(share.block_rows.T, m).ravel() for share in structure.by_blocks)
    of_grams = np.concatenate([of_products[:0], *grams])
    terms = np.r_[of_products, of_grams[of_grams >= 0]]
    keys = by_frequency(np.unique(terms), terms)
    return _Cells(
        Places((dim, len(keys)), entry[first], lookup(keys, of_products)),
        owner[first],
        owner[second],
        Places.of_targets(lookup(keys, of_grams), len(keys)),
        Multifrontal.analyse(keys, m, structure.levels, structure.root),
    )


class _Stack(NamedTuple):
    """A part's constraints, dense, in a space of their own."""

    space: Space
    A: Float[Array, "dim rows #tile"]
    support: tuple[Sparsity, ...]

    @classmethod
    def build(
        cls, space: Space, structure: Structure, part: Part, A: AnyMatrix, rows: np.ndarray
    ) -> "_Stack":
        """`rows` are the constraints to take, for all blocks or for each, padded with −1."""
        kind, entry = space.groups[part.group].algebra, part.entries[..., None]
        held = (Places.of(structure.pattern).numbers(entry, rows) >= 0) & (rows >= 0)
        with on_numpy():
            raw = np.moveaxis(np.asarray(kind.unpack(xp.asarray(held, float))), (0, 2), (2, 0)) != 0
        own = Space((Group(kind, held.shape[1], None, reach(kind, raw)),), space.kernels)
        A = materialise(entries(A, entry, rows).reshape(entry.size, rows.shape[-1], -1))
        return cls(own, A, own.support(A, raw.reshape(len(raw), -1)))

    def weighed(self, part: Part, frame: Frame, weights: Weights | None) -> Array:
        """The constraints in the frame, with the square root of H."""
        framed = self.space.to_frame(_frame_of(part, frame), self.A, self.support)
        if weights is None:
            return framed
        return framed * materialise(xp.sqrt(take(weights.entries, part.entries.ravel())))[:, None]


def _frame_of(part: Part, frame: Frame) -> Frame:
    maps = frame.maps[part.group]
    if isinstance(maps, tuple):
        return Frame((maps,), frame.values)
    return Frame((maps[..., part.blocks, :],), frame.values)


class _Tied(NamedTuple):
    """The ties of one block. Their own block of the Schur matrix has the inverse FᵀF."""

    space: Space  # of that block alone
    frame: Frame  # in which F is diagonal
    scales: Float[Array, "dim tile"]  # that diagonal
    own: Float[Array, "dim #tile"]  # the ties' coefficients for the block
    coupling: Float[Array, "dim rows tile"] | None  # F times their block with the root

    def whiten(self, r: Array) -> Array:
        """F r."""
        framed = self.space.to_frame(self.frame, materialise(r / stacked_like(self.own, r)))
        return materialise(framed * stacked_like(self.scales, r))

    def colour(self, x: Array) -> Array:
        """Fᵀ x."""
        framed = materialise(x * stacked_like(self.scales, x))
        return self.space.from_frame(self.frame, framed) / stacked_like(self.own, x)


class Schur(NamedTuple):
    """The factored matrix, for constraints that are scaled by `rows`."""

    structure: Structure
    ties: list[_Tied]
    fronts: list[Front]
    root: Factorisation | None
    rows: Float[Array, "m tile"]

    def _in_order(self, parts: list[Array]) -> Array:
        """From values for the slots and then for the ties, those of each constraint."""
        ties = (tie.rows for tie in self.structure.ties)
        places = np.concatenate([_cells(self.structure).plan.slots, *ties])
        source = np.argsort(places, kind="stable")[(places < 0).sum() :]
        return take(materialise(xp.concatenate(materialise(parts))), source)

    def solve(self, r: Multipliers) -> Multipliers:
        """Block substitution: forward through the ties and the levels, the root, and back."""
        rows, plan = stacked_like(self.rows, r), _cells(self.structure).plan
        r = materialise(r / rows)
        pairs = zip(self.ties, self.structure.ties, strict=True)
        halves = [(tied, tied.whiten(take(r, tie.rows))) for tied, tie in pairs]

        def at_root(rest: Array) -> Array:
            if self.root is None:
                return rest
            for tied, half in halves:
                rest = rest - matvec(tied.coupling, half, transpose=True)
            return materialise(self.root.solve(materialise(rest)))

        found = [plan.solve(self.fronts, materialise(take_or_zero(r, plan.slots)), at_root)]
        for tied, half in halves:
            if self.root is not None:
                half = half - matvec(tied.coupling, found[0][-len(plan.root) :])
            found.append(tied.colour(half))
        return self._in_order(found) / rows

    def pivots(self, m: int) -> Multipliers:
        """Before the scaling by `rows`. A tie's are infinite, since no other row has its square."""
        plan = _cells(self.structure).plan
        root = [] if self.root is None else [self.root.pivots(len(plan.root))]
        ties = [xp.full_like(tied.scales, np.inf) for tied in self.ties]
        return self._in_order([*plan.pivots(self.fronts), *root, *ties])


class Assembly(NamedTuple):
    """What each way of adding to the Schur matrix reads of A. It is gathered once."""

    structure: Structure
    products: Sparse | None
    blocks: list[_Stack]
    terms: list[list[Coefficients]]
    stacks: list[_Stack]
    ties: list[tuple[_Stack | None, Array, Array]]  # with the block's and the squares' coefficients

    @classmethod
    def build(cls, space: Space, structure: Structure, A: AnyMatrix) -> "Assembly":
        """Gather the entries of A that `structure` will read."""
        root, terms, products = structure.root, [], None
        if structure.by_entries:
            places, first, second, *_ = _cells(structure)
            values = entries(A, places.row, first) * entries(A, places.row, second)
            products = Sparse(materialise(values), places).for_products(0)
        blocks = [
            _Stack.build(space, structure, share.part, A, share.block_rows)
            for share in structure.by_blocks
        ]
        for part, own in zip(structure.by_terms, structure.terms, strict=True):

            def read(entry: np.ndarray, row: np.ndarray, part: Part = part) -> Array:
                return entries(A, part.entries[entry, 0], root[row])

            terms.append(own.coefficients(read))
        stacks = [_Stack.build(space, structure, part, A, root) for part in structure.by_gram]
        ties = [
            (
                _Stack.build(space, structure, part, A, root) if len(root) else None,
                *materialise(
                    (entries(A, part.entries[:, 0], rows), entries(A, squares[:1], rows[:1]))
                ),
            )
            for part, rows, squares in structure.ties
        ]
        return cls(structure, products, blocks, terms, stacks, ties)

    @property
    def rounding(self) -> float:
        """As in `Multifrontal`."""
        return _cells(self.structure).plan.rounding

    def _cliques(self, frame: Frame, weights: Weights | None, h: Vector) -> Array:
        """The cells of the parts that go by entries or by blocks."""
        grams, tile = [], h.shape[-1]
        for share, stack in zip(self.structure.by_blocks, self.blocks, strict=True):
            framed = stack.weighed(share.part, frame, weights)
            columns = materialise(
                framed.reshape(*share.part.entries.shape, -1, tile).swapaxes(1, 2)
            )
            grams.append(stack.space.kernels.matmul(adjoint(columns), columns).reshape(-1, tile))
        joined = materialise(xp.concatenate(grams)) if grams else h[:0]
        cells = scatter_add(_cells(self.structure).grams, joined)
        return cells if self.products is None else cells + matvec(self.products, h, transpose=True)

    def _by_terms(self, space: Space, frame: Frame, weights: Weights | None) -> list[Summand]:
        """The shares of matrix blocks whose constraints have few entries."""
        shares, kernels, structure = [], space.kernels, self.structure
        for part, terms, coefficients in zip(
            structure.by_terms, structure.terms, self.terms, strict=True
        ):
            G = frame.maps[part.group][:, :, part.blocks.start]
            if weights is None:
                W = kernels.matmul(G, adjoint(G))
                pairs = [(W, W)]
            else:
                values = (space.of_group(x, part.group)[:, part.blocks.start] for x in weights[1:])
                U, V = (kernels.matmul(materialise(G * x), adjoint(G)) for x in values)
                pairs = [(U, V), (V, U)]
            shares.append(Formula(terms, coefficients, pairs))
        return shares

    def _by_gram(self, frame: Frame, weights: Weights | None) -> list[Summand]:
        """The shares of blocks whose constraints are taken as dense."""
        shares = []
        for part, stack in zip(self.structure.by_gram, self.stacks, strict=True):
            (space, A, support), own = stack, _frame_of(part, frame)
            if weights is not None and not space.has_squares:
                shares = shares + space.gram(stack.weighed(part, frame, weights), support)
                continue
            if weights is not None:
                # Squares all have one weight, and their frame is a factor.
                root = xp.sqrt(weights.entries[part.entries[0, 0]])
                own = own._replace(maps=(own.maps[0] * root,))
            shares = shares + space.schur(own, A, support, None)[1]
        return shares

    def _tied(
        self, space: Space, frame: Frame, weights: Weights | None, h: Vector, index: int
    ) -> tuple[_Tied, list[Summand]]:
        """The ties of one block, and that block's share in the root."""
        tie = self.structure.ties[index]
        (stack, own, square), kernels = self.ties[index], space.kernels
        kind = space.groups[tie.part.group].algebra
        G = _frame_of(tie.part, frame).maps[0]
        # In an orthogonal frame the squares' weights are still all equal.
        if weights is None:
            # With no guess to start from, Jacobi's method would be the slower.
            Q, values = kernels.brief.eigh(kernels.matmul(G, adjoint(G)))
            row, column = (take(xp.maximum(values[:, 0], 0), k) for k in kind.pairs)
            w = materialise(row * column)
        else:
            scale = (abs(G[:, :1]) ** 2).sum(0)
            Q = G / xp.sqrt(scale)
            w = take(weights.entries, tie.part.entries[:, 0]) * scale[0] ** 2
        gamma = h[tie.squares[0]] * (square / own[:1]) ** 2
        Q, scales = materialise((Q, 1 / xp.sqrt(w + gamma)))
        tied = _Tied(Space((Group(kind, 1),), kernels), Frame((Q,), scales[:1]), scales, own, None)
        if stack is None:
            return tied, []
        framed = stack.space.to_frame(tied.frame, stack.A, stack.support)
        share = Gram(framed * materialise(xp.sqrt(w * gamma) * scales)[:, None])
        coupling = materialise(framed * materialise(w * scales)[:, None])
        return tied._replace(coupling=coupling), [share]

    def factor(
        self, space: Space, frame: Frame, rows: Array, diagonal: Array, weights: Weights | None
    ) -> Schur:
        """For constraints that are scaled by `rows`, with `diagonal` added but for the ties."""
        structure, plan = self.structure, _cells(self.structure).plan
        diagonal, ties, fronts = materialise(diagonal / rows**2), [], []
        h = materialise(
            space.entrywise_weights(frame) * (1 if weights is None else weights.entries)
        )
        shares = self._by_terms(space, frame, weights) + self._by_gram(frame, weights)
        if structure.by_entries or structure.by_blocks:
            fronts, cells = plan.factor(space.kernels, self._cliques(frame, weights, h), diagonal)
            shares.append(Scattered(cells, plan.root))
        for index in range(len(structure.ties)):
            tied, share = self._tied(space, frame, weights, h, index)
            ties, shares = [*ties, tied], shares + share
        if not len(structure.root):
            return Schur(structure, ties, fronts, None, rows)
        root = factored(space.kernels, shares, take(diagonal, structure.root))
        return Schur(structure, ties, fronts, root, rows)
