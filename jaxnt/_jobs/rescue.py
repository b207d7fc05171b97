"""The careful solve: attempts on variants of a problem, until an answer passes the verdict.

Far bounds are left out at first, and come in as answers break them. After that, the problem is
tried in other units. A *probe* is an attempt with the cost set aside, which asks only whether there
is a feasible point. One follows a ray that runs into a far bound, since out there rounding would
hide a contradiction; one follows a ray that is to prove a model unbounded; and one follows a ray
that fell just short of a proof.

An optimum that rests on a far bound has few digits left for its small entries. So it is sought once
more, with the origin moved out there.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from .._linalg import select, while_loop, xp
from .._presolve import Bounds, Presolved, Reduction, Sides
from .._status import Status
from .._systems import Mask, Multipliers
from .attempt import NO_STATUS, Attempt, Progress, Task, is_ray, is_settled
from .preparation import rounding_unit
from .variant import Variant, is_decisive
from .verdict import Answer

# After this many attempts without some of the bounds, all finite ones are taken in.
_MOST_RELAXATIONS = 4
# A thin contradiction's ray stalls at about 1e-8.
_NEARLY_PROVED = 1e-5
# A point with a larger error is no guide to where the optimum lies.
_NEAR = 1e-4
# The slack that stands for an infinite one, since results are finite. It fits float32.
_INFINITE_SLACK = 1e30


class _Attempts(NamedTuple):
    relaxations: Array  # how many attempts have left bounds out
    out: Sides
    later: Sides  # the bounds that stay out once this variant has been tried
    first_choice: Mask  # of units
    probed: Array  # in a probe, the certificate whose cost is set aside
    confirming: Mask  # whether `kept` is a certificate that waits for a feasible point
    confirmed: Mask  # whether a probe has found such a point
    kept: Answer
    progress: Progress
    open_: Mask


class _Searches(NamedTuple):
    moved: Array  # whether this is the second
    origin: Multipliers
    kept: Answer
    progress: Progress
    open_: Mask


def _improves(new: Answer, old: Answer) -> Mask:
    new_near, old_near = (answer.status == Status.INACCURATE for answer in (new, old))
    return is_settled(new.status) | xp.where(new_near == old_near, new.error <= old.error, new_near)


def _hint(attempt: Attempt) -> Array:
    """The probe that would finish a certificate which the attempt came near, if there is one.

    A ray in X is spoilt by what is left of b, and one in y by what is left of C.
    """
    problem, ray = attempt.presolved.problem, attempt.outcome.ray
    in_y, in_X = problem.ray_errors(ray, problem.residuals(ray))
    probe = xp.where(in_X < in_y, int(Status.PRIMAL_INFEASIBLE), int(Status.DUAL_INFEASIBLE))
    near = (xp.minimum(in_y, in_X) < _NEARLY_PROVED) & (ray.kappa > ray.tau)
    return xp.where(near, probe, NO_STATUS).astype(np.int32)


def _still_out(bounds: Bounds, out: Sides, broken: Sides, relaxations: Array) -> Sides:
    """First the nearest broken bounds come in, later all that are as near, and at last all."""
    taken = bounds.nearest(select(broken.any(), broken, out))
    only_broken = broken.any() & (relaxations == 0)
    return Sides(
        *(
            was & ~(near & (hit | ~only_broken)) & (relaxations + 1 < _MOST_RELAXATIONS)
            for was, near, hit in zip(out, taken, broken, strict=True)
        )
    )


def _search(
    task: Task, view: Variant, held: np.ndarray | None, valid: Mask, progress: Progress
) -> tuple[Answer, Progress]:
    bounds = view.seen
    eps, method, unbounded = rounding_unit(task.dtype), task.method, task.unbounded

    def make_attempt(state: _Attempts, variant: Bounds) -> Attempt:
        data = variant.without(Sides(*map(xp.logical_or, state.out, bounds.infinite)))
        reduction = Reduction.build(data.space, data.A, eps, held)
        units = method._scales, state.first_choice
        presolved = Presolved.build(reduction, data.C, data.b, eps, *units)
        problem = presolved.problem._replace(careful=True, sturdy=True)
        presolved, start = presolved._replace(problem=problem), method._cold_start(problem)
        return Attempt.make(task, data, presolved, start, state.open_, state.progress)

    def try_once(state: _Attempts) -> _Attempts:
        relaxations, out, later, first_choice, probed, confirming, confirmed, kept, _, open_ = state
        variant = view.probe(probed)
        attempt = make_attempt(state, variant.seen)
        answer, broken = variant.judged(task, out, attempt)
        claim, probing, proved = attempt.outcome.status, probed != NO_STATUS, is_ray(answer.status)
        kept = select(open_ & xp.where(probing, proved, _improves(answer, kept)), answer, kept)

        feasible = answer.status == Status.OPTIMAL
        if task.smoothing is not None:
            # Without a cost, the set may have no centre to find.
            feasible = ~is_ray(claim)
        confirmed = confirmed | probing & (probed == unbounded) & feasible
        to_confirm = (answer.status == unbounded) & ~confirmed
        # A probe that only looked for a contradiction leaves the plan that it interrupted.
        looked = probing & ~confirming
        confirming = xp.where(open_, to_confirm | (confirming & ~proved & ~feasible), confirming)
        blocked = is_ray(claim) & broken.any()
        hint = _hint(attempt) if method._homogeneous else NO_STATUS
        probe = xp.where(blocked | to_confirm, claim, hint)
        to_look = ~probing & ~is_settled(answer.status) & (probe != NO_STATUS) & (relaxations == 0)
        stay = to_confirm | to_look
        later = select(looked, later, _still_out(bounds, out, broken, relaxations))
        # Bounds that it keeps cannot help a search for a feasible point, and far ones deceive it.
        widening = out.any() & ~(probing & confirming & ~broken.any())

        # The methods that promise a bound on their iterations do without a second choice of units.
        open_ = open_ & (stay | widening | first_choice & method._homogeneous)
        open_ = open_ & (
            (confirming | ~is_settled(kept.status)) & (attempt.outcome.steps < task.max_steps)
        )
        return _Attempts(
            relaxations + ~stay,
            select(stay | ~widening, out, later),
            later,
            first_choice & (stay | widening),
            xp.where(stay, probe, xp.where(confirming, probed, NO_STATUS)),
            confirming,
            confirmed,
            kept,
            attempt.progress,
            open_,
        )

    none, yes = xp.zeros_like(progress.steps), xp.ones_like(valid)
    far, invalid = bounds.far, Answer.invalid(bounds.data)
    start = _Attempts(none, far, far, yes, none + NO_STATUS, ~yes, ~yes, invalid, progress, valid)
    end = while_loop(lambda state: state.open_.any(), try_once, start)
    return end.kept.failed(end.confirming), end.progress


def solve_carefully(
    task: Task, bounds: Bounds, held: np.ndarray | None, valid: Mask, progress: Progress
) -> tuple[Answer, Progress]:
    def search(state: _Searches) -> _Searches:
        moved, origin, kept, progress, open_ = state
        view = Variant(bounds, bounds.seen_from(origin), origin)
        answer, progress = _search(task, view, held, open_, progress)
        stands = (answer.status == Status.OPTIMAL) | is_decisive(bounds.data, answer, task.tol)
        kept = select(open_ & (~moved | stands), answer, kept)
        origin = bounds.outlying(kept.y)
        near = (kept.status == Status.OPTIMAL) | (kept.error < _NEAR)
        open_ = open_ & (~moved & near & ~is_ray(kept.status) & (origin != 0).any(0))
        # The methods that promise a bound on their iterations do without.
        open_ = open_ & ((progress.steps < task.max_steps) & task.method._homogeneous)
        return _Searches(xp.array(True), origin, kept, progress, open_)

    origin, invalid = xp.zeros_like(bounds.data.b), Answer.invalid(bounds.data)
    start = _Searches(xp.array(False), origin, invalid, progress, valid)
    _, _, answer, progress, _ = while_loop(lambda state: state.open_.any(), search, start)

    entries, slacks = bounds.infinite.entries, bounds.slack_entries(bounds.infinite.rows)
    slack = xp.where(is_ray(answer.status) | ~valid, 0, _INFINITE_SLACK)
    X = xp.where(entries, 0, xp.where(slacks, slack, answer.X))
    S = xp.where(slacks, 0, xp.where(entries, slack, answer.S))
    return answer._replace(X=X, S=S), progress
