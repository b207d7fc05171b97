"""The state of the fallback, and one of its attempts: change the problem, solve, and check.

Remedies read a `Search` and change its `Variant`. Whatever the variant, an answer is checked on the
problem with all its bounds and its own A.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Int

from .._common import EPS, ROUNDINGS
from .._kkt import Data
from .._linalg import (
    AnyMatrix,
    Mask,
    Multipliers,
    Scalar,
    Vector,
    entrywise,
    for_each,
    norm,
    select,
    xp,
)
from .._presolve import BadlyScaledRows, Bounds, Presolver, Sides
from .._status import Status, is_certificate
from .attempt import NO_STATUS, Attempt, Progress, Task
from .check import Answer, LargeTerms, check_answer, survives

# A certificate overrules an optimum if its gain is this many `tol` of that gain's own terms,
_DECISIVE = 100
# unless the normalised problem holds there to this many roundings of the data.
_FEASIBLE_ROUNDINGS = 1e4
# In a normalised ray, a part this far below the whole is on its way to zero.
_VANISHING = 1e-9


class Original(NamedTuple):
    """The problems as the caller gave them, with what all attempts need to know of them."""

    task: Task
    bounds: Bounds
    scaled_rows: BadlyScaledRows
    noise: AnyMatrix  # the entries of A that look like float32's rounding
    presolver: Presolver
    start: Progress


class Variant(NamedTuple):
    """How an attempt changes the problem."""

    eps: Scalar  # rows that are redundant up to this rounding unit are dropped
    denoised: Mask  # whether `Original.noise` is taken out of A
    origin: Multipliers  # the variable is y − origin
    penalty: Sides  # added to C and to b
    penalised: LargeTerms  # the terms that the penalty is to shrink
    omitted: Sides  # the bounds that are left out
    retries: Int[Array, " tile"]  # how often bounds or units have changed. At 0, all far bounds go.
    usual_units: Mask  # whether the variable gets the units that presolve prefers
    # An earlier attempt's X and S, whose sizes then set the units. Zeros leave them to presolve.
    guide: tuple[Vector, Vector]
    # The certificate whose cost is set to zero: C for a ray in X, b for one in y. Or `NO_STATUS`.
    costless: Int[Array, " tile"]

    @property
    def has_cost(self) -> Mask:
        return self.costless == NO_STATUS


class Search(NamedTuple):
    """The state of the fallback's loop."""

    variant: Variant
    in_force: dict[str, Mask]  # the remedies, by name, that have shaped the variant
    best: Answer  # since the last restart
    has_point: Mask  # whether a feasible point has been seen since then
    has_converged: Mask  # whether an attempt since then has met `tol` in its own units
    has_run_away: Mask  # as in `Attempt`, for any attempt at all
    broken: Sides  # the omitted bounds that the last answer broke
    kept: Answer  # the one that the caller gets, if the search ends here
    progress: Progress
    flags: Int[Array, " tile"]  # a bit for each remedy that has been applied
    running: Mask

    @classmethod
    def first(cls, original: Original, remedies: Iterable[str], valid: Mask) -> "Search":
        """With far bounds left out, and float32's rounding taken for zero."""
        task, data = original.task, original.bounds.data
        no = xp.zeros_like(valid)
        count = xp.zeros_like(original.start.steps)
        zeros = Sides(xp.zeros_like(data.C), xp.zeros_like(data.b))
        no_bounds = Sides(*(side != 0 for side in zeros))
        eps = xp.full(valid.shape, task.eps, np.float64)
        variant = Variant(
            eps=eps,
            denoised=(eps > EPS) & task.method._homogeneous,
            origin=zeros.rows,
            penalty=zeros,
            penalised=LargeTerms(zeros),
            omitted=no_bounds,
            retries=count,
            usual_units=~no,
            guide=(zeros.entries, zeros.entries),
            costless=count + NO_STATUS,
        )
        nothing = Answer.invalid(data)
        in_force = dict.fromkeys(remedies, no)
        return cls(
            variant, in_force, nothing, no, no, no, no_bounds, nothing, original.start, count, valid
        )

    def changed(self, **changes: Any) -> "Search":
        return self._replace(variant=self.variant._replace(**changes))

    def unconfirmed(self, task: Task) -> Mask:
        """Whether `best` calls a model unbounded, although no feasible point is known."""
        return (self.best.status == task.unbounded) & ~self.has_point


class Trial(NamedTuple):
    """What came of one attempt."""

    attempt: Attempt
    answer: Answer
    bounds: Bounds  # as the attempt saw them
    omitted: Sides
    broken: Sides  # the omitted bounds that the answer breaks

    @property
    def claim(self) -> Int[Array, " tile"]:
        """The status before the check."""
        return self.attempt.outcome.status


