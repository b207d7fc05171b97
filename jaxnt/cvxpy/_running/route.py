"""The reductions and the standard form by which a program is solved most cheaply, and its A."""

from typing import Any, NamedTuple

import numpy as np

from ..._api import Layout
from ..._common import AnyArray, cached_property
from ..._kkt import LEAST_CONSTRAINTS, Pattern, Storage, Structure, Zeros
from ..._sparse import Map, TooLarge, row_maxima, selection
from .._conic.blocks import folding, split
from .._conic.budget import Budget
from .._conic.pencil import Pencil
from .._conic.program import Chain, Constraints, Instance, Program
from .._reductions.equalities import Equalities
from .._reductions.forms import Dual, Form, primal_form, smaller_form
from .._reductions.noise import Erasure
from .._reductions.repeats import Masks
from .._reductions.squares import Compression, Epigraph
from .._reductions.units import Slopes

# A is stored without its zeros if no constraint fills more than this share of its entries.
_SPARSE_SHARE = 0.5


class ConstraintMatrix:
    """The A of a standard form, in each of the layouts that the solver can take."""

    def __init__(self, form: Form) -> None:
        self._A, self._cones = form.A, form.cones
        self._layout = Layout(form.cones)
        self.shared = not form.A.varying.any()

    def blocks(self, instance: Instance) -> list[AnyArray]:
        return split(self._cones, self._A.dense(instance.values))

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
        return self._A.times((self.order.matrix @ folding(self._cones)).T.tocsr())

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
    def _stored(self) -> Pencil:
        A, storage = self._ordered, self.storage
        return A.moved(storage.slots, storage.width) if isinstance(storage, Pattern) else A

    @cached_property
    def stored_constant(self) -> np.ndarray:
        """`stored`, if it is shared."""
        return self._stored.constant.toarray()

    def stored(self, instance: Instance) -> AnyArray:
        """As the solver stores it, which spares a batch of them several copies."""
        return self._stored.dense(instance.values)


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

    def within(self, budget: Budget, sparse: bool = True) -> "Route":
        """Once the budget has seen its dense part. Without `sparse`, that is all of it."""
        rows, entries = self.form.A.rows, None
        if sparse and (structure := self.A.structure) and structure.levels:
            rows = max(len(structure.root), 1)
            entries = structure.numbers // rows
        budget.solve(rows, self.form.cones, entries)
        return self


def _reduce(program: Program, budget: Budget, fill: bool, conic: bool = False) -> _Reduced:
    """The chain of reductions. A new one is added here.

    Without `fill`, equalities are not solved and squares not compressed, so all stays sparse.
    """
    equalities = Equalities(program, budget, eliminate=fill)
    if equalities.is_unsafe:
        equalities = Equalities(program, budget, eliminate=False)
    erasure = Erasure(program, equalities)
    steps: list[Any] = [equalities, erasure] if erasure.needed else [equalities]
    written = equalities.kept(row_maxima(program.constraints.G.constant))
    if (slopes := Slopes(steps[-1].reduced, written)).needed:
        steps.append(slopes)
    if (masks := Masks(program, equalities, steps[-1].reduced)).needed:
        steps.append(masks)
    steps.append(Compression(steps[-1].reduced, budget, fill))
    if conic and steps[-1].reduced.squares:
        steps.append(Epigraph(steps[-1].reduced))
    return _Reduced(equalities, Chain(steps), steps[-1].reduced)


def _routes(reduced: _Reduced, *forms: Form | None) -> list[Route]:
    return [Route(reduced, form, ConstraintMatrix(form)) for form in forms if form]


def _smallest(program: Program, budget: Budget, conic: bool = False) -> Route:
    """The route with the fewest rows, which may be dense."""
    reduced = _reduce(program, budget, fill=True, conic=conic)
    has_P = bool(reduced.equalities.P.terms.nnz)
    return _routes(reduced, smaller_form(reduced.constraints, program, has_P, budget))[0]


def _if_allowed(program: Program, budget: Budget) -> Route | None:
    try:
        return _smallest(program, budget)
    except TooLarge:
        return None


def _cheapest(program: Program, budget: Budget) -> Route:
    """The smallest route, or a rival with more rows that is far cheaper since it is sparse."""
    smallest = _if_allowed(program, budget.spare(0))
    if smallest and smallest.form.A.rows < LEAST_CONSTRAINTS:
        return smallest.within(budget, sparse=False)

    # The model as it stands needs no dense work, and its cost limits that for any other route.
    kept = _reduce(program, budget, fill=False)
    rivals = _routes(kept, Dual(kept.constraints))
    rivals += _routes(kept, primal_form(kept.constraints, program, budget.spare(rivals[0].A.cost)))
    spare = budget.spare(min(rival.A.cost for rival in rivals))
    if smallest := smallest or _if_allowed(program, spare):
        reduced, constraints = smallest.reduced, smallest.reduced.constraints
        is_dual = isinstance(smallest.form, Dual)
        other = primal_form(constraints, program, spare) if is_dual else Dual(constraints)
        rivals = _routes(reduced, other) + rivals

    rival = min(rivals, key=lambda route: route.A.cost)
    if smallest and smallest.A.cost <= _LEAST_GAIN * rival.A.cost:
        return smallest.within(budget)
    try:
        return rival.within(budget if smallest else budget.spare())
    except TooLarge:
        return _smallest(program, budget).within(budget)


def choose_route(program: Program, budget: Budget, conic: bool) -> Route:
    """With `conic` it is for the full-step methods, which take no squares and use no zeros."""
    if conic or program.P.terms.nnz:
        return _smallest(program, budget, conic).within(budget, sparse=False)
    return _cheapest(program, budget)
