"""Constraints on one matrix block, as sums of a few terms Herm(c·E_ij) with i ≤ j.

Tr(A_k U A_l V) then costs a few products for each pair of their terms. This is the third formula
of Fujisawa, Kojima and Nakata (1997).
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._linalg import (
    Adder,
    Grid,
    Kernels,
    Parts,
    complex_,
    fori_loop,
    materialise,
    paired_rows,
    pick,
    runs,
    tabulate,
    take,
    take_or_zero,
    xp,
)
from .psd import ComplexMatrices, RealMatrices

Square = Inexact[Array, "n n tile"]


class Coefficients(NamedTuple):
    """Of a run of constraints, padded with zeros."""

    terms: Inexact[Array, "width constraints #tile"]  # c
    entries: Float[Array, "width constraints #tile"]  # the weights with which they read a matrix


class _TermRun(NamedTuple):
    """Constraints with about equally many terms. Each table has a column for each."""

    constraints: np.ndarray
    i: np.ndarray
    j: np.ndarray
    has_term: np.ndarray
    entry: np.ndarray  # packed
    has_entry: np.ndarray


def positions(kind: RealMatrices, pattern: Any) -> tuple[np.ndarray, ...]:
    """The i, j and constraint of each term, for a `[dim, m]` array of NumPy's or SciPy's."""
    (entry, owner), (row, column) = pattern.nonzero(), kind.pairs
    terms = np.minimum(row, column)[entry], np.maximum(row, column)[entry], owner
    shape = kind.size, kind.size, pattern.shape[1]
    return np.unravel_index(np.unique(np.ravel_multi_index(terms, shape)), shape)


@dataclass(frozen=True, eq=False)
class Terms:
    """The terms of every constraint on one block, in runs of constraints with about as many."""

    kind: RealMatrices
    runs: list[_TermRun]

    @classmethod
    def build(cls, kind: RealMatrices, pattern: Bool[np.ndarray, "dim m"]) -> "Terms":
        i, j, owner = positions(kind, pattern)
        entry, holder = np.nonzero(pattern)
        m = pattern.shape[1]

        def run(own: np.ndarray) -> _TermRun:
            term, has_term = tabulate(owner, own)
            held, has_entry = tabulate(holder, own)
            return _TermRun(own, i[term], j[term], has_term, entry[held], has_entry)

        return cls(
            kind, [run(np.arange(m)[cut]) for cut in runs(np.bincount(owner, minlength=m), m)]
        )

    @property
    def _complex(self) -> bool:
        return isinstance(self.kind, ComplexMatrices)

    def coefficients(self, read: Callable[[np.ndarray, np.ndarray], Array]) -> list[Coefficients]:
        """`read` gives the packed constraints at indices of entries and of constraints."""
        (row, column), places = self.kind.pairs, np.zeros((self.kind.size,) * 2, int)
        places[row, column] = np.arange(self.kind.dim)
        # A packed entry is this times Re + Im of the matrix's.
        weights = np.where((row == column) | self._complex, 1, np.sqrt(2))

        def of(run: _TermRun) -> Coefficients:
            own, i, j, has_term, entry, has_entry = run
            c = read(places[i, j], own) * (has_term * weights[places[i, j]])[..., None]
            if self._complex:
                lower = read(places[j, i], own) * has_term[..., None]
                c = complex_(c + lower, c - lower) * np.where(i == j, 0.5, 1)[..., None]
            return Coefficients(c, read(entry, own) * (has_entry * weights[entry])[..., None])

        return materialise(list(map(of, self.runs)))

    def slots(self, grid: Grid) -> "_Slots":
        tables = [(np.where(x.has_term, x.constraints, grid.length), x.i, x.j) for x in self.runs]
        owner, i, j = np.concatenate([np.reshape(table, (3, -1)) for table in tables], 1)
        term, used = tabulate(owner, grid.rows.ravel())
        term = np.where(used, term, -1).reshape(-1, *grid.rows.shape).swapaxes(0, 1)
        needed = (term >= 0).any(2)
        term, starts = term[needed], np.r_[0, needed.sum(1).cumsum()]
        return _Slots(term, *(x.astype(np.int32) for x in (i[term], j[term], starts)))


class _Slots(NamedTuple):
    """The terms of each band of constraints, with one term of each constraint in a row."""

    term: Int[np.ndarray, "slots width"]  # its place among the runs' tables, or −1
    i: Int[np.ndarray, "slots width"]
    j: Int[np.ndarray, "slots width"]
    starts: Int[np.ndarray, " bands+1"]


class Formula(NamedTuple):
    """Tr(A_k B_l), where B_l is Hermitian and the sum of U A_l V over Hermitian `pairs`."""

    terms: Terms
    coefficients: list[Coefficients]
    pairs: Sequence[tuple[Square, Square]]

    def adder(self, grid: Grid) -> Adder:
        """Herm(a·E_ij) and Herm(c·E_pq) give the real part of ā (c U_ip V_qj + c̄ U_iq V_pj)/2."""
        slots, n = self.terms.slots(grid), self.terms.kind.size
        flat = xp.concatenate([c.reshape(-1, c.shape[-1]) for c, _ in self.coefficients])
        weights = materialise(Parts.of(take_or_zero(flat, slots.term) * 0.5**0.5))
        pairs = materialise([[Parts.of(M.reshape(n * n, -1)) for M in pair] for pair in self.pairs])
        rows, columns, starts = map(xp.asarray, slots[1:])

        def at(M: Parts, row: Array, column: Array) -> Parts:
            return M.map(lambda x: take(x, n * row + column))

        def add_terms(first: Array, second: Array, block: Array) -> Array:
            i, j, a = jax.tree.map(lambda x: pick(x, first)[:, None], (rows, columns, weights))
            p, q, c = jax.tree.map(lambda x: pick(x, second), (rows, columns, weights))
            direct, crossed = (
                functools.reduce(Parts.plus, (at(U, i, s).times(at(V, t, j)) for U, V in pairs))
                for s, t in ((p, q), (q, p))
            )
            return block + a.inner(c.times(direct).plus(c.conjugate().times(crossed)))

        def over(band: Array, step: Callable[[Array, Array], Array], block: Array) -> Array:
            return fori_loop(pick(starts, band), pick(starts, band + 1), step, block)

        return lambda row, column, block: over(
            row, lambda first, x: over(column, functools.partial(add_terms, first), x), block
        )

    def whole(self, kernels: Kernels) -> Float[Array, "m m tile"]:
        """The matrix, formed for one pair of runs at a time."""
        terms, coefficients, pairs = self

        def factors(run: _TermRun, c: Array) -> tuple[Array, Array]:
            """Real matrices with left · rightᵀ = Re B + Im B."""
            ij = np.r_[run.i, run.j]
            ji = np.r_[run.j, run.i]
            halves = xp.concatenate([c, c.conj()]) / 2
            left = xp.concatenate([take(U, (slice(None), ij)) * halves for U, _ in pairs], 1)
            right = xp.concatenate([take(V, (slice(None), ji)) for _, V in pairs], 1)
            if xp.iscomplexobj(left):
                left = xp.concatenate([left.real + left.imag, left.imag - left.real], 1)
                right = xp.concatenate([right.real, right.imag], 1)
            return materialise((left, right))

        images = [factors(run, c) for run, (c, _) in zip(terms.runs, coefficients, strict=True)]
        blocks, count = {}, range(len(terms.runs))
        for first, second in itertools.combinations_with_replacement(count, 2):
            row, column = (index[terms.runs[second].entry] for index in terms.kind.pairs)
            block = paired_rows(*images[first], row, column, coefficients[second].entries)
            blocks[first, second], blocks[second, first] = materialise(block.swapaxes(0, 1)), block
        strips = [materialise(xp.concatenate([blocks[k, j] for j in count], 1)) for k in count]
        return materialise(xp.concatenate(strips))
