"""The rows of a model that count as zero, and those that are enforced though they may be noise.

A row counts as zero if the given numbers cancel in it, or if it is below float64's rounding of its
constraint. Every other row goes to the solver. One that is as small as float32's rounding cannot be
told from a row in small units, so it is only marked as doubtful, for the check.

Only the constraints that the user wrote are looked at. In CVXPY's own rows a new variable has the
coefficient 1, whatever the units of the rest.
"""

from typing import NamedTuple

import numpy as np

from ..._common import EPS, SINGLE_EPS, AnyArray
from ..._cones import PSD, Hermitian
from ..._linalg import xp
from ..._presolve import SMALLEST_SHARE, independent_rows, is_tiny, noise_share
from ..._settings import FAR
from ..._sparse import (
    Largest,
    Map,
    Values,
    diagonal,
    fixed,
    join,
    occupied,
    row_maxima,
    row_sizes,
    selection,
    sparse,
)
from .._conic.blocks import dimension
from .._conic.program import Constraints, Instance, ModelPoint, Noise, Program, Reduction
from .descent import descent
from .equalities import Equalities

_DOUBLE = float(noise_share(False))
# An ordinary number is no noise, however large another is. This is halfway to float64's rounding.
_LARGEST = EPS**0.5
# Noise is parted from what is meant by a gap, which reaches up to this share. Sizes that fall step
# by step, as powers of a small number do, leave no gap and are meant.
_GAP = _DOUBLE ** (2 / 3)
# Float32's numbers cancel if they leave this share of the largest: a product or two has rounded
# each, and more would swallow differences that the numbers do resolve.
_CANCELLED = 4 * SINGLE_EPS


def _is_rounding(size: AnyArray, whole: AnyArray) -> AnyArray:
    return (size <= _DOUBLE * whole) & (size <= _LARGEST)


def _term_sizes(program: Program, weights: np.ndarray) -> tuple[Map, Largest]:
    """The map from the values' sizes to the terms' sizes, and from those to the rows'.

    A row of a matrix has one term for all, or a batch of matrix products would need more memory
    here than in the solver. It is within the root of their count of the largest.
    """
    G, zeros, cones = program.constraints
    is_matrix = np.array([isinstance(cone, PSD | Hermitian) for cone in cones], bool)
    pooled = np.r_[np.zeros(zeros, bool), is_matrix.repeat([dimension(cone) for cone in cones])]
    keys = np.where(pooled[G.row], -1 - G.row, np.arange(len(G.row)))
    _, first, term, counts = np.unique(keys, True, True, True)
    sizes = row_maxima(G.terms @ diagonal(weights)) / np.sqrt(counts[term])
    terms = sparse((sizes, (term, G.parameter)), (len(first), G.parameters))
    return Map(terms), Largest(G.row[first], G.rows)


class _Findings(NamedTuple):
    """What `_Rows` says of each row."""

    no_coefficients: AnyArray  # it reads no constant, so problems that share a matrix still do
    no_constant: AnyArray
    doubtful: AnyArray
    terms: AnyArray  # the size of the largest, as the row was written
    constant: AnyArray  # in the same units, were the variables of size 1


