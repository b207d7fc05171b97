"""Constraints on one matrix block, as sums of a few terms Herm(c·E_ij) with i ≤ j.

Tr(A_k U A_l V) then costs a few products for each pair of their terms. This is the third formula
of Fujisawa, Kojima and Nakata (1997).
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from .._linalg import complex_, paired_rows, runs, settle, tabulate, take, xp
from .psd import ComplexMatrices, RealMatrices

Square = Inexact[Array, "n n tile"]


class Coefficients(NamedTuple):
    """Of a run of constraints, padded with zeros."""

    terms: Inexact[Array, "width constraints #tile"]  # c
    entries: Float[Array, "width constraints #tile"]  # the weights with which they read a matrix


class _Run(NamedTuple):
    """Constraints with about equally many terms. Each table has a column for each."""

    constraints: np.ndarray
    i: np.ndarray
    j: np.ndarray
    has_term: np.ndarray
    entry: np.ndarray  # packed
    has_entry: np.ndarray


def positions(kind: RealMatrices, pattern: Bool[np.ndarray, "dim m"]) -> tuple[np.ndarray, ...]:
    """The i, j and constraint of each term."""
    (entry, owner), (row, column) = np.nonzero(pattern), kind.pairs
    terms = np.minimum(row, column)[entry], np.maximum(row, column)[entry], owner
    shape = kind.size, kind.size, pattern.shape[1]
    return np.unravel_index(np.unique(np.ravel_multi_index(terms, shape)), shape)


@dataclass(frozen=True, eq=False)
class Terms:
    kind: RealMatrices
    runs: list[_Run]

    @classmethod
    def build(cls, kind: RealMatrices, pattern: Bool[np.ndarray, "dim m"]) -> "Terms":
        (i, j, owner), (entry, holder), m = (
            positions(kind, pattern),
            np.nonzero(pattern),
            pattern.shape[1],
        )

        def run(own: np.ndarray) -> _Run:
            (term, has_term), (held, has_entry) = tabulate(owner, own), tabulate(holder, own)
            return _Run(own, i[term], j[term], has_term, entry[held], has_entry)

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

        def of(run: _Run) -> Coefficients:
            own, i, j, has_term, entry, has_entry = run
            c = read(places[i, j], own) * (has_term * weights[places[i, j]])[..., None]
            if self._complex:
                lower = read(places[j, i], own) * has_term[..., None]
                c = complex_(c + lower, c - lower) * np.where(i == j, 0.5, 1)[..., None]
            return Coefficients(c, read(entry, own) * (has_entry * weights[entry])[..., None])

        return settle(list(map(of, self.runs)))

    def schur(
        self, coefficients: list[Coefficients], pairs: Sequence[tuple[Square, Square]]
    ) -> Float[Array, "m m tile"]:
        """Tr(A_k B_l), where B_l is Hermitian and the sum of U A_l V over Hermitian `pairs`."""

        def factors(run: _Run, c: Array) -> tuple[Array, Array]:
            """Real matrices with left · rightᵀ = Re B + Im B."""
            ij, ji, halves = (
                np.r_[run.i, run.j],
                np.r_[run.j, run.i],
                xp.concatenate([c, c.conj()]) / 2,
            )
            left = xp.concatenate([take(U, (slice(None), ij)) * halves for U, _ in pairs], 1)
            right = xp.concatenate([take(V, (slice(None), ji)) for _, V in pairs], 1)
            if self._complex:
                left = xp.concatenate([left.real + left.imag, left.imag - left.real], 1)
                right = xp.concatenate([right.real, right.imag], 1)
            return settle((left, right))

        images = [factors(run, c) for run, (c, _) in zip(self.runs, coefficients, strict=True)]
        blocks, count = {}, range(len(self.runs))
        for first, second in itertools.combinations_with_replacement(count, 2):
            row, column = (index[self.runs[second].entry] for index in self.kind.pairs)
            block = paired_rows(*images[first], row, column, coefficients[second].entries)
            blocks[first, second], blocks[second, first] = settle(block.swapaxes(0, 1)), block
        strips = [settle(xp.concatenate([blocks[k, j] for j in count], 1)) for k in count]
        return settle(xp.concatenate(strips))
