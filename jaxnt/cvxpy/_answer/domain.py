"""Moving variables into their bounds and their atoms' domains, where only an error left them out.

The move is no larger than the check forgives, comes before it, and has no derivative. Results
that are to be rounded to float32 are moved once more, after it.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._common import AnyArray
from ..._cones import PSD, Exponential, Hermitian, Power, SecondOrder
from ..._linalg import all_numpy, computing_on, while_loop, xp
from ..._settings import SUM_ROUNDING
from ..._sparse import CSR, Largest, Map, diagonal, fixed, occupied, selection, sparse
from .._conic.blocks import dimension
from .._conic.program import Constraints, Instance, ModelPoint, Program

# A variable is moved by at most this many tolerances, beside 1 plus its bound.
_TOLERANCES = 10
# A sum of several variables goes this many roundings inside, as users add them in any order.
_MARGIN = 4

_Limits = tuple[AnyArray, AnyArray]  # lower and upper


class _Round(NamedTuple):
    number: AnyArray | np.int32
    previous: AnyArray
    x: AnyArray


def _signed(constraints: Constraints) -> tuple[CSR, np.ndarray, np.ndarray]:
    """Combinations of rows that the cones keep nonnegative.

    Also which may be a logarithm's argument, and which are the diagonal of a matrix.
    """
    count, start = constraints.G.rows, constraints.zeros
    logarithms, roots, diagonals, heads = ([np.zeros(0, int)] for _ in range(4))
    for cone in constraints.cones:
        rows = np.arange(start, start := start + dimension(cone))
        if isinstance(cone, Exponential):
            logarithms += [rows[1::3], rows[2::3]]
        elif isinstance(cone, Power):
            roots += [rows[::3], rows[1::3]]
        elif isinstance(cone, PSD | Hermitian):
            diagonals.append(rows[np.flatnonzero(np.equal(*np.triu_indices(cone.size)))])
        elif isinstance(cone, SecondOrder) and cone.size > 1:
            heads.append(rows[:1])
    # CVXPY writes t² ≤ uv, from which it builds powers, as a cone that starts with u + v and u − v.
    heads, pattern = np.concatenate(heads), constraints.G.pattern
    heads = heads[occupied(pattern[heads].multiply(pattern[heads + 1]))]
    first, second = selection(heads, count), selection(heads + 1, count)
    parts = [selection(np.concatenate(rows), count) for rows in (logarithms, diagonals, roots)]
    parts += [first + second, first - second]
    kind = np.repeat(np.arange(len(parts)), [part.shape[0] for part in parts])
    return sparse(sp.vstack(parts)), kind == 0, kind == 1


class Domain:
    """The bounds that a program puts on single variables, and on the arguments of its atoms."""

    def __init__(self, program: Program) -> None:
        constraints, n = program.constraints, program.constraints.G.columns
        signed, strict, is_diagonal = _signed(constraints)
        bounds = selection(np.flatnonzero(constraints.is_bound), constraints.G.rows)
        rows = sparse(sp.vstack([bounds, signed]))
        padding = np.zeros(constraints.bounds, bool)
        G, strict = constraints.G.after(rows), np.r_[padding, strict]
        # Beside a power cone, CVXPY states the domain in inequalities of its own.
        has_powers = any(isinstance(cone, Power) for cone in constraints.cones)
        stated = (program.sources.row[constraints.is_bound] < 0) & has_powers
        is_atom, counts = np.r_[stated, ~is_diagonal], np.diff(G.pattern.indptr)
        inactive = sparse(sp.eye_array(G.rows, constraints.bounds))

        is_sum = (counts > 1) | G.varying
        alone = np.flatnonzero((counts == 1) & ~is_sum)
        own = G.constant[alone]
        self._h, self._inactive = Map(rows[alone]), Map(inactive[alone])
        self._slopes, self._strict = abs(own.data), strict[alone]
        # Each is a lower bound on x or on −x.
        self._bounded = Map(own.sign())
        self._lower, self._upper = (
            Largest(np.where(side, own.indices, -1), n, -np.inf)
            for side in (own.data > 0, own.data < 0)
        )

        # An atom's argument may be a new variable that inequalities hold below the user's.
        arguments = occupied(G.pattern[np.flatnonzero(is_atom)].T)
        is_inequality = np.arange(G.rows) < constraints.bounds
        is_link = is_inequality & (counts == 2) & (G.pattern @ arguments > 0)
        sums = np.flatnonzero(is_atom & is_sum | is_link)
        self._sums = G.after(selection(sums, G.rows))
        self._sums_h = Map(rows[sums])
        self._sums_inactive = Map(inactive[sums])
        self._sums_strict = strict[sums]
        self._entries, row = self._sums.entries()
        self._by_sum = Map(selection(row, len(sums)).T)

    def _limits(self, instance: Instance, x: AnyArray, tol: float, eps: float) -> _Limits:
        """Those of each variable that it is within the tolerance of."""
        size = abs(x).max(-1, keepdims=True, initial=0)
        limits = -self._h(instance.h) / self._slopes
        # A logarithm needs more than zero.
        limits = xp.where(self._strict, limits + eps * (abs(limits) + eps * size), limits)
        limits = xp.where(self._inactive(instance.inactive.astype(x.dtype)) > 0, -np.inf, limits)
        reach = _TOLERANCES * tol * (1 + abs(limits)) + SUM_ROUNDING * size
        limits = xp.where(limits - self._bounded(x) <= reach, limits, -np.inf)
        # Written so, neither is ever −0.
        return self._lower(limits) + 0, 0 - self._upper(limits)

    def _pushed(
        self, instance: Instance, start: AnyArray, limits: _Limits, tol: float, eps: float
    ) -> AnyArray:
        """`start`, moved so that each sum that is just outside its domain comes inside.

        That takes rounds, since a move for one sum can undo another's, or cross a bound. Along a
        chain such as x₀ ≤ x₁ ≤ …, the room spreads by a link in every round or two.
        """
        values, h, G = instance.values, self._sums_h(instance.h), self._sums
        sizes = [abs(value) for value in values]
        squares = self._by_sum(self._entries.at(values) ** 2)
        movable = (squares > 0) & (self._sums_inactive(instance.inactive.astype(start.dtype)) == 0)
        floor = xp.where(self._sums_strict, eps**2 * xp.sqrt(squares), 0)
        reach = _TOLERANCES * tol * (1 + abs(start).max(-1, keepdims=True))

        def is_moving(state: _Round) -> AnyArray:
            return (state.number <= 2 * G.rows) & (abs(state.x - state.previous) > 0).any()

        def push(state: _Round) -> _Round:
            x = state.x
            terms = G.magnitude.apply(sizes, abs(x)) + abs(h)
            margin = _MARGIN * eps * terms + floor * abs(x).max(-1, keepdims=True)
            short = margin - G.apply(values, x) - h
            wanted = movable & (short > 0) & (short <= _TOLERANCES * tol * (1 + terms))
            # Twice as far, since a bound may hold one of the variables.
            step = G.T.apply(values, xp.where(wanted, 2 * short, 0) / xp.where(wanted, squares, 1))
            near = (abs(x - start) <= reach).all(-1, keepdims=True)
            return _Round(state.number + 1, x, xp.where(near, xp.clip(x + step, *limits), x))

        with computing_on(start, *values):
            return while_loop(is_moving, push, _Round(np.int32(0), start + np.inf, start)).x

    def entered(self, instance: Instance, x: AnyArray, tol: float, eps: float) -> AnyArray:
        """With room for x to be rounded by the share `eps`."""
        if not self._h.nnz and not self._sums.rows:
            return x
        instance, start = fixed((instance, x))
        with np.errstate(over="ignore", invalid="ignore"):
            limits = self._limits(instance, start, tol, eps)
            moved = xp.clip(start, *limits)
            if self._sums.rows:
                moved = self._pushed(instance, moved, limits, tol, eps)
        # In this order the value is exactly `moved`.
        return moved if all_numpy(moved, x) else moved + (x - start)


class ActiveBounds:
    """Puts a variable on its own bound, if the solver has it there and rounding moved it off.

    A variable that was solved for, as x₀ = 10⁹ − x₁, has the rounding of the other terms.
    """

    def __init__(self, program: Program, solved: np.ndarray) -> None:
        G, zeros, _ = program.constraints
        simple = program.constraints.is_bound & program.constraints.is_simple
        rows = np.flatnonzero(simple & occupied(G.constant @ diagonal(solved)))
        scale = diagonal(1 / G.constant[rows].sum(1))
        self.variable = Map(scale @ G.constant[rows])
        self.h = Map(scale @ selection(rows, G.rows))
        self.slack = Map(self.h.matrix[:, zeros : program.constraints.conic.stop])

    def mend(self, h: AnyArray, point: ModelPoint) -> ModelPoint:
        if not self.variable.nnz:
            return point
        x = fixed(point.x)
        slack = self.slack(fixed(point.slack))
        miss = -self.h(fixed(h)) - self.variable(x)
        noise = SUM_ROUNDING * abs(x).max(-1, keepdims=True)
        near = (abs(slack) <= abs(miss)) & (abs(miss) <= noise)
        count = xp.maximum(self.variable.T(near.astype(x.dtype)), 1)
        return point._replace(x=point.x + self.variable.T(xp.where(near, miss, 0)) / count)