def try_variant(original: Original, search: Search) -> Trial:
    """Apply the search's variant, take steps 1 to 3 of the pipeline, and check the result."""
    variant, bounds = search.variant, original.bounds
    task, (space, C, A, b) = original.task._replace(eps=variant.eps), bounds.data
    C, b = C + variant.penalty.entries, b + variant.penalty.rows
    given = bounds._replace(data=Data(space, C, A, b))
    cleaned = entrywise(lambda x, noise: x - variant.denoised * noise, A, original.noise)
    seen = bounds._replace(data=Data(space, C, cleaned, b)).seen_from(variant.origin)
    omitted = select(variant.retries == 0, seen.far, variant.omitted)
    left_out = Sides(*map(xp.logical_or, omitted, seen.infinite))

    no_C = variant.costless == Status.DUAL_INFEASIBLE
    no_b = variant.costless == Status.PRIMAL_INFEASIBLE
    given = given.without_cost(no_C, no_b)
    posed = seen.without_cost(no_C, no_b)
    origin = xp.where(no_C, 0, variant.origin)

    data = posed.without(left_out)
    rows = original.scaled_rows.without(seen.unused(left_out))
    method = task.method
    presolved = rows.presolve(
        data, task.eps, original.presolver, method._scales, variant.usual_units
    )
    if method._homogeneous:
        presolved = presolved.around(*variant.guide)
    start = method._cold_start(presolved.problem)
    attempt = Attempt.make(task, data, presolved, start, search.running, search.progress)

    def restore(attempt: Attempt, ray: Mask) -> tuple[tuple[Vector, Multipliers, Vector], Sides]:
        weight = xp.where(ray, 0.0, 1.0)
        (X, y, S), broken = posed.restore(omitted, *attempt.point(ray), weight)
        return (X, y + weight * origin, S), broken

    answer, broken = _checked(original, task, given, attempt, restore)
    return Trial(attempt, answer, seen, omitted, broken)


def _checked(
    original: Original,
    task: Task,
    given: Bounds,
    attempt: Attempt,
    restore: Callable[[Attempt, Mask], tuple[tuple[Vector, Multipliers, Vector], Sides]],
) -> tuple[Answer, Sides]:
    """The attempt's answer to the `given` problem, and the omitted bounds that it breaks.

    An attempt has a ray and a point, and is read in three ways: as it claims, as it claims but with
    the ray's vanishing parts set to zero, and as a point whatever it claims.
    """
    whole = given.finite
    scaled_rows = original.scaled_rows.without(given.unused(given.infinite))
    claim, error = attempt.outcome.status, attempt.outcome.error
    own_error = attempt.own_error
    rounded = False
    if task.smoothing is None and task.method._scales:
        rounded = (task.is_model != 0) & (own_error <= task.tol)

    def check(reading: tuple[Array, Scalar]) -> tuple[Answer, Sides]:
        claim, vanishing = reading
        (X, y, S), broken = restore(_cleared(attempt, vanishing), is_certificate(claim))
        # Each certificate has one side only.
        entries = broken.entries & (claim != Status.DUAL_INFEASIBLE)
        broken = Sides(entries, broken.rows & (claim != Status.PRIMAL_INFEASIBLE))
        point = X, *scaled_rows.balanced(whole, y, S)
        answer = check_answer(
            whole, point, claim, error, task.smoothing, task.tol, task.eps, rounded, scaled_rows
        )
        return answer.failed(broken.any()), broken

    no_ray = xp.where(is_certificate(claim), int(Status.NUMERICAL_ERROR), claim)
    readings = xp.stack([claim, claim, no_ray]), xp.array([0, _VANISHING, 0])
    claimed, cleared, as_point = for_each(check, readings)
    only_cleared = is_certificate(cleared[0].status) & ~is_certificate(claimed[0].status)
    claimed = select(only_cleared, cleared, claimed)
    # Past `tol`, a method can find a ray in data that is only feasible to within its rounding.
    proved = is_decisive(whole, claimed[0], task.tol) & (own_error > _FEASIBLE_ROUNDINGS * task.eps)
    is_sound = survives(whole, claimed[0], ROUNDINGS * original.task.eps)
    is_rounding = is_certificate(claimed[0].status) & ~is_sound
    is_point = (as_point[0].status == Status.OPTIMAL) & ~proved | is_rounding
    return select(is_point, as_point, claimed)


def is_decisive(data: Data, answer: Answer, tol: Scalar | float) -> Mask:
    """Whether it is a certificate by which every point breaks some row by far more than `tol`."""
    return survives(data, answer, _DECISIVE * tol)


def _cleared(attempt: Attempt, share: Scalar) -> Attempt:
    """With zeros for its ray's vanishing blocks, which may be in far larger units than the rest."""
    ray, space = attempt.outcome.ray, attempt.presolved.problem.space

    def clear(v: Array, sizes: Array) -> Array:
        return xp.where(sizes < share * norm(v), 0, v)

    X, S = (clear(v, space.block_norms(v)) for v in (ray.X, ray.S))
    ray = ray._replace(X=X, y=clear(ray.y, abs(ray.y)), S=S)
    return attempt._replace(outcome=attempt.outcome._replace(ray=ray))
