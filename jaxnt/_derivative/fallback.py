"""The derivative's fallback, and an estimate of its error.

A small residual in the linear system says nothing of a point that is not quite the solution. So
the point is polished once more, and the system is solved again: densely with its rank revealed, or
sparsely as in the first pass. To estimate the error, the point is then moved as far as its
remaining residual could move it. If the derivative moves too, it is not determined.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from .._common import EPS
from .._cones import ratio
from .._kkt import Direction, Linearisation, Point, Problem, RankRevealing, Residuals
from .._linalg import (
    Mask,
    Multipliers,
    Scalar,
    Vector,
    fori_loop,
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
_SIGNS = (0.0, 1.0, -1.0)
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
    disturbance: tuple[Multipliers, Vector]
    shift: Vector
    response: Direction


class _Trials(NamedTuple):
    number: Array | np.int32
    shift: Vector  # how far the disturbance moves Z
    dX: Vector
    dy: Multipliers
    estimate: Scalar
    holds: Mask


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


def respond(
    presolved: Presolved,
    given: Point,
    mu: Scalar | None,
    change: tuple[Vector, Multipliers],
    active: Mask,
    estimates_error: Array | bool,
) -> tuple[Vector, Multipliers, Scalar, Mask]:
    """The caller's dX and dy for a `change` of C and b, and their error if that is asked for.

    The mask says where they pass the first pass's own test.
    """
    problem = presolved.problem
    space, (point, _, strict, exact) = problem.space, _polished(problem, given, mu, active)
    Z = materialise(point.X - point.S)
    residuals = problem.residuals(point)
    size = xp.maximum(residuals.size, EPS * norm(Z)) * (_DISTURBANCE * _REACH)
    noise = size * _noise(problem.b, 0), size * _noise(Z, 1)
    R, r = presolved.data(*change)

    def trial(state: _Trials) -> _Trials:
        first = state.number == 0
        frame = space.eigen_frame(Z + xp.array(_SIGNS)[state.number] * state.shift, mu=mu)
        error = Exactness.of(problem, frame, Z, residuals, mu).residual
        if problem.settings.rank_revealing:
            solve = RankRevealing.build(problem, frame, mu, error).solve
        else:
            system = Linearisation.build(problem, frame, mu)
            solve = functools.partial(system.solve, active=active, accuracy=ACCURACY)

        def probe(number: Array, state: _Probes) -> _Probes:
            """The system is symmetric, so its response to noise is nearly the worst disturbance."""
            last = number == _PROBES
            sides = select(last, (r, R), state.disturbance)
            dX, dy, _ = response = solve(*sides)
            scale = ratio(size, xp.hypot(norm(dX), norm(dy)))
            shift = xp.where(last, state.shift, dX - sides[1] + problem.A.combine(dy))
            return _Probes((scale * dy, scale * dX), shift, response)

        # Only an estimate's first trial needs the probes that come before the true right-hand side.
        begin = _Probes(noise, state.shift, Direction(Z, r, size))
        skipped = xp.where(first & (estimates_error != 0), 0, _PROBES)
        probed = fori_loop(skipped, _PROBES + 1, probe, begin)
        dX, dy, defect = probed.response

        least = ZERO * norm(xp.concatenate([dX, dy, R, r]))
        floors = presolved.restore(
            *(least * _noise(v, 2) for v in (dX, dy, dX)), *(0 * v for v in change)
        )
        dX, dy, _ = presolved.restore(dX, dy, dX, *change)
        moved = xp.maximum(
            _relative(dX - state.dX, norm(state.dX) + norm(floors[0])),
            _relative(dy - state.dy, norm(state.dy) + norm(floors[1])),
        )
        residual = _relative(defect[None], norm(xp.concatenate([R, r])))
        estimate = xp.maximum(
            state.estimate, xp.where(first, residual, ERROR_WEIGHT * moved / _REACH)
        )
        found = dX, dy, equations_hold(probed.response, r, R, error)
        dX, dy, holds = select(first, found, (state.dX, state.dy, state.holds))
        return _Trials(state.number + 1, probed.shift, dX, dy, estimate, holds)

    # The derivative in A is made of the X and y that were given.
    given_Z = given.X - given.S
    estimate = ERROR_WEIGHT * _relative(given_Z - Z, norm(Z))
    estimate = xp.where(_overlooks_datum(problem, point, residuals), np.inf, estimate)
    shift, dX, dy = (xp.zeros_like(v) for v in (Z, *change))
    start = _Trials(np.int32(0), shift, dX, dy, estimate, active)
    trials = xp.where(estimates_error, len(_SIGNS), 1)
    end = while_loop(lambda state: state.number < trials, trial, start)
    estimate = xp.where(xp.isnan(end.estimate), np.inf, end.estimate)
    return end.dX, end.dy, estimate, (strict | exact) & end.holds
