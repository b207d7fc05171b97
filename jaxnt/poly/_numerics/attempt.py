"""One attempt in one frame: the relaxation, a point from its moments, and its check."""

import functools
from typing import NamedTuple

import jax
import numpy as np

from ..._common import AnyArray
from ..._linalg import xp
from ..._status import Status, is_solved
from .._structure import MomentForm
from . import linear
from .check import ROUNDING, PointCheck, check_point, violation
from .frames import AffineFrame, View, in_frame
from .moments import Moments, solve_moments
from .newton import MAX_PENALTY, LocalMinimum, descend
from .problem import PolyProblem, redo

# The mean of the moments is the minimiser if that is unique, so it is held tightly and briefly.
_FIRST_PENALTY, _FIRST_STEPS = 1e4, 12
# The other starts may have far to go, along constraints that bend.
_STARTS, _PENALTY, _STEPS = 24, 1e2, 150
_BLIND = 4  # the last starts ignore the moments, in case those mislead
# A variance below this share of the second moment is the solver's error.
_NO_SPREAD = 1e-7
# Of points whose values are this close, the first is taken, so that rounding does not choose.
_TIE = 1e-13


class Estimate(NamedTuple):
    """In the caller's coordinates."""

    x: AnyArray
    multipliers: AnyArray
    minimal: AnyArray
    check: PointCheck
    bound: AnyArray  # lowered by the margin
    margin: AnyArray
    error: AnyArray
    slopes: AnyArray  # of the bound, in each coefficient
    status: AnyArray
    certified: AnyArray
    scale: AnyArray
    spread: AnyArray  # how far from x the moments lie, as a root mean square


