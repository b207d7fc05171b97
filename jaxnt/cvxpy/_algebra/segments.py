"""The largest of each set of entries, for batches of NumPy or JAX arrays."""

import numpy as np

from ..._core import AnyArray
from .maps import join

# Entries compared in one pass. Shorter sets are padded to this, so it bounds the memory wasted.
_WIDTH = 8


class Largest:
    """Entry i is in set `owner[i]`, of `count`, or in none if that is −1. It uses only gathers."""

    def __init__(self, owner: np.ndarray, count: int, empty: float = 0) -> None:
        self._empty, self._tables = empty, []
        places = np.argsort(owner, kind="stable")
        places = places[owner[places] >= 0]
        owner = owner[places]
        while (rank := np.arange(len(owner)) - np.searchsorted(owner, owner)).any():
            starts = rank % _WIDTH == 0
            table = np.tile(places[starts], (min(_WIDTH, int(rank.max()) + 1), 1))
            table[rank % _WIDTH, np.cumsum(starts) - 1] = places
            self._tables.append(table)
            owner, places = owner[starts], np.arange(starts.sum())
        self._last = np.full(count, -1)
        self._last[owner] = places

    def __call__(self, x: AnyArray) -> AnyArray:
        for table in self._tables:
            x = x[..., table].max(-2)
        return join(x, np.full(1, self._empty, x.dtype))[..., self._last]
