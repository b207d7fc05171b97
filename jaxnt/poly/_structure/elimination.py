"""Linear relations among monomials, solved for the highest ones."""

from collections.abc import Mapping, Sequence

import numpy as np
import scipy

from ..._settings import SUM_ROUNDING
from .monomials import Monomial

# A pivot is within this factor of its row's largest entry, so that entries stay small.
_PIVOT = 0.1


def _subtract(rows: np.ndarray, amount: np.ndarray, terms: np.ndarray) -> np.ndarray:
    difference = rows - amount
    return np.where(abs(difference) > SUM_ROUNDING * terms, difference, 0)


def eliminate(
    monomials: Sequence[Monomial], relations: Sequence[Mapping[Monomial, float]], dependent: float
) -> tuple[list[Monomial], "scipy.sparse.csr_array"]:
    """The monomials that stay free, and the matrix that gives all of them from those.

    The monomials are graded. A relation that the others meet to the share `dependent` is left
    out, which can only loosen a relaxation. The monomial 1 goes only if a relation is 1 = 0.
    """
    size, at = len(monomials), {monomial: i for i, monomial in enumerate(monomials)}
    solved, pivots = np.zeros((min(len(relations), size), size)), list[int]()
    for relation in relations:
        row = np.zeros(size)
        row[[at[monomial] for monomial in relation]] = list(relation.values())
        at_pivots = row[pivots]
        used = np.flatnonzero(at_pivots)
        weights = at_pivots[used]
        terms = abs(row) + abs(weights) @ abs(solved[used])
        row = _subtract(row, weights @ solved[used], terms)
        sizes = abs(row)
        if sizes.max() <= dependent * terms.max():
            continue
        if monomials[0] == () and sizes[1:].max(initial=0) > dependent * terms.max():
            sizes[0] = 0
        pivot = int(np.flatnonzero(sizes >= _PIVOT * sizes.max())[-1])
        row /= row[pivot]
        holding = np.flatnonzero(solved[: len(pivots), pivot])
        amount = solved[holding, pivot, None] * row
        solved[holding] = _subtract(solved[holding], amount, abs(amount))
        solved[len(pivots)] = row
        pivots.append(pivot)

    free = np.setdiff1d(np.arange(size), pivots)
    parts = [
        scipy.sparse.eye_array(len(free)),
        scipy.sparse.csr_array(-solved[: len(pivots), free]),
    ]
    matrix = scipy.sparse.csr_array(scipy.sparse.vstack(parts))[np.argsort([*free, *pivots])]
    return [monomials[int(i)] for i in free], matrix
