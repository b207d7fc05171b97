"""Constraints on one matrix block, as sums of a few terms Herm(c·E_ij) with i ≤ j.

U A V then costs an outer product for each term, where it would cost two matrix products. This is
the second formula of Fujisawa, Kojima and Nakata (1997).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from .._linalg import Kernels, complex_, runs, settle, tabulate, take, total, xp
from .psd import ComplexMatrices, RealMatrices

# Up to this share of a matrix, gathering the entries that are read beats forming all of them.
_FEW = 0.25

Square = Inexact[Array, "n n tile"]
# The terms' c, for each run of constraints.
Coefficients = list[Inexact[Array, "width constraints #tile"]]


def positions(kind: RealMatrices, pattern: Bool[np.ndarray, "dim m"]) -> Bool[np.ndarray, "n n m"]:
    """The upper triangles of constraints with these packed entries."""
    upper, (row, column) = np.zeros((kind.size, kind.size, pattern.shape[1]), bool), kind.pairs
    entry, constraint = np.nonzero(pattern)
    upper[np.minimum(row, column)[entry], np.maximum(row, column)[entry], constraint] = True
    return upper


@dataclass(frozen=True, eq=False)
class Terms:
    """For each run of constraints, tables `[width, constraints]` of i, j and which are in use."""

    kind: RealMatrices
    tables: list[tuple[np.ndarray, np.ndarray, np.ndarray]]
    constraints: list[np.ndarray]
    wanted: np.ndarray | None  # the packed entries that any constraint holds, if they are few

    @classmethod
    def build(cls, kind: RealMatrices, pattern: Bool[np.ndarray, "dim m"]) -> "Terms":
        upper, wanted = positions(kind, pattern), np.flatnonzero(pattern.any(1))
        i, j, owner = np.nonzero(upper)
        constraints = [np.arange(upper.shape[-1])[run] for run in runs(upper.sum((0, 1)))]
        tables = (tabulate(owner, own) for own in constraints)
        tables = [(i[term], j[term], used) for term, used in tables]
        return cls(kind, tables, constraints, wanted if len(wanted) < _FEW * kind.raw else None)

    @property
    def _complex(self) -> bool:
        return isinstance(self.kind, ComplexMatrices)

    @property
    def rows(self) -> np.ndarray:
        """Where `images` has each packed entry."""
        row, column = self.kind.pairs
        if self.wanted is None:
            return row * self.kind.size + column
        return np.searchsorted(self.wanted, np.arange(self.kind.dim))

    @property
    def height(self) -> int:
        """How many rows `images` has."""
        return self.kind.raw if self.wanted is None else len(self.wanted)

    @property
    def weights(self) -> np.ndarray:
        """Each packed entry is this times its row of `images`."""
        row, column = self.kind.pairs
        return np.where((row == column) | self._complex, 1, np.sqrt(2))

    def coefficients(self, read: Callable[[np.ndarray, np.ndarray], Array]) -> Coefficients:
        """`read` gives the packed constraints at indices of entries and of constraints."""
        entry, found = np.zeros((self.kind.size, self.kind.size), int), []
        entry[self.kind.pairs] = np.arange(self.kind.dim)
        for (i, j, used), own in zip(self.tables, self.constraints, strict=True):
            if self._complex:
                upper, lower = read(entry[i, j], own), read(entry[j, i], own)
                c = complex_(upper + lower, upper - lower) * np.where(i == j, 0.5, 1)[..., None]
            else:
                c = read(entry[i, j], own) * self.weights[entry[i, j]][..., None]
            found.append(xp.where(used[..., None], c, 0))
        return settle(found)

    def images(
        self, kernels: Kernels, coefficients: Coefficients, pairs: Sequence[tuple[Square, Square]]
    ) -> list[Float[Array, "height constraints tile"]]:
        """For each run, the sum of U A V over Hermitian `pairs`, which must make it Hermitian."""
        found = []
        for (i, j, _), c in zip(self.tables, coefficients, strict=True):
            columns, halves = np.r_[i, j], xp.concatenate([c, c.conj()]) / 2
            left = xp.concatenate([take(U, (slice(None), columns)) * halves for U, _ in pairs], 1)
            right = xp.concatenate([take(V, (slice(None), np.r_[j, i])) for _, V in pairs], 1)
            if self._complex:
                # Re + Im of left · rightᴴ, in real arithmetic, which vectorises.
                left = xp.concatenate([left.real + left.imag, left.imag - left.real], 1)
                right = xp.concatenate([right.real, right.imag], 1)
            left, right = settle((left, right))
            if self.wanted is None:
                found.append(kernels.outer_sum(left, right).reshape(self.height, *left.shape[2:]))
            else:
                row, column = (index[self.wanted] for index in self.kind.pairs)
                found.append(settle(total(take(left, row), take(right, column), axis=1)))
        return found
