"""The derivative's fallback: the derivative where float64 determines it, and else a substitute.

A small residual in the linear system says nothing of a point that is not quite the solution. So
the point is polished once more, and the system is solved again, in up to four trials:

    1. at the point      An answer of ordinary size that solves its equations is the derivative.
    2, 3. to each side   The point is moved as its residual could move it. If the answer stays, it
                         is the derivative. If it moves a little, too few of its digits are right.
    4. blurred           If it moves a lot, it was made of eigenvalues that are only the point's
                         error, and no derivative exists. These are set to zero.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from .._common import EPS
from .._cones import Space, ratio
from .._kkt import Point, Problem, Residuals
from .._linalg import (
    Mask,
    Multipliers,
    Scalar,
    Vector,
    cond,
    dot,
    for_each,
    materialise,
    norm,
    select,
    while_loop,
    widen,
    xp,
)
from .._presolve import Presolved
from .._solver import Polished, polish
from .linear import Found, LinearSystem

# An estimated relative error counts with this weight beside the residual, so that the line of 1e-6
# is crossed a few times before the error reaches 1e-3.
_ERROR_WEIGHT = 5e-3
# Rounding hides errors about as large as the residual that it leaves. This share of them may lie
# in the direction that moves the point most, beside the part of the residual that is seen there.
_HIDDEN = 0.5
# An estimate also moves every eigenvalue by this many residuals, past zero if it is weakly active.
_ACROSS = 4
# A derivative below this share of its system's terms is zero, and has no relative error.
_ZERO = 1e-6
# The side of the point on which each trial is made.
_SIGNS = (0.0, 1.0, -1.0, 0.0)
# Steps of inverse iteration, which turn noise into the worst disturbance.
_PROBES = 2
# A degenerate point is right only to a root of the rounding, at worst about its fourth. So what is
# below this may be its error.
_BLUR = 1e-3
# Dividing by such an error makes an answer at least 1/_BLUR times its right side. One that is
# nearer to 1 than to that, in decades, needs no trials.
_ORDINARY = _BLUR**-0.5
# With an estimated error above this, an answer has fewer than the three digits that it must have.
_ACCURATE = 1e-3
# With an estimated error above this, not even its first digit is determined.
_UNDETERMINED = 0.1
# A whole move can reach another face, so the third trial goes this share of the way, and scales the
# effect up. With less, its own rounding could make an accurate answer look undetermined.
_SHORT = _ACCURATE / _UNDETERMINED
# The weights of S in X − S. Larger ones would let the rounding of one side drown the other.
_TILTS = (1.0, 1e5, 1e-5)
# An equation that misses by this share of all its terms has not been solved at all.
_OVERLOOKED = 0.01


class Response(NamedTuple):
    """The caller's dX and dy, and how far they can be trusted."""

    dX: Vector
    dy: Multipliers
    error_estimate: Scalar  # what `derivative_residual` reports, if that was asked for
    converged: Mask  # whether they solve their equations, or all of them that can be solved
    accurate: Mask  # whether they have three right digits, or are a substitute
    regular: Mask  # whether the point is exact, and they are no substitute


class _Polishes(NamedTuple):
    number: Array | np.int32
    best: Polished
    running: Mask


class _Probes(NamedTuple):
    number: Array | np.int32
    disturbance: tuple[Multipliers, Vector]
    shift: tuple[Vector, Vector]
    found: Found
    running: Mask


class _Trials(NamedTuple):
    number: Array | np.int32
    shift: tuple[Vector, Vector]  # how far the disturbance moves X and S
    kept: Found
    # Estimates of its relative error. They differ if it is the derivative on one side.
    own_side: Scalar
    both_sides: Scalar
    running: Mask


def _relative(difference: Array, size: Scalar) -> Scalar:
    return xp.where((difference != 0).any(0), norm(difference) / size, 0)


def _noise(like: Array, seed: int) -> Array:
    """A fixed unit vector in no special direction."""
    values = np.random.default_rng(seed).normal(size=len(like))
    return widen(values / np.linalg.norm(values), like)


def _split(space: Space, Z: Vector) -> tuple[Vector, Vector]:
    return space.split(space.eigen_frame(Z), Z, None)


def _tilted(space: Space, point: Point, tilt: Array) -> Point:
    """The complementary pair that keeps each x above `tilt` times its s, and each other s."""
    X, S = _split(space, materialise(point.X - tilt * point.S))
    tilted = (tilt != 1) & ~widen(space.squares(), X)
    return Point.plain(xp.where(tilted, X, point.X), point.y, xp.where(tilted, S / tilt, point.S))


def _moved(space: Space, point: Point, shift: tuple[Vector, Vector], length: Scalar) -> Vector:
    """Z once X and S have gone this `length` along their `shift`, and back into their cones.

    A straight move that turns X by t gives it an eigenvalue of −t², which can outweigh one of S.
    """
    X, S = point.X + length * shift[0], point.S + length * shift[1]
    (_, X_lacks), (S_lacks, _) = for_each(partial(_split, space), xp.stack([X, -S]))
    return X - S + xp.where(widen(space.squares(), X), 0, X_lacks - S_lacks)


def _polished(problem: Problem, given: Point, mu: Scalar | None, active: Mask) -> Polished:
    """The polish takes the larger of x and s for the one that stays. Where both are tiny, that
    can be the wrong one, and it then fails. So it is tried again with each side favoured."""
    space = problem.space

    def attempt(state: _Polishes) -> _Polishes:
        number, best, running = state
        start = given if mu is not None else _tilted(space, given, xp.array(_TILTS)[number])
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


