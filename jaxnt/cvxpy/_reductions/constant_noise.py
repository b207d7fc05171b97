"""Constant coefficients that are only rounding become zeros, before anything scales them up."""

import numpy as np

from .._algebra.sparse import Sparse, diagonal, largest, occupied, row_maxima, sparse
from .._cone_program import Instance, Point, Program
from .chain import Reduction
from .rounding import FAINTEST, FAR, among, in_gap, is_typed, noise_share


def _whole_rows(program: Program, G: Sparse, h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows that are noise beside the rest of their constraint, and those that may be."""
    sources, constraints = program.sources, program.constraints
    owner, count, sizes = sources.row + 1, len(sources.names) + 1, row_maxima(G)
    whole = np.maximum(largest(sizes, owner, count), np.r_[0, sources.cancelled])[owner]
    share = noise_share(sources.in_single)
    known = (owner > 0) & (sizes > 0) & ~constraints.G.varying
    graded = largest(in_gap(sizes, whole, share), owner, count)[owner] > 0
    faint = known & (sizes <= share * whole)

    typed = np.zeros(len(sizes), bool)
    alike = faint & (h != 0) & (abs(h) <= FAR * sizes)
    typed[faint] = is_typed(sizes[faint])
    typed[alike] |= is_typed(h[alike])
    homogeneous = ~occupied(program.h.matrix)
    noise = faint & ~graded & (homogeneous | ~(typed | (sizes < FAINTEST * whole)))

    # Nothing gives a scale to a constraint that is tiny throughout and has no constant.
    unscaled = largest(~homogeneous | constraints.G.varying, owner, count)[owner] == 0
    tiny = known & unscaled & (whole <= share) & ~noise
    near = known & homogeneous & (sizes <= np.maximum(share, FAR * noise_share(False)) * whole)
    linear = constraints.is_equality | constraints.is_bound
    return noise, tiny | (near & linear & (~noise | typed))


def _units(program: Program, G: Sparse, h: np.ndarray) -> np.ndarray:
    """A guess at each variable's size, from its own bounds or else its largest coefficient."""
    constraints, entries = program.constraints, G.tocoo()
    linear = constraints.is_equality | constraints.is_bound
    alone = (linear & (np.diff(G.indptr) == 1) & ~constraints.G.varying)[entries.row]
    sizes, n = abs(entries.data), G.shape[1]
    pull = np.maximum(row_maxima(program.c.matrix), np.sqrt(row_maxima(program.P.pattern)))
    weight = np.maximum(largest(sizes[~alone], entries.col[~alone], n), pull)
    bounding = alone & (h[entries.row] != 0)
    own = largest(sizes[bounding] / abs(h[entries.row[bounding]]), entries.col[bounding], n)
    weight = np.where(own > 0, own, weight)
    return 1 / np.where(weight > 0, weight, 1)


def _entries(program: Program, G: Sparse, h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The entries that are noise beside their row, and the rows that may have such.

    An entry is meant if it was typed, or if its variable's units make up for it. Zeroing one
    changes the answer by its share, so float32's wider share does not apply here.
    """
    entries, share, (rows, n) = G.tocoo(), noise_share(False), G.shape
    row, column, sizes = entries.row, entries.col, abs(entries.data)
    whole = row_maxima(G)[row]
    faint = (program.sources.row[row] >= 0) & (sizes <= share * whole)
    faint &= largest(in_gap(sizes, whole, share), row, rows)[row] == 0
    if not faint.any():
        return faint, np.zeros(rows, bool)
    faint[faint] = ~is_typed(sizes[faint])
    terms = sizes * _units(program, G, h)[column]
    noise = faint & (terms <= FAR * share * largest(terms, row, rows)[row])
    # A constant as small as the term shows that the row works at that scale.
    owner = program.sources.row + 1
    constant = largest(abs(h), owner, owner.max() + 1)[owner[row]]
    noise &= (constant == 0) | (terms <= np.sqrt(share) * constant)

    # A variable that has only such entries, and perhaps a sign, has no units to go by.
    telling = ~faint & ((np.diff(G.indptr) > 1) | (h != 0) | ~program.constraints.is_bound)[row]
    held = (
        (largest(telling, column, n) > 0) | occupied(program.c.matrix) | occupied(program.P.pattern)
    )
    loose = faint & ~(held | program.constraints.G.T.varying)[column]
    once = np.bincount(column[loose], minlength=n)[column] == 1
    return noise | (loose & once), largest(loose, row, rows) > 0


def slight_contradiction(program: Program, z: np.ndarray) -> np.ndarray:
    """The constraints in a certificate z that rests on constants as small as rounding."""
    sources, h = program.sources, program.h.at([np.ones(1)])
    h = np.where(z == 0, 0, h)
    terms = abs(z) * row_maxima(program.constraints.G.constant) * noise_share(sources.in_single)
    slight = (h * z < 0) & (-h @ z <= terms.sum())
    return among(sources, slight)


class ConstantNoise(Reduction):
    """Only the constraints that the user wrote are looked at: in CVXPY's own rows a new variable
    has the coefficient 1, whatever the units of the rest. `Erasure` sees to the constants."""

    def __init__(self, program: Program) -> None:
        G, sources = program.constraints.G, program.sources
        h = program.h.matrix[:, [0]].toarray().ravel()
        h = np.where(np.isfinite(h), h, 0)
        rows, doubted = _whole_rows(program, G.constant, h)
        left = sparse(diagonal(~rows) @ G.constant)
        entries, loose = _entries(program, left, h)
        self.reduced = program
        self.ambiguous = among(sources, doubted | loose)
        if rows.any() or entries.any():
            left.data[entries] = 0
            G = G.plus(sparse(left) - G.constant)
            self.reduced = program._replace(constraints=program.constraints._replace(G=G))

    def back(self, instance: Instance, point: Point) -> Point:
        return point
