"""The attempts at a problem: a first frame for all, and a second for those that it did not suit.

With constraints, the first frame is theirs, so that shared constraints give a shared A. The
second is the objective's, if that reaches elsewhere, or a close view of the first point.

A problem whose cliques' relaxation does not certify it gets the same attempts with the dense one.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._common import AnyArray
from ..._linalg import cond, is_numpy, select, xp
from ..._status import Status, is_solved
from .._structure import Clique, Equations, RelaxationTooLarge, clique_choices, form_of
from .attempt import Estimate, attempt, refuted
from .check import radius
from .frames import AffineFrame, frame_of, in_frame, power_of_two
from .problem import PolyProblem, joined, redo

# A point or a frame is elsewhere if it is this many scales away, or this much smaller.
_ELSEWHERE = 4.0
# The solver's error hides nothing while, at the objective's reach, it is this share of it.
_HARMLESS = 1e-3
# A close view may shrink the leading terms by this factor, and the solver still sees them.
_CLOSEST = 1e-10
# A gap of this many margins may be the solver's error, rather than the relaxation's.
_DOUBT = 100


def _first_frame(
    problem: PolyProblem, objective: AnyArray, constraints: AnyArray
) -> tuple[AffineFrame, Equations]:
    """The frame of the constraints, or without any the objective's, and the equalities in it."""
    system = problem.system
    if system.count == 1:
        return frame_of(system, objective), Equations()
    known = problem.known[: system.equalities]
    blank = np.zeros((len(objective), 1))
    if not known.any():
        frame = frame_of(system, joined(blank * np.ones(constraints.shape[1]), constraints))
        return frame, Equations()
    # Equalities can be solved beforehand only in a frame that is known beforehand.
    constants = joined(blank, problem.constants)
    frame = frame_of(system, constants)
    rows = np.split(in_frame(system, constants, frame).framed[:, 0], system.starts[1:])[1:]
    solved = tuple(tuple(row) if given else None for row, given in zip(rows, known, strict=False))
    return frame, Equations(solved, problem.accuracy)


def _second_frame(
    problem: PolyProblem, coefficients: AnyArray, frame: AffineFrame, first: Estimate
) -> tuple[AnyArray, AffineFrame]:
    """The problems that deserve another attempt, and its frame."""
    system = problem.system
    degree = max(1, *system.degrees) if system.count == 1 else 2 * problem.order
    near = xp.maximum(radius(first.x, frame), frame.scale * _CLOSEST ** (1 / degree))
    # A bound speaks only of its frame, so the view keeps all that the moments left in question.
    near = xp.maximum(near, first.spread)
    near = xp.where(system.movable, near, xp.maximum(near, abs(first.x)))
    second = AffineFrame(xp.where(system.movable, first.x, 0), power_of_two(xp.log2(near)))
    gap = first.check.value - first.bound
    solved = is_solved(first.status, accept_inaccurate=True)
    loose = (first.status == Status.OPTIMAL) & (gap > _DOUBT * first.margin) & first.check.feasible
    wanted = ~first.certified & ~loose & first.minimal

    if system.count > 1:
        is_objective = (system.owner == 0)[:, None]
        rest = frame_of(system, xp.where(is_objective, 0, coefficients))
        wide = frame_of(system, xp.where(is_objective, coefficients, 0), rest)
        # The objective may be centred far from anything feasible.
        away = power_of_two(xp.log2(abs(first.x - wide.centre) + wide.scale))
        wide = wide._replace(scale=xp.where(first.check.feasible, away, wide.scale))
        wide = select(problem.discrete, frame, wide)
        extent = ((abs(wide.centre - frame.centre) + wide.scale) / frame.scale).max(0)
        growth = (
            in_frame(system, coefficients, wide).sizes[0]
            / in_frame(system, coefficients, frame).sizes[0]
        )
        blind = (extent > _ELSEWHERE) & (first.error * extent**degree > _HARMLESS * growth)
        outside = (abs(first.x - frame.centre) > _ELSEWHERE * frame.scale).any(0)
        widen = blind | (~first.certified & (outside | ~solved | ~first.minimal))
        # Constraints that are far away, such as a generous box, leave the objective to decide.
        widen = widen | (wanted & (wide.scale < second.scale).all(0))
        second, wanted = select(widen, wide, second), wanted | widen

    ratio = second.scale / frame.scale
    moved = abs(second.centre - frame.centre) / frame.scale
    differs = (xp.maximum(xp.maximum(ratio, 1 / ratio), moved) >= _ELSEWHERE).any(0)
    return wanted & differs & xp.isfinite(coefficients).all(0), second


