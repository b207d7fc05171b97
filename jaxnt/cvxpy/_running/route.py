"""The reductions and the standard form by which a program is solved most cheaply."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

from ..._core import LEAST_CONSTRAINTS
from .._algebra.budget import Budget, TooLarge
from .._cone_program import Constraints, Program
from .._reductions.chain import Chain
from .._reductions.choice import primal_form, smaller_form
from .._reductions.compression import Compression
from .._reductions.epigraph import Epigraph
from .._reductions.equalities import Equalities
from .._reductions.forms import Dual, Form
from .._reductions.noise import Erasure
from .._reductions.units import Slopes
from .matrix import Matrix

# A form with more rows makes each rescue dearer, so its iterations must be this much cheaper.
_LEAST_GAIN = 1.4


class _Reduced(NamedTuple):
    equalities: Equalities
    chain: Chain
    constraints: Constraints


class Route(NamedTuple):
    reduced: _Reduced
    form: Form
    A: Matrix


def _reduce(
    program: Program, budget: Budget, conic: bool, eliminate: bool = True, fill: bool = True
) -> _Reduced:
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
    return Route(reduced, form, Matrix(form, reduced.constraints.zeros))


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
