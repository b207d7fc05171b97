"""An order in which to eliminate the rows of a sparse symmetric matrix, found before tracing.

A *front* is a few rows that are eliminated together, and their *border*: the other rows that they
meet. A *level* is a set of fronts that have no pivot in each other's border, so that batched
kernels can take them side by side. Each level takes as many small fronts as it can, which is the
multiple minimum degree ordering (Liu, 1985). On a chain that is every other link, so n links need
about log₂ n levels.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Int

# A SciPy sparse array of booleans.
Nonzeros = Any

# A level's fronts are padded to one size, so several limits on that size are tried: these
# quantiles of the rows' degrees, and these multiples of their median.
_QUANTILES, _MULTIPLES = (0.1, 0.5, 0.9), (1.4, 2, 3)


class Level(NamedTuple):
    """A column for each front, padded with −1."""

    pivots: Int[np.ndarray, "width fronts"]
    border: Int[np.ndarray, "height fronts"]

    @property
    def rows(self) -> Int[np.ndarray, " count"]:
        """Those that it eliminates."""
        return self.pivots[self.pivots >= 0]


def _padded(columns: list[list[int]]) -> np.ndarray:
    table = np.full((max(1, *map(len, columns)), len(columns)), -1)
    for number, column in enumerate(columns):
        table[: len(column), number] = column
    return table


def _level(neighbours: dict[int, set[int]], size: int, width: int) -> Level:
    """Fronts of at most `size` rows and `width` pivots. `neighbours` is in order of degree."""
    taken, pivots, borders = set(), [], []
    for first, met in neighbours.items():
        if len(met) > size:
            break
        if first in taken:
            continue
        own, front = [first], set(met)
        others = [row for row in met - taken - {first} if 0 < len(neighbours.get(row, ())) <= size]
        # Rows that add nothing to the front join it first.
        for row in sorted(others, key=lambda row: (len(neighbours[row] - met), row)):
            if len(own) < width and len(grown := front | neighbours[row]) <= size:
                own, front = [*own, row], grown
        taken.update(front)
        pivots.append(own)
        borders.append(sorted(front.difference(own)))
    return Level(_padded(pivots), _padded(borders))


def _candidates(graph: Nonzeros, rows: np.ndarray) -> Iterator[Level]:
    """Levels whose pivots are among `rows`."""
    degrees = np.diff(graph.indptr)[rows]
    sizes = np.r_[np.quantile(degrees, _QUANTILES), np.median(degrees) * np.array(_MULTIPLES)]
    sizes = np.unique(sizes.astype(int))
    order = np.argsort(degrees, kind="stable")
    neighbours = {
        int(row): set(graph.indices[graph.indptr[row] : graph.indptr[row + 1]].tolist())
        for row in rows[order[degrees[order] <= sizes.max()]]
    }
    for size in sizes:
        yield (level := _level(neighbours, size, size))
        # One wide front, as at the end of a chain, would have all the others padded.
        usual = int(np.median((level.pivots >= 0).sum(0)))
        if usual < len(level.pivots):
            yield _level(neighbours, size, usual)


def incidence(table: Int[np.ndarray, "members sets"], count: int) -> Nonzeros:
    """Which of `count` rows each column of a padded table holds, as `[sets, count]`."""
    member, owner = np.nonzero(table >= 0)
    entries = np.ones(len(owner), bool), (owner, table[member, owner])
    return scipy.sparse.csr_array(entries, (table.shape[1], count))


def selection(kept: Bool[np.ndarray, " count"]) -> Nonzeros:
    """The diagonal matrix that keeps these rows or columns."""
    return incidence(np.where(kept, np.arange(len(kept)), -1)[None], len(kept))


def levels(
    graph: Nonzeros, allowed: Bool[np.ndarray, " m"], cost: Callable[[Level], float]
) -> Iterator[Level]:
    """Levels that eliminate the `allowed` rows, each at the least `cost` for a row.

    `graph` is the matrix's pattern. The caller stops once the rest is cheaper as a dense matrix.
    """
    m, left = len(allowed), np.ones(len(allowed), bool)
    graph = (graph + selection(left)).tocsr()
    while (left & allowed).any():
        options = _candidates(graph, np.flatnonzero(left & allowed))
        yield (level := min(options, key=lambda level: cost(level) / len(level.rows)))
        left[level.rows] = False
        borders, kept = incidence(level.border, m), selection(left)
        graph = (kept @ graph @ kept + borders.T @ borders).tocsr()
