"""The derivative's fallback, and an estimate of its error.

A small residual in the linear system says nothing of a point that is not quite the solution. So
the point is polished once more, and the system is solved again: densely with its rank revealed, or
sparsely as in the first pass. To estimate the error, the point is then moved as far as its
remaining residual could move it. If the derivative moves too, it is not determined.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from .._common import EPS, ROUNDINGS
from .._cones import ratio
from .._kkt import Direction, Equations, Framed, Linearisation, Point, Problem, RankRevealing, Residuals, least_singular_value, least_squares
from .._linalg import (
    Mask,
    Multipliers,
    Scalar,
    Vector,
    materialise,
    norm,
    select,
    while_loop,
    widen,
    xp,
)
from .._presolve import Presolved
from .._solver import Exactness, Polished, polish

# Refinement gains about six digits a pass, so a correction this small leaves only rounding.
ACCURACY = 1e-8
# A regularised solve stands if its equations hold to this many times the point's own residual,
_ABOVE_RESIDUAL = 30
# or to this share of their terms.
_SOLVED = 1e-13
# An estimated relative error counts with this weight beside the residual, so that the line of 1e-6
# is crossed a few times before the error reaches 1e-3.
ERROR_WEIGHT = 5e-3
# This share of the equations' residual may lie in the direction that moves the point most.
_DISTURBANCE = 0.5
# The estimate moves this many times further and scales the effect back. So it also notices a
# constraint that is nearly weakly active.
_REACH = 16
# A derivative below this share of its system's terms is zero, and has no relative error.
ZERO = 1e-6
# At the point itself, and then disturbed to either side.
_SIGNS = (0.0, 1.0, -1.0, 0.0)
# Steps of inverse iteration, which turn noise into the worst disturbance.
_PROBES = 2
# The weights of S in X − S. Larger ones would let the rounding of one side drown the other.
_TILTS = (1.0, 1e5, 1e-5)
# An equation that misses by this share of all its terms has not been solved at all.
_OVERLOOKED = 0.01


class _Polishes(NamedTuple):
    number: Array | np.int32
    best: Polished
    running: Mask


class _Probes(NamedTuple):
    number: Array | np.int32
    disturbance: tuple[Multipliers, Vector]
    shift: Vector
    found: "_Response"
    running: Mask


class _Trials(NamedTuple):
    number: Array | np.int32
    shift: Vector  # how far the disturbance moves Z
    found: "_Response"
    moved: Scalar
    doubtful: Mask
    running: Mask


_UNDETERMINED, _BLUR, _ORDINARY = 0.5, 1e-3, 1e2


def equations_hold(found: Direction, r: Multipliers, R: Vector, residual: Scalar) -> Mask:
    """For the right sides r and R, at a point with this relative `residual`."""
    # Nearly dependent rows make dy huge, and among the terms it would hide an error in dX.
    terms = norm(xp.concatenate([found.dX, R, r]))
    return found.defect <= (_SOLVED + _ABOVE_RESIDUAL * residual) * terms


def _relative(difference: Array, size: Scalar) -> Scalar:
    return xp.where((difference != 0).any(0), norm(difference) / size, 0)


def _noise(like: Array, seed: int) -> Array:
    """A fixed unit vector in no special direction."""
    values = np.random.default_rng(seed).normal(size=len(like))
    return widen(values / np.linalg.norm(values), like)


def _tilted(problem: Problem, point: Point, tilt: Array) -> Point:
    """The complementary pair that keeps each x above `tilt` times its s, and each other s."""
    space, Z = problem.space, materialise(point.X - tilt * point.S)
    X, S = space.split(space.eigen_frame(Z), Z, None)
    tilted = (tilt != 1) & ~widen(space.squares(), Z)
    return Point.plain(xp.where(tilted, X, point.X), point.y, xp.where(tilted, S / tilt, point.S))


def _polished(problem: Problem, given: Point, mu: Scalar | None, active: Mask) -> Polished:
    """The polish takes the larger of x and s for the one that stays. Where both are tiny, that
    can be the wrong one, and it then fails. So it is tried again with each side favoured."""

    def attempt(state: _Polishes) -> _Polishes:
        number, best, running = state
        start = given if mu is not None else _tilted(problem, given, xp.array(_TILTS)[number])
        best = polish(problem, start, best, running, mu, np.inf)
        return _Polishes(number + 1, best, running & ~(best.strict | best.exact))

    rival = Polished.rough(given, xp.full_like(given.tau, np.inf))
    # On the central path both stay.
    tries = len(_TILTS) if mu is None else 1
    start = _Polishes(np.int32(0), rival, active)
    return while_loop(lambda s: (s.number < tries) & s.running.any(), attempt, start).best


def _overlooks_datum(problem: Problem, point: Point, residuals: Residuals) -> Mask:
    """Whether an entry of b or C is too small to have left any trace in the point.

    The weight of a logarithm or a norm can be. Nothing then holds the variable that it weighs, and
    the derivative in that weight would be taken for zero.
    """
    space, A, (X, y, S) = problem.space, problem.A, point.vectors
    sizes = A._replace(entries=abs(A.entries))
    primal = abs(residuals.primal), abs(problem.b), sizes.apply(space.block_norms(X))
    dual = map(space.block_norms, (residuals.dual, problem.C, sizes.combine(abs(y)) + abs(S)))
    in_b, in_C = (
        ((datum > 0) & (miss > _OVERLOOKED * (datum + terms))).any(0)
        for miss, datum, terms in (primal, dual)
    )
    return in_b | in_C


class _Response(NamedTuple):
    dX: Vector
    dy: Multipliers
    unmet: Scalar  # the residual, relative to the right side
    converged: Mask


def _linearised(
    problem: Problem, Z: Vector, mu: Scalar | None, residuals: Residuals, blur: Scalar
) -> Callable[[Multipliers, Vector, Mask], _Response]:
    """The solver of the conditions at Z. Shares and singular values below `blur` count as zero."""
    frame = problem.space.eigen_frame(Z, mu=mu)
    error = Exactness.of(problem, frame, Z, residuals, mu).residual
    least = xp.maximum(least_singular_value(error), blur)
    alpha, beta = problem.space.shares(frame, mu)
    shares = select(alpha < blur, (0, 1), select(beta < blur, (1, 0), (alpha, beta)))
    equations = Equations(Framed(problem.A, frame), *shares)
    if problem.settings.rank_revealing:
        dense = RankRevealing.build(problem, frame, shares, least)
        find = lambda r, R, _: dense.solve(r, R)[:2]  # noqa: E731
    else:
        system = Linearisation.build(problem, frame, mu, shares=shares)
        find = functools.partial(least_squares, system, equations)

    def solve(r: Multipliers, R: Vector, active: Mask) -> _Response:
        dX, dy = find(r, R, active)
        found, right = equations.joined(dX, dy), equations.right_side(r, R)
        residual = right - equations.apply(found)
        share = _SOLVED + _ABOVE_RESIDUAL * error
        holds = equations.is_rounding(residual, found, right, share)
        singular = 10 * xp.maximum(xp.maximum(least, 1e-9), ROUNDINGS * problem.eps)
        slack = singular * norm(residual) + share * (norm(found) + norm(right))
        is_least = equations.seen(residual) <= slack
        DEBUG.append(dict(holds=holds, res=norm(residual), seen=equations.seen(residual), x=norm(dX), y=norm(dy), right=norm(right), error=error, least=least))
        unmet = _relative(residual, norm(xp.concatenate([R, r])))
        return _Response(dX, dy, unmet, holds | is_least)

    return solve


DEBUG = []


class Response(NamedTuple):
    """The caller's dX and dy."""

    dX: Vector
    dy: Multipliers
    error_estimate: Scalar
    converged: Mask  # whether they solve their equations, or as much of them as can be solved
    regular: Mask  # whether the point is exact, and they are its derivative and no substitute


