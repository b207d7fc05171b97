"""Cholesky's method on a sparse matrix, a level of fronts at a time (ordering.py).

The matrix is a list of *cells*: the entries of its lower triangle that can be nonzero. A level
factors its pivots' block M₁₁ = LLᵀ, forms K = L⁻¹M₁₂ with their border, and leaves the cells of
M₂₂ − KᵀK to the next. What the last level leaves is the *root*, which the caller factors densely.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from .._common import EPS
from .dispatch import materialise, xp
from .kernels import Kernels
from .ordering import Level
from .sparse import Places, by_frequency, lookup, scatter_add, take_or_zero
from .vectors import adjoint, stacked_like, total

Cells = Float[Array, "cells tile"]


def cell_keys(i: np.ndarray, j: np.ndarray, m: int) -> np.ndarray:
    """A number for the cell that holds each entry (i, j). It is negative if i or j is."""
    return np.minimum(i, j).astype(np.int64) * m + np.maximum(i, j)


def clique_keys(rows: Int[np.ndarray, "members cliques"], m: int) -> np.ndarray:
    """The `cell_keys` of each clique's lower triangle, and −1 above it."""
    lower = np.tri(len(rows), dtype=bool)[..., None]
    return np.where(lower, cell_keys(rows[:, None], rows, m), -1)


class _Step(NamedTuple):
    """Where a level finds its numbers, and where it leaves them. −1 stands for a zero."""

    pivots: Int[np.ndarray, "width fronts"]  # rows of the matrix
    own: Int[np.ndarray, "width width fronts"]  # the cells of M₁₁,
    coupling: Int[np.ndarray, "width height fronts"]  # and of M₁₂
    carried: Int[np.ndarray, " cells"]  # for each of the next level's cells, this one's
    updates: Places  # from the entries of KᵀK to those cells
    border: Int[np.ndarray, "height fronts"]  # among the slots after this level's
    spread: Places  # from `border` to those slots


class Front(NamedTuple):
    """A level's factors."""

    inverse: Float[Array, "width width fronts tile"]  # L⁻¹
    coupling: Float[Array, "width height fronts tile"]  # K


def _is_common(border: np.ndarray) -> bool:
    """Whether all fronts have one border, as bounds have beside a few long rows."""
    return bool((border == border[:, :1]).all())


def _times(M: Float[Array, "i j fronts tile"], x: Float[Array, "j fronts *sides tile"]) -> Array:
    return total(stacked_like(M, x[0]), x[None], axis=1)


@dataclass(frozen=True, eq=False)
class Multifrontal:
    """The symbolic factorisation: all that depends only on the pattern."""

    steps: list[_Step]
    # The rows in the order of their elimination, the root's last, with −1 where a front is padded.
    slots: Int[np.ndarray, " slots"]
    root: Int[np.ndarray, "rows rows"]  # the root's cells
    is_diagonal: np.ndarray  # which of the first cells

    @classmethod
    def analyse(
        cls, keys: np.ndarray, m: int, levels: Sequence[Level], root: Int[np.ndarray, " rows"]
    ) -> "Multifrontal":
        """`keys` are the `cell_keys` of the matrix, which has `m` rows."""
        slots = np.concatenate([*(level.pivots.ravel() for level in levels), root])
        slot_of = np.full(m + 1, -1)
        slot_of[slots[slots >= 0]] = np.flatnonzero(slots >= 0)
        steps, done, is_diagonal = [], 0, keys // m == keys % m
        for level in levels:
            pivots, border = level
            own, coupling = (lookup(keys, cell_keys(pivots[:, None], x, m)) for x in level)
            filled = clique_keys(border[:, :1] if _is_common(border) else border, m)
            stays = ~np.isin(keys // m, level.rows) & ~np.isin(keys % m, level.rows)
            earlier, keys = keys, np.union1d(keys[stays], filled[filled >= 0])
            keys = by_frequency(keys, filled[filled >= 0])
            updates = Places.of_targets(lookup(keys, filled), len(keys))
            done = done + pivots.size
            later = np.maximum(slot_of[border] - done, -1)
            spread = Places.of_targets(later, len(slots) - done)
            steps.append(
                _Step(pivots, own, coupling, lookup(earlier, keys), updates, later, spread)
            )
        return cls(steps, slots, lookup(keys, cell_keys(root[:, None], root, m)), is_diagonal)

    @property
    def rounding(self) -> float:
        """What Cholesky's method may change a diagonal entry by, as a share of that entry."""
        sizes = (len(step.pivots) + len(step.border) for step in self.steps)
        return EPS * max([len(self.root), *sizes])

    def factor(
        self, kernels: Kernels, cells: Cells, diagonal: Float[Array, "m tile"]
    ) -> tuple[list[Front], Cells]:
        """The levels' factors, with `diagonal` added to their pivots, and the root's cells.

        The diagonal also grows by its `rounding`, so that a singular matrix still has a factor.
        """
        fronts = []
        cells = materialise(cells * (1 + self.rounding * self.is_diagonal[:, None]))
        for step in self.steps:
            added = take_or_zero(diagonal, step.pivots) + (step.pivots < 0)[..., None]
            own = take_or_zero(cells, step.own) + np.eye(len(added))[..., None, None] * added
            inverse = materialise(kernels.inverse_cholesky(materialise(own)))
            K = kernels.matmul(inverse, materialise(take_or_zero(cells, step.coupling)))
            fronts.append(Front(inverse, K))
            if _is_common(step.border):
                # One long product then sums over the fronts too.
                columns = K.swapaxes(1, 2).reshape(-1, len(step.border), K.shape[-1])
                products = materialise(kernels.gram(materialise(columns)))
            else:
                products = kernels.matmul(adjoint(K), K)
            update = scatter_add(step.updates, products.reshape(-1, cells.shape[-1]))
            cells = materialise(take_or_zero(cells, step.carried) - update)
        return fronts, cells

    def pivots(self, fronts: Sequence[Front]) -> list[Float[Array, "slots tile"]]:
        """The squares of L's diagonal, for each level."""
        diagonals = (xp.moveaxis(xp.diagonal(front.inverse), -1, 0) for front in fronts)
        return [1 / x.reshape(-1, x.shape[-1]) ** 2 for x in diagonals]

    def solve(self, fronts: Sequence[Front], r: Array, at_root: Callable[[Array], Array]) -> Array:
        """Substitution, for a right side and a result that are in the order of `slots`."""
        rest, halves = r.shape[1:], []
        for step, (inverse, K) in zip(self.steps, fronts, strict=True):
            head = r[: step.pivots.size].reshape(*step.pivots.shape, *rest)
            halves.append(materialise(_times(inverse, head)))
            pushed = materialise(_times(adjoint(K), halves[-1])).reshape(-1, *rest)
            r = materialise(r[step.pivots.size :] - scatter_add(step.spread, pushed))
        x = at_root(r)
        for step, (inverse, K), half in zip(
            self.steps[::-1], fronts[::-1], halves[::-1], strict=True
        ):
            half = materialise(half - _times(K, materialise(take_or_zero(x, step.border))))
            head = materialise(_times(adjoint(inverse), half))
            x = materialise(xp.concatenate([head.reshape(-1, *rest), x]))
        return x