@functools.cache
def _draws(n: int) -> tuple[np.ndarray, np.ndarray]:
    """For each start, a draw to be correlated, and an offset: `[n, starts, 1]`.

    The first is the mean. Signs alone reach minimisers that mirror each other exactly. The last
    third have offsets, to leave saddles and to search where the moments say nothing.
    """
    rng, third = np.random.default_rng(0), _STARTS // 3
    signs = rng.choice([-1.0, 1.0], (n, third // 2))
    spread = np.concatenate([signs, -signs, rng.normal(size=(n, 2 * third))], 1)
    offsets = rng.normal(size=(n, _STARTS)) * (np.arange(_STARTS) >= 2 * third) / 2
    spread = np.concatenate([np.zeros((n, 1)), spread[:, :-1]], 1)
    return spread[..., None], offsets[..., None]


def _search(
    problem: PolyProblem, view: View, mean: AnyArray, products: AnyArray, first: LocalMinimum
) -> tuple[LocalMinimum, PointCheck]:
    """The best of the moments' mean, the first point, and descents from many more starts.

    The starts have the moments' mean and covariance.
    """
    system, n = problem.system, problem.system.n
    floor = _NO_SPREAD * abs(products[np.arange(n), np.arange(n)])
    multiples, offsets = _draws(n)
    covariance = products - mean[:, None] * mean
    drawn = mean[:, None] + linear.correlated(system.graph, covariance, floor, multiples)
    drawn = drawn * (np.arange(_STARTS) < _STARTS - _BLIND)[:, None] + offsets
    # Large multipliers let the objective pull a start far from the constraints. So the mean
    # starts once more, held to them as tightly as a descent allows.
    starts = xp.concatenate([drawn.reshape(n, -1), mean], 1)
    penalties = np.repeat([_PENALTY] * _STARTS + [MAX_PENALTY], mean.shape[-1])
    start = starts, xp.zeros((system.count - 1, starts.shape[1]))
    tiled = xp.tile(view.framed, (1, _STARTS + 1))
    descended = descend(system, tiled, start, penalties, _STEPS, problem.accuracy)
    unmoved = LocalMinimum(mean, first.multipliers, xp.zeros_like(first.minimal))
    candidates = jax.tree.map(lambda *x: xp.concatenate(x, -1), descended, first, unmoved)
    return _best(problem, view, candidates)


def _best(
    problem: PolyProblem, view: View, points: LocalMinimum
) -> tuple[LocalMinimum, PointCheck]:
    """For each problem its lowest feasible point, or else the one that is nearest to feasible.

    `points` holds several batches, one after another.
    """
    system, width = problem.system, view.framed.shape[-1]
    count = points.u.shape[-1] // width
    view = jax.tree.map(lambda x: xp.tile(xp.broadcast_to(x, (len(x), width)), (1, count)), view)
    checks = check_point(problem, view, points.u)

    def by_problem(x: AnyArray) -> AnyArray:
        return xp.nan_to_num(x, nan=np.inf).reshape(count, width)

    powers = system.powers(points.u)
    values = system.values(view.framed, powers)
    terms = system.values(abs(view.framed), abs(powers))
    worst = (violation(system, values) / (1 + terms[1:])).max(0, initial=0)
    worst = by_problem(xp.where(checks.feasible, -1, worst))
    # A point may owe its value to its violation if it has not settled, or far out, to rounding.
    doubt = ~points.minimal * problem.tol * terms[0] + checks.rounding / view.sizes[0]
    score = xp.where(worst == worst.min(0), by_problem(values[0] + doubt), np.inf)
    tied = score <= score.min(0) + _TIE * terms[0].reshape(count, width)
    # `argmax` picks its type as it is lowered, when x64 may be off again.
    best = xp.where(tied, np.arange(count)[:, None], count - 1).min(0)
    return jax.tree.map(lambda x: x[..., best * width + xp.arange(width)], (points, checks))


def _first_point(
    problem: PolyProblem, framed: AnyArray, mean: AnyArray, slopes: AnyArray
) -> LocalMinimum:
    """From the mean. An inequality's multiplier is the bound's slope in its constant."""
    system = problem.system
    constants = np.array(system.starts[1:-1], np.int32)
    start = mean, xp.where(system.is_equality, 0, xp.maximum(-slopes[constants], 0))
    return descend(system, framed, start, _FIRST_PENALTY, _FIRST_STEPS, problem.accuracy)


def attempt(
    problem: PolyProblem,
    form: MomentForm,
    coefficients: AnyArray,
    frame: AffineFrame,
    shared: AnyArray | None = None,
) -> Estimate:
    """`shared` holds the coefficients once, if all have the same constraints and frame."""
    system = problem.system
    first = problem.system.starts[1]
    view = in_frame(system, coefficients, frame)
    framed, sizes = view.framed, view.sizes
    constraints = (framed if shared is None else in_frame(system, shared, frame).framed)[first:]
    if system.count == 1:
        constraints = np.zeros((0, 1))
    valid = xp.isfinite(coefficients).all(0)
    objective = xp.where(valid, framed[:first], np.nan)
    moments: Moments = solve_moments(form, objective, constraints, dict(problem.options))

    solved, status = is_solved(moments.status, accept_inaccurate=True), moments.status
    at_centre = system.powers(frame.centre)
    offset = system.values(coefficients, at_centre)[0]
    rounding = ROUNDING * system.values(abs(coefficients), abs(at_centre))[0]
    # The relaxation of a constant has no error to speak of.
    unit = xp.where(abs(framed[:first]).max(0) > 0, sizes[0], 0)
    margin = xp.where(solved, unit * moments.margin, 0)
    estimate = offset + unit * moments.bound
    bound = xp.where(solved, estimate - margin - rounding, -np.inf)
    bound = xp.where(status == Status.PRIMAL_INFEASIBLE, np.inf, bound)

    def meets(point: LocalMinimum, check: PointCheck) -> AnyArray:
        # The solver's error weighs more at a point outside the frame.
        weight = abs(system.powers(point.u)[system.own[:first]]).max(0)
        doubt = xp.maximum(margin, unit * moments.error * weight)
        as_given = abs(check.value - estimate) - check.rounding - rounding
        gap = xp.maximum(as_given, abs(check.rise - unit * moments.bound)) + doubt
        return solved & check.feasible & check.sharp & (gap <= check.allowed)

    mean = xp.where(solved, moments.mean, 0)
    slopes = xp.where(solved, moments.slopes, 0)
    products = xp.where(solved, moments.products, np.eye(system.n)[..., None])
    point = _first_point(problem, framed, mean, slopes)
    check = check_point(problem, view, point.u)
    point, check = redo(
        valid & ~(point.minimal & meets(point, check)),
        functools.partial(_search, problem),
        (view, mean, products, point),
        (point, check),
    )

    squares = products[np.arange(system.n), np.arange(system.n)]
    ratios = sizes[0] / sizes
    slopes = slopes * ratios[system.owner] * system.powers(frame.scale)[system.own]
    answer = Estimate(
        xp.where(valid, frame.centre + frame.scale * point.u, 0),
        point.multipliers * ratios[1:],
        valid & point.minimal & check.feasible,
        check,
        bound,
        margin + rounding,
        moments.error,
        system.shift_transposed(slopes, at_centre),
        status,
        (status == Status.OPTIMAL) & meets(point, check),
        frame.scale * xp.ones_like(mean),
        frame.scale * xp.sqrt(abs(squares - 2 * mean * point.u + point.u**2)),
    )
    return refuted(answer, check)


def refuted(answer: Estimate, check: PointCheck) -> Estimate:
    """The answer without its bound, wherever a feasible point is below that."""
    wrong = check.feasible & (check.ceiling < answer.bound)
    return answer._replace(
        bound=xp.where(wrong, -np.inf, answer.bound),
        status=xp.where(wrong, int(Status.NUMERICAL_ERROR), answer.status),
        certified=answer.certified & ~wrong,
    )
