"""A model's rounding noise, left out as a hint about how to solve it. The rule is in
`jaxnt/_presolve/noise.py`.

Three things are left out: a row that is tiny beside the rest of its constraint, a constant that is
tiny in the same way and only tightens its row, and a variable's coefficients if all are tiny and
it costs nothing. The answer is then checked on the model as written. If it fails there, the model
is solved again with nothing left out.

Only the constraints that the user wrote are looked at. In CVXPY's own rows a new variable has the
coefficient 1, whatever the units of the rest.
"""

import numpy as np

from ..._common import AnyArray
from ..._cones import PSD, Hermitian
from ..._linalg import backend
from ..._presolve import (
    LARGEST,
    SMALLEST_SHARE,
    independent_rows,
    is_tiny,
    noise_share,
    warn_of_tiny,
)
from ..._settings import FAR
from ..._sparse import (
    Largest,
    Map,
    Values,
    diagonal,
    fixed,
    largest,
    occupied,
    row_maxima,
    row_sizes,
    selection,
    sparse,
)
from .._conic.blocks import dimension
from .._conic.pencil import Pencil
from .._conic.program import (
    Constraints,
    Instance,
    ModelPoint,
    Noise,
    Program,
    Reduction,
    Sources,
    describe,
)
from .equalities import Equalities

# Noise is parted from what is meant by a gap, which reaches up to this power of its share. Sizes
# that fall step by step, as powers of a small number do, leave no gap and are meant.
_GAP = 2 / 3
# A number of so few decimal digits was typed. Rounding makes one about once in 10⁷ times.
_TYPED_DIGITS = 7


def is_typed(values: np.ndarray) -> np.ndarray:
    return np.array([value == float(f"{value:.{_TYPED_DIGITS}g}") for value in values], bool)


def _in_gap(size: AnyArray, whole: AnyArray, share: AnyArray) -> AnyArray:
    return (size > share * whole) & (size < share**_GAP * whole)


def among(sources: Sources, rows: np.ndarray) -> np.ndarray:
    """Which constraints have one of the marked rows, and last whether CVXPY's own do."""
    return np.isin(np.r_[: len(sources.names), -1], sources.row[rows])


def warn_of_rounding(sources: Sources, ambiguous: np.ndarray) -> None:
    """`ambiguous` is as `among` gives it."""
    if not ambiguous.any():
        return
    first = int(ambiguous.argmax())
    name = f"constraint {describe(sources.names[first])}" if first < len(sources.names) else "model"
    warn_of_tiny(f"The {name}", int(ambiguous.sum()))


def slight_contradiction(program: Program, z: np.ndarray) -> np.ndarray:
    """The constraints in a certificate z that rests on constants as small as rounding."""
    sources, h = program.sources, np.where(z == 0, 0, program.constant_h)
    terms = abs(z) * row_maxima(program.constraints.G.constant) * noise_share(sources.in_single)
    return among(sources, (h * z < 0) & (-h @ z <= terms.sum()))


class TinyRows:
    """The rows with constant coefficients that are tiny on both sides."""

    def __init__(self, program: Program) -> None:
        sources = program.sources
        G = program.constraints.G
        h = abs(program.constant_h)
        owner = sources.row + 1
        count = len(sources.names) + 1
        sizes = row_maxima(G.constant)
        whole = np.maximum(largest(sizes, owner, count), np.r_[0, sources.cancelled])[owner]
        constants = largest(np.where(h <= FAR**2 * whole, h, 0), owner, count)[owner]
        share = noise_share(sources.in_single)
        homogeneous = ~occupied(program.h.matrix)
        known = (owner > 0) & (sizes > 0) & ~G.varying & ~program.constraints.is_square
        graded = largest(_in_gap(sizes, whole, share), owner, count)[owner] > 0
        tiny = is_tiny(sizes, whole, share) & is_tiny(h, np.maximum(whole, constants), share)
        self.dropped = known & tiny & ~graded & (homogeneous | (sizes > SMALLEST_SHARE * whole))
        # Nothing gives a scale to a constraint that is tiny throughout and has no constant.
        unscaled = largest(~homogeneous | G.varying, owner, count)[owner] == 0
        self.suspect = among(sources, known & unscaled & (whole <= share) & ~self.dropped)


