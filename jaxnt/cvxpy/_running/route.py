"""The reductions and the standard form by which a program is solved most cheaply, and its A."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._api import Layout
from ..._common import AnyArray, cached_property
from ..._cones import Free
from ..._kkt import LEAST_CONSTRAINTS, Pattern, Storage, Structure, Zeros
from ..._sparse import CSR, Map, TooLarge, join, row_maxima, selection
from .._conic.blocks import folding, split
from .._conic.budget import Budget
from .._conic.pencil import Pencil
from .._conic.program import Chain, Constraints, Instance, Program
from .._reductions.equalities import Equalities
from .._reductions.forms import Dual, Form, primal_form, smaller_form
from .._reductions.noise import Erasure
from .._reductions.squares import Compression, Epigraph
from .._reductions.units import Slopes

# A is stored without its zeros if no constraint fills more than this share of its entries.
_SPARSE_SHARE = 0.5


class ConstraintMatrix:
    """The A of a standard form, in each of the layouts that the solver can take."""

    def __init__(self, form: Form) -> None:
        self._form, self._A, self._cones = form, form.A, form.cones
        self._layout = Layout(form.cones)
        self.shared = not form.A.varying.any()

    def _dense(self, A: Pencil, instance: Instance, place: Callable[..., np.ndarray]) -> AnyArray:
        """With the instance's factors. `place` gives the column in which A has an entry."""
        dense, factors = A.dense(instance.values), instance.factors
        if factors is None or (isinstance(factors, np.ndarray) and (factors == 1).all()):
            return dense
        (row, column), count = self._A.pattern.nonzero(), factors.shape[-1]
        source = self._form.source(row, column)
        row, column, source = (x[source < count] for x in (row, column, source))
        sources = np.full((A.rows, A.columns), count)
        sources[row, place(row, column)] = source
        return dense * join(factors, np.ones(1))[..., sources]

    def blocks(self, instance: Instance) -> list[AnyArray]:
        return split(self._cones, self._dense(self._A, instance, lambda _, column: column))

    @cached_property
    def constant(self) -> list[np.ndarray]:
        """Its blocks when all parameters are zero."""
        return split(self._cones, self._A.constant.toarray())

    @cached_property
    def order(self) -> Map:
        """From the form's flat blocks to the solver's, in which equal ones lie side by side."""
        places = split(self._cones, np.arange(self._A.columns, dtype=float))
        return Map(selection(self._layout.flatten(places).astype(int), self._A.columns))

    @cached_property
    def _folded(self) -> CSR:
        # The solver reads only a matrix's symmetric part, so one triangle can hold it.
        return (self.order.matrix @ folding(self._cones)).T.tocsr()

    @cached_property
    def _ordered(self) -> Pencil:
        return self._A.times(self._folded)

    @cached_property
    def storage(self) -> Storage:
        A, groups = self._ordered, self._layout.groups()
        pattern = Pattern.of(groups, A.constant) if self.shared else Pattern.build(A.pattern)
        if not isinstance(pattern, Pattern) or pattern.width <= _SPARSE_SHARE * A.columns:
            return pattern
        return Zeros.of(groups, A.constant) if self.shared else Storage()

    @property
    def structure(self) -> Structure | None:
        """How the solver will use the zeros of `stored`."""
        return self.storage.structure(self._layout.groups())

    @cached_property
    def cost(self) -> float:
        """The solver's own estimate for an iteration."""
        return self.storage.cost(self._layout.groups(), self._A.rows, self.shared)

    def _column(self, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        """Where the solver stores an entry of the form's A."""
        column = self._folded.indices[column]
        return self.storage.columns(row, column) if isinstance(self.storage, Pattern) else column

    @cached_property
    def _stored(self) -> Pencil:
        A, storage = self._ordered, self.storage
        return A.moved(storage.columns, storage.width) if isinstance(storage, Pattern) else A

    @cached_property
    def stored_constant(self) -> np.ndarray:
        """`stored`, if it is shared."""
        return self._stored.constant.toarray()

    def stored(self, instance: Instance) -> AnyArray:
        """As the solver stores it, which spares a batch of them several copies."""
        return self._dense(self._stored, instance, self._column)


# A form with more rows makes the fallback dearer, so its iterations must be this much cheaper.
_LEAST_GAIN = 1.4


class _Reduced(NamedTuple):
    equalities: Equalities
    chain: Chain
    constraints: Constraints


class Route(NamedTuple):
    """Reductions, and the standard form that they lead to."""

    reduced: _Reduced
    form: Form
    A: ConstraintMatrix


def _reduce(
    program: Program, budget: Budget, conic: bool, eliminate: bool = True, fill: bool = True
) -> _Reduced:
    """The chain of reductions. A new one is added here.

    Without `eliminate` the equalities stay, and without `fill` the squares stay sparse.
    """
    equalities = Equalities(program, budget, eliminate)
    if equalities.is_unsafe:
        with contextlib.suppress(TooLarge):
            budget.spare().factorise(program.constraints.G.rows, program.constraints.G.columns)
            equalities = Equalities(program, budget, eliminate=False)
    erasure = Erasure(program, equalities)
    steps: list[Any] = [equalities, erasure] if erasure.needed else [equalities]
    written = equalities.kept(row_maxima(program.constraints.G.constant))
    if (slopes := Slopes(steps[-1].reduced, written)).needed:
        steps.append(slopes)
    steps.append(Compression(steps[-1].reduced, budget, fill))
    if conic and steps[-1].reduced.squares:
        steps.append(Epigraph(steps[-1].reduced))
    return _Reduced(equalities, Chain(steps), steps[-1].reduced)


def _route(reduced: _Reduced, form: Form, budget: Budget, sparse: bool = True) -> Route:
    """Without `sparse`, the solver will not use A's zeros."""
    A, rows, entries = ConstraintMatrix(form), form.A.rows, None
    try:
        budget.spare().solve(rows, form.cones)
    except TooLarge:
        # Free variables are eliminated densely.
        sparse = sparse and not any(isinstance(cone, Free) for cone in form.cones)
        if sparse and (structure := A.structure) and structure.levels:
            rows = max(len(structure.root), 1)
            entries = structure.numbers // rows
        budget.solve(rows, form.cones, entries)
    return Route(reduced, form, A)


def _primal(reduced: _Reduced, program: Program, budget: Budget) -> Iterator[Route]:
    if not reduced.equalities.P.terms.nnz and (
        form := primal_form(reduced.constraints, program, budget)
    ):
        yield _route(reduced, form, budget)


def _rivals(program: Program, usual: Route, budget: Budget) -> Iterator[Route]:
    """Forms with more rows, which can be sparse where the usual one has been filled in."""
    reduced, squares = usual.reduced, program.constraints.squares
    with contextlib.suppress(TooLarge):
        if isinstance(usual.form, Dual):
            yield from _primal(reduced, program, budget)
        else:
            yield _route(reduced, Dual(reduced.constraints), budget)
    if reduced.equalities.solver.nnz or squares:
        with contextlib.suppress(TooLarge):
            kept = _reduce(program, budget, False, eliminate=False, fill=False)
            # Equalities that depend on several others stay with `Equalities`, which knows their
            # multipliers.
            if kept.equalities.dependent >= reduced.equalities.dependent:
                yield from _primal(kept, program, budget)
            elif squares:
                yield from _primal(_reduce(program, budget, False, fill=False), program, budget)


def _smaller(program: Program, budget: Budget, conic: bool) -> Route:
    reduced = _reduce(program, budget, conic)
    has_P = bool(reduced.equalities.P.terms.nnz)
    form = smaller_form(reduced.constraints, program, has_P, budget)
    return _route(reduced, form, budget, sparse=not conic and not has_P)


def _cheapest(program: Program, budget: Budget) -> Route:
    """The usual route, which eliminates the equalities, or a rival that is far cheaper."""
    G, zeros, _ = program.constraints
    # Eliminating the equalities of a long chain fills them in, which itself takes long.
    budget.factorise(zeros, G.columns)
    usual = _smaller(program, budget, False)
    if usual.reduced.equalities.P.terms.nnz or usual.form.A.rows < LEAST_CONSTRAINTS:
        return usual
    rival = min(_rivals(program, usual, budget), key=lambda r: r.A.cost, default=usual)
    return rival if rival is usual or _LEAST_GAIN * rival.A.cost < usual.A.cost else usual


def choose_route(program: Program, budget: Budget, conic: bool) -> Route:
    """With `conic` it is for the full-step methods, which take no squares and use no zeros."""
    if not conic:
        spare = budget.spare()
        with contextlib.suppress(TooLarge):
            return _cheapest(program, spare)
        if program.constraints.zeros or program.constraints.squares:
            with contextlib.suppress(TooLarge):
                kept = _reduce(program, spare, False, eliminate=False, fill=False)
                for route in _primal(kept, program, spare):
                    return route
    return _smaller(program, budget, conic)