class _Rows:
    """Measures the `candidates` among a program's rows against their constraints.

    Row i of `reduced` is what is left of the program's row `row[i]`. A variable that was solved for
    may be in far smaller units than those that are left, and its terms count by its `weights`.
    """

    def __init__(
        self,
        program: Program,
        reduced: Constraints,
        row: np.ndarray,
        candidates: np.ndarray,
        weights: np.ndarray,
    ) -> None:
        self._program, self._reduced, self._row = program, reduced, row
        sources, count = program.sources, len(program.sources.names)
        self._candidates, self._owner = candidates, sources.row[row]
        self._by_constraint = Largest(sources.row, count + 1)
        self._by_candidates = Largest(np.where(candidates, self._owner, -1), count + 1)
        self._cancelled = np.r_[sources.cancelled, 0]
        self._terms, self._by_written = _term_sizes(program, weights)
        self._entries, rows = reduced.G.after(diagonal(candidates)).entries()
        self._by_row, self._sums = Largest(rows, len(row)), Map(selection(rows, len(row)).T)
        self._has_constant = occupied(program.h.matrix)[row]
        self._has_sums = self._sums(1.0 * (np.diff(self._entries.matrix.indptr) > 1)) > 0

    def scales(self, sizes: Values, h: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
        """For each row as written: its terms, and its constraint's coefficients and constants."""
        terms = self._by_written(self._terms.at(sizes))
        owner = self._program.sources.row
        whole = xp.maximum(self._by_constraint(terms), self._cancelled)[..., owner]
        is_near = (abs(h) <= FAR**2 * whole) | (whole == 0)
        return terms, whole, self._by_constraint(xp.where(is_near, abs(h), 0))[..., owner]

    def __call__(self, instance: Instance, reach: AnyArray = 1) -> _Findings:
        """`reach` is the size of the variables that were solved for, or 1 if that is more."""
        values, written, h = fixed((instance.values, instance.written, abs(instance.h)))
        sizes, single = [abs(value) for value in values], instance.single
        terms, whole, constants = (x[..., self._row] for x in self.scales(sizes, written))
        entries = abs(self._entries.at(values))
        left = self._by_row(entries)
        scale = xp.maximum(whole * reach, constants)

        in_gap = (left > _DOUBLE * whole) & (left < _GAP * whole)
        is_graded = self._by_candidates(1.0 * in_gap)[..., self._owner] > 0
        in_own_units = self._has_constant & (left > 0) & (terms <= SMALLEST_SHARE * whole)
        zero = _is_rounding(left, whole) & ~is_graded & ~in_own_units
        # x ≥ 3 is a bound in any units.
        has_one_entry = (self._sums(entries) == left) & (left > 0)
        is_limit = self._reduced.is_bound & has_one_entry & (h > 0)
        no_constant = _is_rounding(h, scale) & ~is_limit
        if (cancelling := self._has_sums & self._program.in_single(single)[self._row]).any():
            rounding = _CANCELLED * self._by_row(self._entries.magnitude.at(sizes))
            cancels = cancelling & (left <= rounding)
            constant_cancels = cancels & (h <= _CANCELLED * scale)
            zero, no_constant = zero | cancels, no_constant | constant_cancels

        may_be_single = self._program.may_be_single(single)[self._row]
        share = noise_share(may_be_single)
        as_small = may_be_single & is_tiny(left, whole, share) & is_tiny(h, scale, share)
        # Nothing gives a scale to a constraint that is tiny throughout and has no constant.
        has_no_scale = (whole <= share) & (constants == 0)
        doubtful = (as_small | has_no_scale) & (left > 0) & ~zero & self._candidates
        constant = fixed(instance.h) * whole / xp.where(scale > 0, scale, 1)
        return _Findings(zero & self._candidates, no_constant, doubtful, terms, constant)


def _own_rows(program: Program) -> np.ndarray:
    return (program.sources.row >= 0) & ~program.constraints.is_square


def constant_noise(program: Program) -> Noise:
    """That in the rows with constant coefficients, which must go before equalities are solved."""
    constraints, G, h = program.constraints, program.constraints.G, program.constant_h
    candidates = _own_rows(program) & ~G.varying & occupied(G.constant)
    rows = _Rows(program, constraints, np.arange(G.rows), candidates, np.ones(G.columns))
    values, single = [np.ones(1), np.zeros(G.parameters - 1)], np.zeros(G.parameters, bool)
    found = rows(Instance(values, np.zeros(0), h, np.zeros(0), h, single))
    dropped = found.no_coefficients & found.no_constant
    # A model that has no optimum without these rows loses none if they are enforced.
    are_needed = dropped.any() and descent(without(program, dropped)).any()
    return Noise(dropped & (not are_needed), found.doubtful)


def without(program: Program, rows: np.ndarray) -> Program:
    """With no constant coefficient in these rows."""
    G = program.constraints.G
    if not rows.any():
        return program
    left = G.plus(-diagonal(rows) @ G.constant)
    return program._replace(constraints=program.constraints._replace(G=left))


class Erasure(Reduction):
    """The noise that shows only in a problem's own values, or once `equalities` are solved.

    A constant that is erased keeps its derivative. A row that is erased says 0 = 0, so it has no
    multiplier, and nothing depends on its coefficients.
    """

    def __init__(self, program: Program, equalities: Equalities) -> None:
        G, h = program.constraints.G, program.h.matrix
        self._program, self._equalities = program, equalities
        self._given = reduced = equalities.reduced
        self._row = row = equalities.kept.matrix.indices
        # A constant that is plainly meant shows that its row is too.
        plain = (row_maxima(h[:, :1]) > noise_share(True)) & ~occupied(h[:, 1:])
        self._empty = ~occupied(reduced.G.pattern) & ~reduced.is_square
        left, before = row_maxima(reduced.G.constant), row_maxima(G.constant)[row]
        shrunk = reduced.is_bound & ~self._empty & _is_rounding(left, before)
        varying = reduced.G.varying & (reduced.is_equality | reduced.is_bound)
        self._droppable = (_own_rows(program) & ~plain)[row] & (varying | shrunk)
        scaled, self._scaled = reduced.G.with_factors(self._droppable & reduced.is_equality)
        self.reduced = reduced._replace(G=scaled)
        self.needed = bool(self._droppable.any() or self._empty.any())
        if self.needed:
            weights = np.minimum(row_sizes(equalities.basis.matrix), 1)
            self._rows = _Rows(program, reduced, row, self._droppable, weights)

    def _redundant(self, instance: Instance, found: _Findings) -> AnyArray:
        """The equalities that follow from others, up to float32's rounding of their terms.

        The solver finds such rows itself, unless terms cancel as in `K @ x == x`. It sees only what
        is left of those, beside which their rounding can look like a constraint.
        """
        values, G = fixed(instance.values), self._program.constraints.G
        cancelling = self._program.in_single(instance.single)
        cancelling = cancelling & G.cancelling([value.shape[-1] for value in values])
        rows = np.flatnonzero(self._droppable & self.reduced.is_equality & cancelling[self._row])
        if not len(rows):
            return np.zeros(len(self._row), bool)
        chosen, units = selection(rows, len(self._row)), found.terms[..., rows, None]
        both = join(self._given.G.after(chosen).dense(values), found.constant[..., rows, None])
        scaled = both / xp.where(units > 0, units, 1)
        return Map(chosen.T)(1.0 * ~independent_rows(scaled, _CANCELLED)) > 0

    def _empty_rows(self, instance: Instance) -> AnyArray:
        """The rows without variables whose constant is made of nothing but rounding."""
        values, written, h = fixed((instance.values, abs(instance.written), abs(instance.h)))
        sizes, equalities = [abs(value) for value in values], self._equalities
        terms, whole, constants = self._rows.scales(sizes, written)
        # A row that has coefficients of its own may be in units of its own.
        scale = xp.where(
            terms > 0, xp.minimum(constants, FAR * terms), xp.maximum(constants, whole)
        )
        tiny = xp.where(_own_rows(self._program) & _is_rounding(written, scale), written, 0)
        # Noise in an equality's constant reaches other rows through the variable that it gives.
        G = self._program.constraints.G.magnitude
        tiny = tiny + G.apply(sizes, equalities.offset.magnitude(tiny))
        # Twice, since the sum that gave h has rounding of its own.
        return self._empty & (h <= 2 * equalities.kept(tiny))

    def forward(self, instance: Instance) -> Instance:
        """Erase what counts as zero, and record that in `Instance.noise`."""
        h, reduced = instance.h, self.reduced
        erased = self._empty_rows(instance) if self._empty.any() else self._empty
        if self._droppable.any():
            origin = self._equalities.offset(fixed(instance.written))
            found = self._rows(instance, abs(origin).max(-1, keepdims=True, initial=1))
            redundant = self._redundant(instance, found) & ~found.no_coefficients
            trivial = found.no_coefficients & found.no_constant
            zeroed = found.no_coefficients & reduced.is_equality
            erased, stop = erased | trivial | redundant, reduced.zeros + reduced.bounds
            marks = (
                self._equalities.kept.T(1.0 * x) > 0 for x in (trivial | zeroed, found.doubtful)
            )
            inactive = instance.inactive | trivial[..., reduced.zeros : stop]
            values = self._scaled(instance.values, 1.0 * ~(zeroed | redundant))
            instance = instance._replace(values=values, inactive=inactive, noise=Noise(*marks))
        return instance._replace(h=h - xp.where(erased, fixed(h), 0))

    def back(self, instance: Instance, point: ModelPoint) -> ModelPoint:
        return point