def typed_rows(program: Program) -> np.ndarray:
    """Where a tiny row decides the answer, a constant of few digits says that it is meant."""
    h = abs(program.constant_h)
    typed = (h > 0) & (h <= LARGEST)
    typed[typed] = is_typed(h[typed])
    return typed


def without(program: Program, rows: np.ndarray, columns: np.ndarray | None = None) -> Program:
    """With no constant coefficient in these rows, nor in these columns but for their own bounds."""
    G = program.constraints.G
    left_out = diagonal(rows) @ program.constraints.G.constant
    if columns is not None:
        others = diagonal(~rows & ~program.constraints.is_simple)
        left_out = left_out + others @ G.constant @ diagonal(columns)
    if not sparse(left_out).nnz:
        return program
    return program._replace(constraints=program.constraints._replace(G=G.plus(-left_out)))


def _matrix_rows(constraints: Constraints) -> np.ndarray:
    _, zeros, cones = constraints
    matrices = np.array([isinstance(cone, PSD | Hermitian) for cone in cones], bool)
    return np.r_[np.zeros(zeros, bool), matrices.repeat([dimension(cone) for cone in cones])]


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
    """The noise that shows only in a problem's own values, or once `equalities` are solved.

    A constant that is erased keeps its derivative. A row that is erased says 0 = 0, so it has no
    multiplier, and nothing depends on its coefficients.
    """

    def __init__(self, program: Program, equalities: Equalities) -> None:
        G, sources, h = program.constraints.G, program.sources, program.h.matrix
        self.reduced = reduced = equalities.reduced
        self._equalities, self._G = equalities, G.magnitude
        # CVXPY's own rows belong to a last constraint, in which nothing is noise.
        count = len(sources.names)
        own = (sources.row >= 0) & ~program.constraints.is_square
        self._own, self._owner = own, np.where(own, sources.row, count)
        self._by_constraint = Largest(np.where(own, sources.row, -1), count + 1)
        self._single, self._cancelled = np.r_[sources.single, False], np.r_[sources.cancelled, 0]
        self._reads = sparse(selection(self._owner, count + 1).T @ program.reads)

        # A variable that was solved for may be in far smaller units than those that are left.
        weights = np.minimum(row_sizes(equalities.basis.matrix), 1)
        self._terms, self._by_row = _term_sizes(G, weights, own, _matrix_rows(program.constraints))
        self._row = row = equalities.kept.matrix.indices
        self._empty = ~occupied(reduced.G.pattern)
        self._is_equality = reduced.is_equality
        self._conic = ~reduced.is_equality & ~reduced.is_square
        # A constant that is plainly meant shows that its row is too.
        plain = (row_maxima(h[:, :1]) > noise_share(True)) & ~occupied(h[:, 1:])
        left = row_maxima(reduced.G.constant)
        before = row_maxima(G.constant)[row]
        shrunk = reduced.is_bound & ~self._empty & is_tiny(left, before, noise_share(False))
        varying = reduced.G.varying & (reduced.is_equality | reduced.is_bound)
        self._droppable = (own & ~plain)[row] & (varying | shrunk)
        self._entries, rows = reduced.G.after(diagonal(self._droppable)).entries()
        self._by_droppable = Largest(rows, len(row))
        self._by_kept = Largest(np.where(self._droppable, sources.row[row], -1), count + 1)
        self._varies = largest(own & G.varying, self._owner, count + 1) > 0
        self._shrunk = np.where(shrunk, before, 0)
        self._tiny_columns = _TinyColumns(program)
        self._zeroes_equalities = bool((self._droppable & reduced.is_equality).any())

        one = [np.ones(1), np.zeros(G.parameters - 1)]
        none = np.zeros(G.parameters, bool)
        self.needed = bool(
            self._droppable.any()
            or self._tiny_columns.possible
            or (own & (occupied(h[:, 1:]) | G.varying)).any()
            or self._scales(one, program.h.at(one), none)[3].any()
        )

    def _scales(self, sizes: Values, h: AnyArray, single: np.ndarray) -> tuple[AnyArray, ...]:
        """What noise is measured against, and the constants that are noise.

        First, for each constraint: the share of its numbers that noise can be, the size of its
        coefficients, and the size of its constants. Then, for each row: its constant if that is
        noise, and its largest term.
        """
        xp, owner, h = backend(h, *sizes), self._owner, abs(h)
        share = noise_share(self._single | (self._reads @ single > 0))
        rows = self._by_row(self._terms.at(sizes))
        whole = xp.maximum(self._by_constraint(rows), self._cancelled)
        near = (h <= FAR**2 * whole[..., owner]) | (whole[..., owner] == 0)
        constants = self._by_constraint(xp.where(near, h, 0))
        # A row that has coefficients of its own may be in units of its own.
        scale = xp.where(
            rows > 0,
            xp.minimum(constants[..., owner], FAR * rows),
            xp.maximum(constants, whole)[..., owner],
        )
        tiny_constants = xp.where(self._own & is_tiny(h, scale, share[owner]), h, 0)
        return share, whole, constants, tiny_constants, rows

    def _zero_rows(
        self, sizes: AnyArray, terms: AnyArray, share: AnyArray, whole: AnyArray
    ) -> AnyArray:
        """The rows whose coefficients are noise.

        This reads no constant, so that problems which share a matrix still do.
        """
        owner, terms = self._owner[self._row], terms[..., self._row]
        share = share[owner]
        whole = backend(whole).maximum(whole[..., owner], self._shrunk)
        graded = self._by_kept(1.0 * _in_gap(sizes, whole, share))[..., owner] > 0
        # Terms that cancel exactly here may leave noise in the matrix, which XLA sums otherwise.
        rounded = (sizes > SMALLEST_SHARE * whole) | (terms > SMALLEST_SHARE * whole)
        return self._droppable & ~graded & is_tiny(sizes, whole, share) & rounded

    def _redundant(self, values: Values, terms: AnyArray, single: np.ndarray) -> AnyArray | None:
        """The equalities that follow from others, up to float32's rounding of their terms.

        The solver finds such rows itself, unless terms cancel as in `K @ x == x`. It sees only what
        is left of those, beside which their rounding can look like a constraint.
        """
        in_single = (self._reads @ single > 0)[self._owner[self._row]]
        candidates = self._droppable & self._is_equality & in_single
        if not candidates.any():
            return None
        cancelling = candidates & self._G.cancelling([x.shape[-1] for x in values])[self._row]
        if not cancelling.any():
            return None
        rows, xp = np.flatnonzero(cancelling), backend(terms, *values)
        chosen = selection(rows, len(self._row))
        units = terms[..., self._row[rows], None]
        scaled = self.reduced.G.after(chosen).dense(values) / xp.where(units > 0, units, 1)
        independent = independent_rows(scaled, float(noise_share(True)))
        return Map(chosen.T)(1.0 * ~independent) > 0

    def forward(self, instance: Instance) -> Instance:
        """Erase tiny constants, drop tiny rows, and record both in `Instance.noise`."""
        values, h, inactive = fixed(instance.values), instance.h, instance.inactive
        sizes = [abs(x) for x in values]
        equalities = self._equalities
        reduced = self.reduced
        written = fixed(instance.written)
        share, whole, constants, tiny_constants, rows = self._scales(
            sizes, written, instance.single
        )
        xp, owner = backend(h, tiny_constants), self._owner[self._row]

        # Constants. Noise in an equality's reaches other rows through the variable that it gives.
        passed_on = xp.zeros_like(tiny_constants)
        if equalities.offset.nnz:
            passed_on = self._G.apply(sizes, equalities.offset.magnitude(tiny_constants))
        # Twice, since the sum that gave h has rounding of its own.
        negligible = abs(h) <= 2 * equalities.kept(tiny_constants + passed_on)
        erased = negligible & ((self._conic & (h < 0)) | (self._is_equality & self._empty))
        # A row that has variables left could have met its own constant, so that is not excused.
        excused = 2 * equalities.kept(passed_on) + xp.where(self._empty, abs(fixed(h)), 0)
        excused = xp.where(erased, excused, 0)
        changed = erased & (h != 0)
        dropped = np.zeros(len(self._row), bool)
        zeroed = None
        suspect = self._varies
        if suspect.any():
            suspect = suspect & (whole > 0) & (whole <= share) & (constants == 0)
        if self._tiny_columns.possible:
            suspect = suspect | self._tiny_columns(values, instance.single)

        # Rows whose coefficients are noise. With no constant they say 0 = 0.
        if self._droppable.any():
            left = self._by_droppable(abs(self._entries.at(values)))
            zero_rows = self._zero_rows(left, rows, share, whole)
            scale = xp.maximum(xp.maximum(whole, constants)[..., owner], self._shrunk)
            trivial = zero_rows & (negligible | is_tiny(abs(h), scale, share[owner]))
            contradicted = zero_rows & ~trivial & (left > 0) & self._is_equality
            erased, dropped = erased | trivial, trivial | contradicted
            # Even as written, the solver may take such a row for 0 = h.
            suspect = suspect | (self._by_kept(1.0 * contradicted) > 0)
            inactive = inactive | trivial[..., reduced.zeros : reduced.zeros + reduced.bounds]
            if (redundant := self._redundant(values, rows, instance.single)) is not None:
                erased, changed = erased | redundant & ~zero_rows, changed | redundant
                zero_rows = zero_rows | redundant
            zeroed = zero_rows[..., : reduced.zeros] if self._zeroes_equalities else None
        excused, dropped_rows = (equalities.kept.T(1.0 * x) for x in (excused, dropped))
        noise = Noise(zeroed, excused, dropped_rows > 0, (changed | dropped).any(-1), suspect)
        return instance._replace(
            h=h - xp.where(erased, fixed(h), 0), inactive=inactive, noise=noise
        )

    def back(self, instance: Instance, point: ModelPoint) -> ModelPoint:
        return point


