"""The Schur matrix A H Aᵀ of constraints that have a `Structure`, formed and factored.

H weighs each entry in a frame. In an `nt_frame` all weights are 1.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .._cones import Coefficients, Formula, Frame, Group, Space, Sparsity, reach
from .._linalg import (
    STOCK,
    AnyMatrix,
    Factorisation,
    Gram,
    Multipliers,
    Places,
    Scattered,
    Sparse,
    Summand,
    Vector,
    adjoint,
    entries,
    factored,
    materialise,
    matvec,
    on_numpy,
    stacked_like,
    take,
    take_or_zero,
    total,
    xp,
)
from .structure import Part, Structure, Tie


class Weights(NamedTuple):
    """H in a frame. In the blocks that go by their terms, entry (i, j) has u_i v_j + u_j v_i."""

    entries: Vector
    u: Float[Array, "rank tile"]
    v: Float[Array, "rank tile"]


class _Cells(NamedTuple):
    """The nonzero cells of the entrywise variables' share, each a sum of products h_e A_ek A_el."""

    places: Places  # entries by cells
    first: np.ndarray  # each product's k,
    second: np.ndarray  # and its l
    numbers: np.ndarray  # the cell at each k and l, or −1. The last row and column are for padding.


@functools.lru_cache(64)
def _cells(structure: Structure) -> _Cells:
    """Which products of A's entries add to which entry of the Schur matrix."""
    pattern, (dim, m) = np.zeros_like(structure.pattern), structure.pattern.shape
    rows = np.r_[structure.order, structure.local[structure.local >= 0]]
    for part in structure.by_entries:
        own = np.ix_(part.entries.ravel(), rows)
        pattern[own] = structure.pattern[own]
    entry, owner = np.nonzero(pattern)
    # Each nonzero is paired with itself and with the later ones of its entry.
    counts = np.searchsorted(entry, entry, "right") - np.arange(len(entry))
    first = np.repeat(np.arange(len(entry)), counts)
    second = first + np.arange(len(first)) - np.repeat(counts.cumsum() - counts, counts)
    keys, cell = np.unique(owner[first] * m + owner[second], return_inverse=True)
    numbers = np.full((m + 1, m + 1), -1, np.int32)
    numbers[keys // m, keys % m] = numbers[keys % m, keys // m] = np.arange(len(keys))
    places = Places((dim, len(keys)), entry[first], cell)
    return _Cells(places, owner[first], owner[second], numbers)


class _Stack(NamedTuple):
    """A part's dense constraints, in a space of their own."""

    space: Space
    A: Float[Array, "dim rows #tile"]
    support: tuple[Sparsity, ...]

    @classmethod
    def build(cls, space: Space, structure: Structure, part: Part, A: AnyMatrix) -> "_Stack":
        kind, held = space.groups[part.group].algebra, structure.held(part)
        with on_numpy():
            raw = np.moveaxis(np.asarray(kind.unpack(xp.asarray(held, float))), (0, 2), (2, 0)) != 0
        own = Space((Group(kind, held.shape[1], None, reach(kind, raw)),), space.kernels)
        A = materialise(entries(A, part.entries.reshape(-1, 1), structure.order))
        return cls(own, A, own.support(A, raw.reshape(len(raw), -1)))


def _frame_of(part: Part, frame: Frame) -> Frame:
    maps = frame.maps[part.group]
    if isinstance(maps, tuple):
        return Frame((maps,), frame.values)
    return Frame((maps[..., part.blocks, :],), frame.values)


class _Eliminated(NamedTuple):
    """Constraints whose own block of the Schur matrix has the inverse FᵀF."""

    rows: np.ndarray  # with −1 for padding
    whiten: Callable[[Array], Array]  # F
    colour: Callable[[Array], Array]  # Fᵀ
    coupling: Float[Array, "count rows tile"] | None  # F times their block with the other rows


class Schur(NamedTuple):
    """The factored matrix, for constraints that are scaled by `rows`."""

    order: np.ndarray
    factor: Factorisation | None
    eliminated: list[_Eliminated]
    rows: Float[Array, "m tile"]

    def solve(self, r: Multipliers) -> Multipliers:
        """Block substitution: forward through the eliminated sets, the dense part, and back."""
        rows = stacked_like(self.rows, r)
        r = materialise(r / rows)
        halves = [materialise(each.whiten(take_or_zero(r, each.rows))) for each in self.eliminated]
        found, rest = [], take(r, self.order)
        if self.factor is not None:
            couplings = [each.coupling for each in self.eliminated]
            for coupling, half in zip(couplings, halves, strict=True):
                rest = rest - matvec(coupling, half, transpose=True)
            found = [materialise(self.factor.solve(materialise(rest)))]
            halves = [half - matvec(K, found[0]) for K, half in zip(couplings, halves, strict=True)]
        found = found + [
            e.colour(materialise(x)) for e, x in zip(self.eliminated, halves, strict=True)
        ]
        places = np.concatenate([self.order, *(each.rows for each in self.eliminated)])
        source = np.argsort(places, kind="stable")[(places < 0).sum() :]
        return take(materialise(xp.concatenate(materialise(found))), source) / rows


class Assembly(NamedTuple):
    """What each way of adding to the Schur matrix reads of A. It is gathered once."""

    structure: Structure
    terms: list[list[Coefficients]]
    products: Sparse | None
    stacks: list[_Stack]
    ties: list[tuple[_Stack | None, Array, Array]]  # with the block's and the squares' coefficients

    @classmethod
    def build(cls, space: Space, structure: Structure, A: AnyMatrix) -> "Assembly":
        """Gather the entries of A that `structure` will read."""
        order, terms, products = structure.order, [], None
        for part, own in zip(structure.by_terms, structure.terms, strict=True):

            def read(entry: np.ndarray, row: np.ndarray, part: Part = part) -> Array:
                return entries(A, part.entries[entry, 0], order[row])

            terms.append(own.coefficients(read))
        if structure.by_entries:
            places, first, second, _ = _cells(structure)
            values = entries(A, places.row, first) * entries(A, places.row, second)
            products = Sparse(materialise(values), places)
        ties = [
            (
                _Stack.build(space, structure, part, A) if len(order) else None,
                *materialise(
                    (entries(A, part.entries[:, 0], rows), entries(A, squares[:1], rows[:1]))
                ),
            )
            for part, rows, squares in structure.ties
        ]
        stacks = [_Stack.build(space, structure, part, A) for part in structure.by_gram]
        return cls(structure, terms, products, stacks, ties)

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
        for part, (space, A, support) in zip(self.structure.by_gram, self.stacks, strict=True):
            own = _frame_of(part, frame)
            if weights is None or space.has_squares:
                if weights is not None:
                    # Squares all have one weight, and their frame is a factor.
                    root = xp.sqrt(weights.entries[part.entries[0, 0]])
                    own = own._replace(maps=(own.maps[0] * root,))
                shares = shares + space.schur(own, A, support, None)[1]
                continue
            roots = materialise(xp.sqrt(take(weights.entries, part.entries.ravel())))
            shares = shares + space.gram(space.to_frame(own, A, support) * roots[:, None], support)
        return shares

    def _local(
        self, space: Space, cells: Array, numbers: np.ndarray, diagonal: Array
    ) -> _Eliminated:
        """Factor each local set, and find how it couples to the dense rows."""
        local, order = self.structure.local, self.structure.order
        own = xp.where((local < 0)[..., None], 1, take(diagonal, np.maximum(local, 0)))
        blocks = take_or_zero(cells, numbers[local[:, None], local])
        blocks = materialise(blocks + np.eye(len(local))[..., None, None] * own)
        F = materialise(space.kernels.inverse_cholesky(blocks))

        def times(F: Array, x: Array) -> Array:
            sets = x.reshape(*local.shape, *x.shape[1:])
            return total(stacked_like(F, x), sets[None], axis=1).reshape(-1, *x.shape[1:])

        whiten, colour = (functools.partial(times, M) for M in (F, adjoint(F)))
        coupling = materialise(take_or_zero(cells, numbers[local.reshape(-1, 1), order]))
        coupling = materialise(whiten(coupling)) if len(order) else None
        return _Eliminated(local.ravel(), whiten, colour, coupling)

    def _tied(
        self, space: Space, frame: Frame, weights: Weights | None, h: Vector, index: int
    ) -> tuple[_Eliminated, list[Summand]]:
        """The ties of one block, and that block's share in the other rows."""
        tie: Tie = self.structure.ties[index]
        (stack, own, square), kernels = self.ties[index], space.kernels
        kind = space.groups[tie.part.group].algebra
        G = _frame_of(tie.part, frame).maps[0]
        # In an orthogonal frame the squares' weights are still all equal.
        if weights is None:
            # With no guess to start from, Jacobi's method would be the slower.
            Q, values = STOCK.eigh(kernels.matmul(G, adjoint(G)))
            row, column = (take(xp.maximum(values[:, 0], 0), k) for k in kind.pairs)
            w = materialise(row * column)
        else:
            scale = (abs(G[:, :1]) ** 2).sum(0)
            Q = G / xp.sqrt(scale)
            w = take(weights.entries, tie.part.entries[:, 0]) * scale[0] ** 2
        gamma = h[tie.squares[0]] * (square / own[:1]) ** 2
        Q, scales = materialise((Q, 1 / xp.sqrt(w + gamma)))

        def whiten(r: Array) -> Array:
            framed = kind.to_frame(
                kernels, stacked_like(Q, r), materialise(r / stacked_like(own, r))[:, None]
            )
            return framed[:, 0] * stacked_like(scales, r)

        def colour(x: Array) -> Array:
            framed = materialise(x * stacked_like(scales, x))[:, None]
            return kind.from_frame(kernels, stacked_like(Q, x), framed)[:, 0] / stacked_like(own, x)

        if stack is None:
            return _Eliminated(tie.rows, whiten, colour, None), []
        framed = stack.space.to_frame(Frame((Q,), frame.values), stack.A, stack.support)
        share = Gram(framed * materialise(xp.sqrt(w * gamma) * scales)[:, None])
        coupling = materialise(framed * materialise(w * scales)[:, None])
        return _Eliminated(tie.rows, whiten, colour, coupling), [share]

    def factor(
        self, space: Space, frame: Frame, rows: Array, diagonal: Array, weights: Weights | None
    ) -> Schur:
        """For constraints that are scaled by `rows`, with `diagonal` added but for the ties."""
        structure, order = self.structure, self.structure.order
        diagonal, eliminated = materialise(diagonal / rows**2), []
        h = materialise(
            space.entrywise_weights(frame) * (1 if weights is None else weights.entries)
        )
        shares = self._by_terms(space, frame, weights) + self._by_gram(frame, weights)
        if self.products is not None:
            cells = matvec(self.products, h, transpose=True)
            numbers = _cells(structure).numbers
            shares.append(Scattered(cells, numbers[order[:, None], order]))
            if structure.local.size:
                eliminated.append(local := self._local(space, cells, numbers, diagonal))
                if local.coupling is not None:
                    shares.append(Gram(local.coupling, -1))
        for index in range(len(structure.ties)):
            tied, share = self._tied(space, frame, weights, h, index)
            eliminated, shares = [*eliminated, tied], shares + share
        if not len(order):
            return Schur(order, None, eliminated, rows)
        factor = factored(space.kernels, shares, take(diagonal, order))
        return Schur(order, factor, eliminated, rows)
