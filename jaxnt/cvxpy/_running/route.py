"""The reductions and the standard form by which a program is solved most cheaply, and its A."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._api import Layout
from ..._common import AnyArray, cached_property
from ..._cones import Free
from ..._kkt import LEAST_CONSTRAINTS, Pattern, Storage, Structure, Zeros
from ..._linalg import backend
from ..._sparse import Map, TooLarge, join, selection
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


def _with_zeroed_rows(A: AnyArray, instance: Instance, owner: np.ndarray) -> AnyArray:
    """A without the equalities that count as zero.

    `owner` numbers each entry's equality from 1, and is 0 for none.
    """
    zeroed = None if instance.noise is None else instance.noise.zeroed
    if zeroed is None or (isinstance(zeroed, np.ndarray) and not zeroed.any()):
        return A
    marks = join(np.zeros(1, A.dtype), zeroed.astype(A.dtype))
    return backend(A, zeroed).where(marks[..., owner] > 0, 0, A)


class ConstraintMatrix:
    """The A of a standard form, in each of the layouts that the solver can take."""

    def __init__(self, form: Form, equalities: int) -> None:
        self._A, self._cones, self._by_rows = form.A, form.cones, form.equalities_are_rows
        self._layout = Layout(form.cones)
        self.shared = not form.A.varying.any()
        numbers = np.arange(1, 1 + (form.A.rows if self._by_rows else form.A.columns))
        numbers[equalities:] = 0
        self._owner = numbers[:, None] if self._by_rows else numbers[None]

    def blocks(self, instance: Instance) -> list[AnyArray]:
        return split(
            self._cones, _with_zeroed_rows(self._A.dense(instance.values), instance, self._owner)
        )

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
    def _ordered(self) -> Pencil:
        # The solver reads only a matrix's symmetric part, so one triangle can hold it.
        return self._A.times((self.order.matrix @ folding(self._cones)).T)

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

    @cached_property
    def _stored(self) -> tuple[Pencil, np.ndarray]:
        storage, A = self.storage, self._ordered
        owner = self._owner if self._by_rows else self.order(self._owner).astype(int)
        if not isinstance(storage, Pattern):
            return A, owner
        if not self._by_rows:
            row, column = A.pattern.nonzero()
            moved = np.zeros((A.rows, storage.width), int)
            moved[row, storage.columns(row, column)] = owner[0, column]
            owner = moved
        return A.moved(storage.columns, storage.width), owner

    @cached_property
    def stored_constant(self) -> np.ndarray:
        """`stored`, if it is shared."""
        return self._stored[0].constant.toarray()

    def stored(self, instance: Instance) -> AnyArray:
        """As the solver stores it, which spares a batch of them several copies."""
        A, owner = self._stored
        return _with_zeroed_rows(A.dense(instance.values), instance, owner)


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
    erasure = Erasure(program, equalities)
    steps: list[Any] = [equalities, erasure] if erasure.needed else [equalities]
    if (slopes := Slopes(steps[-1].reduced)).needed:
        steps.append(slopes)
    steps.append(Compression(steps[-1].reduced, budget, fill))
    if conic and steps[-1].reduced.squares:
        steps.append(Epigraph(steps[-1].reduced))
    return _Reduced(equalities, Chain(steps), steps[-1].reduced)


def _route(reduced: _Reduced, form: Form, budget: Budget, sparse: bool = True) -> Route:
    """Without `sparse`, the solver will not use A's zeros."""
    A, rows, entries = ConstraintMatrix(form, reduced.constraints.zeros), form.A.rows, None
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


def _smaller(program: Program, budget: Budget, conic: bool, eliminate: bool) -> Route:
    reduced = _reduce(program, budget, conic, eliminate)
    has_P = bool(reduced.equalities.P.terms.nnz)
    form = smaller_form(reduced.constraints, program, has_P, budget)
    return _route(reduced, form, budget, sparse=not conic and not has_P)


def _cheapest(program: Program, budget: Budget) -> Route:
    """The usual route, which eliminates the equalities, or a rival that is far cheaper."""
    G, zeros, _ = program.constraints
    # Eliminating the equalities of a long chain fills them in, which itself takes long.
    budget.factorise(zeros, G.columns)
    usual = _smaller(program, budget, False, eliminate=True)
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
    return _smaller(program, budget, conic, eliminate=True)


def safest_route(program: Program, budget: Budget, conic: bool) -> Route:
    """Equalities that need a factorisation are left to the solver, unless that would take long."""
    spare = budget.spare()
    try:
        spare.factorise(program.constraints.zeros, program.constraints.G.columns)
        usual = _smaller(program, spare, conic, eliminate=True)
    except TooLarge:
        usual = choose_route(program, budget, conic)
    if usual.reduced.equalities.factored:
        with contextlib.suppress(TooLarge):
            return _smaller(program, spare, conic, eliminate=False)
    return usual
