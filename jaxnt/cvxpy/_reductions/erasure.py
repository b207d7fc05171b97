"""Rounding that shows only in a problem's own values: in constants, and in rows with parameters.

Each change loosens a constraint and keeps the derivatives in its constant. A row that is erased
says 0 = 0, so it has no multiplier, and nothing depends on its coefficients.
"""

import numpy as np

from ..._core import AnyArray, backend
from .._algebra.maps import Map, Values, fixed
from .._algebra.pencil import Pencil
from .._algebra.segments import Largest
from .._algebra.sparse import diagonal, largest, occupied, row_maxima, row_sizes, selection, sparse
from .._cone_program import Instance, Noise, Point, Program
from .chain import Reduction
from .equalities import Equalities
from .rounding import FAINTEST, FAR, in_gap, matrix_rows, noise_share
from .units import TinyColumns


def _term_sizes(
    G: Pencil, weights: np.ndarray, wanted: np.ndarray, pooled: np.ndarray
) -> tuple[Map, Largest]:
    """The map from the values' sizes to the terms' sizes, and from those to the rows'.

    A row that is `pooled` has one term for all, or a batch of matrix products would need more
    memory here than in the solver. It is within the root of their count of the largest.
    """
    own = np.flatnonzero(wanted[G.row])
    row, sizes = G.row[own], row_maxima(G.terms[own] @ diagonal(weights))
    keys = np.where(pooled[row], -1 - row, np.arange(len(row)))
    _, first, term, counts = np.unique(keys, True, True, True)
    sizes = sizes / np.sqrt(counts[term])
    terms = sparse((sizes, (term, G.parameter[own])), (len(first), G.parameters))
    return Map(terms), Largest(row[first], G.rows)