class _TinyColumns:
    """Finds variables that parameters' values make tiny everywhere. No units can follow those."""

    def __init__(self, program: Program) -> None:
        G, sources = program.constraints.G, program.sources
        steady = occupied((diagonal(~program.constraints.is_simple) @ G.constant).T)
        columns = np.flatnonzero(G.T.varying & ~steady & ~occupied(program.P.pattern))
        self.possible = bool(len(columns))
        if self.possible:
            self._c, self._picked = program.c, Map(selection(columns, G.columns))
            self._G = G.magnitude.after(diagonal(G.varying))
            self._columns = self._G.times(self._picked.T.matrix).T
            self._owners = Map(sparse(self._columns.pattern @ sources.by_constraint.T).T.sign())

    def __call__(self, values: Values, single: np.ndarray) -> AnyArray:
        """The constraints that have one, as `among` gives them."""
        sizes = [abs(value) for value in values]
        cost = abs(self._c.at(values))
        xp, share = backend(*values), float(noise_share(single.any()))
        lengths = self._G.measure(sizes, xp.ones(self._G.columns))
        # A row that is noise as a whole says nothing of its variables.
        plain = lengths > share * lengths.max(-1, keepdims=True)
        weight = self._columns.measure(sizes, xp.where(plain, 1 / xp.where(plain, lengths, 1), 0))
        cheap = self._picked(cost) <= share * cost.max(-1, keepdims=True, initial=1)
        return self._owners(1.0 * ((weight > 0) & (weight <= share) & cheap)) > 0
