"""Where a symmetric matrix with known zeros, such as a chain's Hessian, keeps its other entries."""

from collections.abc import Iterable

import numpy as np
import scipy


class Band:
    """A matrix is stored as `[n, width, batch]`, and row i has its entries at `columns[i]`.

    In the `order` of Cuthill and McKee, no entry is more than `reach` from the diagonal. If that
    band is `narrow`, a row holds only its part of it, with zeros past the matrix's edge.
    """

    def __init__(self, n: int, entries: Iterable[tuple[int, int]]) -> None:
        i, j = np.array([*entries, *((k, k) for k in range(n))], np.int32).T
        pattern = scipy.sparse.csr_array((np.ones(len(i)), (i, j)))
        self.order = scipy.sparse.csgraph.reverse_cuthill_mckee(pattern, symmetric_mode=True)
        self.place = np.argsort(self.order).astype(np.int32)  # of each row, in that order
        self.reach = int((self.place[i] - self.place[j]).max())
        self.narrow = 2 * self.reach + 1 < n
        if self.narrow:
            places = self.place[:, None] + np.arange(-self.reach, self.reach + 1)
            self.columns = self.order[np.clip(places, 0, n - 1)]
        else:
            self.columns = np.tile(np.arange(n, dtype=np.int32), (n, 1))
        self.size = self.columns.size
        on_diagonal = np.isin(np.arange(self.size), [self.cell(k, k) for k in range(n)])
        self.identity = on_diagonal.reshape(n, -1, 1).astype(float)

    def cell(self, i: int, j: int) -> int:
        """Where entry (i, j) is, once the first two axes are flattened."""
        column = self.place[j] - self.place[i] + self.reach if self.narrow else j
        return i * self.columns.shape[1] + column