class Erasure(Reduction):
    """It follows `equalities`, since solving those can leave a row nothing but its noise."""

    def __init__(self, program: Program, equalities: Equalities) -> None:
        G, sources, h = program.constraints.G, program.sources, program.h.matrix
        self.reduced = reduced = equalities.reduced
        self._equalities, self._G = equalities, G.magnitude
        # CVXPY's own rows belong to a last constraint, in which nothing is noise.
        count, own = len(sources.names), (sources.row >= 0) & ~program.constraints.is_square
        self._own, self._owner = own, np.where(own, sources.row, count)
        self._by_constraint = Largest(np.where(own, sources.row, -1), count + 1)
        self._single, self._cancelled = np.r_[sources.single, False], np.r_[sources.cancelled, 0]
        reads = abs(h) + sparse((np.ones(len(G.row)), (G.row, G.parameter)), h.shape)
        self._reads = sparse(selection(self._owner, count + 1).T @ reads)

        # A variable that was solved for may be in far smaller units than those that are left.
        weights = np.minimum(row_sizes(equalities.basis.matrix), 1)
        self._terms, self._by_row = _term_sizes(G, weights, own, matrix_rows(program.constraints))
        self._row = row = equalities.kept.matrix.indices
        self._empty, self._is_equality = ~occupied(reduced.G.pattern), reduced.is_equality
        self._conic = ~reduced.is_equality & ~reduced.is_square
        # A constant that is plainly meant shows that its row is too.
        plain = (row_maxima(h[:, :1]) > noise_share(True)) & ~occupied(h[:, 1:])
        self._gated = (
            (own & ~plain)[row] & reduced.G.varying & (reduced.is_equality | reduced.is_bound)
        )
        self._entries, rows = reduced.G.after(diagonal(self._gated)).entries()
        self._by_gated = Largest(rows, len(row))
        self._by_kept = Largest(np.where(self._gated, sources.row[row], -1), count + 1)
        self._varies = largest(own & G.varying, self._owner, count + 1) > 0
        self._tiny_columns = TinyColumns(program)
        self.voids = bool((self._gated & reduced.is_equality).any())

        one, none = [np.ones(1), np.zeros(G.parameters - 1)], np.zeros(G.parameters, bool)
        self.needed = bool(
            self._gated.any()
            or self._tiny_columns.possible
            or (own & (occupied(h[:, 1:]) | G.varying)).any()
            or self._doubts(one, program.h.at(one), none)[3].any()
        )

    def _doubts(self, sizes: Values, h: AnyArray, single: np.ndarray) -> tuple[AnyArray, ...]:
        """Each constraint's share of noise, its coefficients' size and its constants'.

        Last, for each row, its constant if that is noise, and its largest term.
        """
        xp, owner, h = backend(h, *sizes), self._owner, abs(h)
        share = noise_share(self._single | (self._reads @ single > 0)).astype(h.dtype)
        rows = self._by_row(self._terms.at(sizes))
        whole = xp.maximum(self._by_constraint(rows), self._cancelled.astype(h.dtype))
        near = (h <= FAR**2 * whole[..., owner]) | (whole[..., owner] == 0)
        constants = self._by_constraint(xp.where(near, h, 0))
        # A row that has coefficients of its own may be in units of its own.
        scale = xp.where(
            rows > 0,
            xp.minimum(constants[..., owner], FAR * rows),
            xp.maximum(constants, whole)[..., owner],
        )
        doubt = xp.where(self._own & (h <= share[owner] * scale), h, 0)
        return share, whole, constants, doubt, rows

    def _dead(self, sizes: AnyArray, terms: AnyArray, share: AnyArray, whole: AnyArray) -> AnyArray:
        """The rows with parameters whose coefficients are noise. It reads no constant, or problems
        that share a matrix would cease to."""
        owner, terms = self._owner[self._row], terms[..., self._row]
        share, whole = share[owner], whole[..., owner]
        graded = self._by_kept(in_gap(sizes, whole, share).astype(sizes.dtype))[..., owner] > 0
        # Terms that cancel exactly here may leave noise in the matrix, which XLA sums otherwise.
        rounded = (sizes > FAINTEST * whole) | (terms > FAINTEST * whole)
        return self._gated & ~graded & (sizes <= share * whole) & rounded

    def forward(self, instance: Instance) -> Instance:
        values, h, idle = fixed(instance.values), instance.h, instance.idle
        sizes, equalities, reduced = [abs(x) for x in values], self._equalities, self.reduced
        share, whole, constants, doubt, rows = self._doubts(
            sizes, fixed(instance.written), instance.single
        )
        xp, owner = backend(h, doubt), self._owner[self._row]
        if equalities.offset.nnz:
            doubt = doubt + self._G.apply(sizes, equalities.offset.magnitude(doubt))
        # Twice, since the sum that gave h has rounding of its own.
        excused, void = 2 * doubt, None
        negligible = abs(h) <= equalities.kept(excused)
        erased = negligible & ((self._conic & (h < 0)) | (self._is_equality & self._empty))
        ambiguous = self._varies
        if ambiguous.any():
            ambiguous = ambiguous & (whole > 0) & (whole <= share) & (constants == 0)
        if self._tiny_columns.possible:
            ambiguous = ambiguous | self._tiny_columns(values, instance.single)

        if self._gated.any():
            left = self._by_gated(abs(self._entries.at(values)))
            dead = self._dead(left, rows, share, whole)
            noise = (share * xp.maximum(whole, constants))[..., owner]
            silent = dead & (negligible | (abs(h) <= noise))
            erased = erased | silent
            idle = idle | silent[..., reduced.zeros : reduced.zeros + reduced.bounds]
            void = dead[..., : reduced.zeros] if self.voids else None
            excused = excused + equalities.kept.T(xp.where(silent, FAR * noise, 0))
            contradicted = (dead & ~silent & (left > 0) & self._is_equality).astype(h.dtype)
            ambiguous = ambiguous | (self._by_kept(contradicted) > 0)
        h = h - xp.where(erased, fixed(h), 0)
        return instance._replace(h=h, idle=idle, noise=Noise(void, excused, ambiguous))

    def back(self, instance: Instance, point: Point) -> Point:
        return point