def respond(
    presolved: Presolved,
    given: Point,
    mu: Scalar | None,
    change: tuple[Vector, Multipliers],
    active: Mask,
    estimates_error: Array | bool,
) -> Response:
    """To a `change` of C and b."""
    problem = presolved.problem
    point, _, strict, exact = _polished(problem, given, mu, active)
    Z = materialise(point.X - point.S)
    residuals = problem.residuals(point)
    size = xp.maximum(residuals.size, EPS * norm(Z)) * (_DISTURBANCE * _REACH)
    R, r = presolved.data(*change)
    is_curved = not all(group.kind.entrywise for group in problem.space.groups)

    def restored(found: _Response) -> tuple[Vector, Multipliers]:
        return presolved.restore(found.dX, found.dy, found.dX, *change)[:2]

    def distance(found: _Response, other: _Response) -> Scalar:
        least = ZERO * norm(xp.concatenate([found.dX, found.dy, R, r]))
        noise = (least * _noise(v, 2) for v in (found.dX, found.dy, found.dX))
        floors = presolved.restore(*noise, *(0 * v for v in change))[:2]
        parts = zip(restored(found), restored(other), floors, strict=True)
        return xp.maximum(*(_relative(b - a, norm(a) + norm(floor)) for a, b, floor in parts))

    def trial(state: _Trials) -> _Trials:
        first, last = state.number == 0, state.number == len(_SIGNS) - 1
        undetermined = state.doubtful & (state.moved > _UNDETERMINED)
        at = Z + xp.array(_SIGNS)[state.number] * state.shift
        solve = _linearised(problem, at, mu, residuals, xp.where(last, _BLUR, 0 * size))

        def probe(state: _Probes) -> _Probes:
            """The system is symmetric, so its response to noise is nearly the worst disturbance."""
            is_change = state.number == 0
            sides = select(is_change, (r, R), state.disturbance)
            dX, dy, *_ = found = solve(*sides, state.running)
            scale = ratio(size, xp.hypot(norm(dX), norm(dy)))
            following = select(is_change, state.disturbance, (scale * dy, scale * dX))
            shift = dX - sides[1] + problem.A.combine(dy)
            found = select(is_change, found, state.found)
            running = state.running & first & (is_doubtful(found) | (estimates_error != 0))
            return _Probes(state.number + 1, following, shift, found, running)

        noise = size * _noise(problem.b, 0), size * _noise(Z, 1)
        begin = _Probes(np.int32(0), noise, Z, state.found, state.running)
        probed = while_loop(lambda s: (s.number <= _PROBES) & s.running.any(), probe, begin)
        found = probed.found
        moved = xp.where(state.running & ~first & ~last, distance(state.found, found), 0)
        moved = xp.maximum(state.moved, xp.where(xp.isnan(moved), np.inf, moved))
        doubtful = select(first, is_doubtful(found), state.doubtful)
        shift = select(first, probed.shift, state.shift)
        running = select(first, probed.running, state.running)
        running = running & ((state.number != len(_SIGNS) - 2) | doubtful & (moved > _UNDETERMINED))
        DEBUG.append(dict(n=state.number, moved=moved, amp=norm(xp.concatenate([found.dX, found.dy])) / norm(xp.concatenate([R, r])), shift=norm(shift)/norm(Z), exact=exact, strict=strict, conv=found.converged))
        found = select(first | last & undetermined, found, state.found)
        return _Trials(state.number + 1, shift, found, moved, doubtful, running)

    def is_doubtful(found: _Response) -> Mask:
        response, cause = xp.concatenate([found.dX, found.dy]), xp.concatenate([R, r])
        is_ordinary = found.converged & (norm(response) <= _ORDINARY * norm(cause))
        return ~is_ordinary & is_curved

    nothing = _Response(xp.zeros_like(R), xp.zeros_like(r), 0 * size, active)
    start = _Trials(np.int32(0), xp.zeros_like(Z), nothing, 0 * size, active, active)
    end = while_loop(lambda s: (s.number < len(_SIGNS)) & s.running.any(), trial, start)

    # The derivative in A is made of the X and y that were given.
    error = xp.maximum(end.moved / _REACH, _relative(given.X - given.S - Z, norm(Z)))
    estimate = xp.maximum(end.found.unmet, ERROR_WEIGHT * error)
    unknown = xp.isnan(estimate) | _overlooks_datum(problem, point, residuals)
    regular = (strict | exact) & ~(end.doubtful & (end.moved > _UNDETERMINED))
    converged = end.found.converged
    return Response(*restored(end.found), xp.where(unknown, np.inf, estimate), converged, regular)
