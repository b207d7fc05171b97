"""The reductions and the standard form by which a program is solved most cheaply, and its A."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._api import Layout
from ..._common import AnyArray, cached_property
from ..._kkt import LEAST_CONSTRAINTS, Pattern, Storage, Zeros
from ..._linalg import backend
from ..._sparse import TooLarge, join, selection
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
    def _order(self) -> np.ndarray:
        places = split(self._cones, np.arange(self._A.columns, dtype=float))
        return Layout(self._cones).flatten(places).astype(int)

    @cached_property
    def _ordered(self) -> Pencil:
        # The solver reads only a matrix's symmetric part, so one triangle can hold it.
        return self._A.times((selection(self._order, self._A.columns) @ folding(self._cones)).T)

    @cached_property
    def storage(self) -> Storage:
        pattern = Pattern.build(self._ordered.pattern.toarray() > 0)
        return pattern if pattern.width <= _SPARSE_SHARE * self._A.columns else Storage()

    @cached_property
    def cost(self) -> float:
        """The solver's own estimate for an iteration."""
        groups = Layout(self._cones).groups()
        known = Zeros.of(groups, self._ordered.constant.toarray()) if self.shared else self.storage
        return known.cost(groups, self._A.rows, self.shared)

    @cached_property
    def _stored(self) -> tuple[Pencil, np.ndarray]:
        storage, A = self.storage, self._ordered
        owner = self._owner if self._by_rows else self._owner[:, self._order]
        if not isinstance(storage, Pattern):
            return A, owner
        if not self._by_rows:
            row, column = A.pattern.nonzero()
            moved = np.zeros((A.rows, storage.width), int)
            moved[row, storage.columns[row, column]] = owner[0, column]
            owner = moved
        return A.moved(storage.columns, storage.width), owner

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


def _route(reduced: _Reduced, form: Form, budget: Budget) -> Route:
    budget.solve(form.A.rows, form.cones)
    return Route(reduced, form, ConstraintMatrix(form, reduced.constraints.zeros))


def _rivals(program: Program, usual: Route, budget: Budget) -> Iterator[Route]:
    """Forms with more rows, which can be sparse where the usual one has been filled in."""
    reduced, dual = usual.reduced, isinstance(usual.form, Dual)
    with contextlib.suppress(TooLarge):
        constraints = reduced.constraints
        if other := primal_form(constraints, program, budget) if dual else Dual(constraints):
            yield _route(reduced, other, budget)
    # Equalities that depend on others stay with `Equalities`, which knows their multipliers.
    eliminate = not reduced.equalities.independent
    if (reduced.equalities.solver.nnz and not eliminate) or program.constraints.squares:
        with contextlib.suppress(TooLarge):
            kept = _reduce(program, budget, False, eliminate, fill=False)
            if primal := primal_form(kept.constraints, program, budget):
                yield _route(kept, primal, budget)


def _smaller(program: Program, budget: Budget, conic: bool, eliminate: bool) -> Route:
    reduced = _reduce(program, budget, conic, eliminate)
    has_P = bool(reduced.equalities.P.terms.nnz)
    return _route(reduced, smaller_form(reduced.constraints, program, has_P, budget), budget)


def safest_route(program: Program, budget: Budget, conic: bool) -> Route:
    """Equalities that need a factorisation are left to the solver, unless that would take long."""
    usual = _smaller(program, budget, conic, eliminate=True)
    if usual.reduced.equalities.factored:
        with contextlib.suppress(TooLarge):
            return _smaller(program, budget.spare(), conic, eliminate=False)
    return usual


def choose_route(program: Program, budget: Budget, conic: bool) -> Route:
    """With `conic` it is for the full-step methods, which take no squares and use no zeros."""
    usual = _smaller(program, budget, conic, eliminate=True)
    if (
        conic
        or usual.reduced.equalities.P.terms.nnz
        or usual.form.A.rows < LEAST_CONSTRAINTS
        or budget.warned
    ):
        return usual
    rival = min(_rivals(program, usual, budget.spare()), key=lambda r: r.A.cost, default=usual)
    return rival if rival is usual or _LEAST_GAIN * rival.A.cost < usual.A.cost else usual