class _Question(NamedTuple):
    """A `change` of the caller's C and b, which is R and r in the solver's units."""

    presolved: Presolved
    change: tuple[Vector, Multipliers]
    R: Vector
    r: Multipliers

    @property
    def size(self) -> Scalar:
        return xp.hypot(norm(self.R), norm(self.r))

    def restored(self, found: Found) -> tuple[Vector, Multipliers]:
        dX, dy, _ = self.presolved.restore(found.dX, found.dy, found.dX, *self.change)
        return dX, dy

    def is_doubtful(self, found: Found) -> Mask:
        """Whether the point's error may have made this answer. Without curved cones it cannot."""
        is_ordinary = found.size <= _ORDINARY * self.size
        return ~(found.converged & is_ordinary) & self.presolved.problem.space.is_curved

    def distance(self, found: Found, other: Found) -> Scalar:
        """How far another answer is from this one, in the worse of the caller's dX and dy."""
        least = _ZERO * xp.hypot(found.size, self.size)
        noise = (least * _noise(v, 2) for v in (found.dX, found.dy, found.dX))
        floors = self.presolved.restore(*noise, *(0 * v for v in self.change))[:2]
        parts = zip(self.restored(found), self.restored(other), floors, strict=True)
        in_X, in_y = (_relative(new - old, norm(old) + norm(floor)) for old, new, floor in parts)
        return xp.where(xp.isnan(in_X + in_y), np.inf, xp.maximum(in_X, in_y))


def respond(
    presolved: Presolved,
    given: Point,
    mu: Scalar | None,
    change: tuple[Vector, Multipliers],
    active: Mask,
    estimates_error: Array | bool,
) -> Response:
    """The response to a `change` of C and b. An error estimate takes every problem to trial 3."""
    problem, question = presolved.problem, _Question(presolved, change, *presolved.data(*change))
    point, _, strict, exact = _polished(problem, given, mu, active)
    Z, residuals = materialise(point.X - point.S), problem.residuals(point)
    residual = xp.maximum(residuals.size, EPS * norm(Z))
    # Nearly dependent rows make y huge, and its rounding is no sign of a poor point.
    error = residuals.size / (1 + norm(Z) + norm(point.y))
    across = xp.where(estimates_error, _ACROSS * residual, 0) * problem.space.identity(Z)

    def trial(state: _Trials) -> _Trials:
        first, second, third, last = (state.number == i for i in range(len(_SIGNS)))
        sign = xp.array(_SIGNS)[state.number]
        reach = xp.where(third & (estimates_error == 0), _SHORT, 1)
        aside = partial(_moved, problem.space, point, state.shift, sign * reach)
        moved = cond(sign != 0, aside, lambda: Z) + sign * across
        system = LinearSystem.build(problem, moved, mu, error, xp.where(last, _BLUR, 0))

        def probe(state: _Probes) -> _Probes:
            """The question, and then the worst disturbance, which noise turns into."""
            is_question = state.number == 0
            r, R = select(is_question, (question.r, question.R), state.disturbance)
            found = dX, dy, _, _ = system.solve(r, R, state.running)
            # The system is symmetric, so its response is the next disturbance.
            size = found.size
            seen = abs(dot(dy, residuals.primal)) + abs(dot(dX, residuals.dual))
            scale = ratio(_HIDDEN * residual + ratio(seen, size), size)
            disturbance = select(is_question, state.disturbance, (scale * dy, scale * dX))
            found = select(is_question, found, state.found)
            running = state.running & first & (question.is_doubtful(found) | (estimates_error != 0))
            shift = dX, R - problem.A.combine(dy)
            return _Probes(state.number + 1, disturbance, shift, found, running)

        noise = residual * _noise(problem.b, 0), residual * _noise(Z, 1)
        begin = _Probes(np.int32(0), noise, state.shift, state.kept, state.running)
        probed = while_loop(lambda s: (s.number <= _PROBES) & s.running.any(), probe, begin)
        shift, running = select(first, (probed.shift, probed.running), (state.shift, state.running))
        kept = select(first | last & running, probed.found, state.kept)

        effect = question.distance(state.kept, probed.found) / reach
        both_sides = xp.maximum(state.both_sides, xp.where((second | third) & running, effect, 0))
        # A move may cross a kink, so it is enough that the answer stays on one side. `state` has
        # the second trial's effect.
        lesser = xp.minimum(state.both_sides, effect)
        nearer = xp.where(kept.converged & (lesser <= _ACCURATE), lesser, both_sides)
        own_side = xp.where(third & running, nearer, state.own_side)
        running = running & (~third | (own_side > _UNDETERMINED))
        return _Trials(state.number + 1, shift, kept, own_side, both_sides, running)

    zero, still = xp.zeros_like(residual), xp.zeros_like(Z)
    nothing = Found(still, xp.zeros_like(point.y), zero, active)
    start = _Trials(np.int32(0), (still, still), nothing, zero, zero, active)
    end = while_loop(lambda s: (s.number < len(_SIGNS)) & s.running.any(), trial, start)
    is_substitute = end.own_side > _UNDETERMINED
    # A substitute divides by no share and no singular value below the blur. A larger one is still
    # made of the point's error.
    is_bounded = _BLUR**2 * end.kept.size <= question.size

    # The derivative in A is made of the X and y that were given.
    spread = xp.maximum(end.both_sides, _relative(given.X - given.S - Z, norm(Z)))
    estimate = xp.maximum(_relative(end.kept.unmet[None], question.size), _ERROR_WEIGHT * spread)
    unknown = xp.isnan(estimate) | _overlooks_datum(problem, point, residuals)
    return Response(
        *question.restored(end.kept),
        error_estimate=xp.where(unknown, np.inf, estimate),
        converged=end.kept.converged,
        accurate=(end.own_side <= _ACCURATE) | is_substitute & is_bounded,
        regular=(strict | exact) & ~is_substitute,
    )