def _better(first: Estimate, second: Estimate) -> Estimate:
    """Each attempt's point is a test of the other's bound."""
    first, second = refuted(first, second.check), refuted(second, first.check)
    # Only a wider frame can show that a bound was blind to a far descent.
    wider = (second.scale > first.scale).any(0)
    falls = wider & (second.status == Status.DUAL_INFEASIBLE) & (first.bound < np.inf)
    sharper = is_solved(second.status, accept_inaccurate=True) & (second.bound > first.bound)
    lower = second.check.feasible & (
        ~first.check.feasible | (second.check.ceiling < first.check.value)
    )
    certifies = ~first.certified & second.certified
    whole = falls | certifies
    bound = select(whole | (~first.certified & sharper), second, first)
    point = select(certifies | lower, second, first)
    return point._replace(
        bound=bound.bound,
        slopes=bound.slopes,
        status=bound.status,
        certified=xp.where(whole, second.certified, first.certified & ~lower),
    )


def _again(pending: AnyArray, function: Callable[..., Estimate], *inputs: Any) -> Estimate:
    """`function(*inputs)` where it is `pending`, and elsewhere the first input.

    The second input is coefficients, in which a NaN makes the solver pass over a problem.
    """
    earlier, coefficients, *others = inputs
    inputs = earlier, xp.where(pending, coefficients, np.nan), *others
    if is_numpy():
        return redo(pending, function, inputs, earlier)
    # The compiled solver is best given a whole batch.
    return cond(pending.any(), lambda: select(pending, function(*inputs), earlier), lambda: earlier)


def _in_frames(
    problem: PolyProblem, cliques: tuple[Clique, ...], objective: AnyArray, constraints: AnyArray
) -> Estimate:
    """The better of one attempt in the first frame and, where it is wanted, one in a second."""
    system, coefficients = problem.system, joined(objective, constraints)
    frame, equations = _first_frame(problem, objective, constraints)
    shared = None
    if system.count > 1 and constraints.shape[1] == 1:
        shared = joined(np.zeros((len(objective), 1)), constraints)
    form = form_of(system, problem.order, cliques, equations)
    first = attempt(problem, form, coefficients, frame, shared)
    pending, frame = _second_frame(problem, coefficients, frame, first)

    def second(first: Estimate, coefficients: AnyArray, frame: AffineFrame) -> Estimate:
        form = form_of(system, problem.order, cliques, Equations())
        return _better(first, attempt(problem, form, coefficients, frame))

    with contextlib.suppress(RelaxationTooLarge):
        return _again(pending, second, first, coefficients, frame)
    # Without its equalities solved, the relaxation does not fit, and the doubt stands.
    return first._replace(certified=first.certified & ~pending)


def answer(problem: PolyProblem, objective: AnyArray, constraints: AnyArray) -> Estimate:
    """From the cliques' relaxation if that pays, and from the dense one if that is still needed."""
    cliques, *denser = clique_choices(problem.system, problem.order)
    try:
        first = _in_frames(problem, cliques, objective, constraints)
    except RelaxationTooLarge:
        if not denser:
            raise
        # With its equalities solved, the dense relaxation can be the smaller.
        return _in_frames(problem, denser[0], objective, constraints)

    def dense(first: Estimate, objective: AnyArray, own: AnyArray | None) -> Estimate:
        second = _in_frames(problem, denser[0], objective, constraints if own is None else own)
        # A weaker relaxation that has no bound says nothing against this one's.
        return _better(second, first._replace(scale=second.scale))

    if denser:
        pending = ~first.certified & (first.bound < np.inf) & (first.status != Status.INVALID_INPUT)
        # Shared constraints stay out of the gathering, which would give each problem its own.
        own = constraints if constraints.shape[1] > 1 else None
        with contextlib.suppress(RelaxationTooLarge):
            return _again(pending, dense, first, objective, own)
    return first
