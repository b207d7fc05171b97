"""One search of a careful solve: attempts on a problem's variants, until one passes the verdict.

Far bounds are left out at first, and come in as answers break them. After that, the problem is
tried in other units. A *probe* is an attempt with the cost set aside, which asks only whether there
is a feasible point. One follows a ray that runs into a far bound, since out there rounding would
hide a contradiction; one follows a ray that is to prove a model unbounded; and one follows a ray
that fell just short of a proof.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from .._linalg import Mask, select, while_loop, xp
from .._presolve import Bounds, Sides
from .._status import Status, is_certificate, is_conclusive
from .attempt import NO_STATUS, Attempt, Progress, Task
from .check import Answer
from .variant import Variant

# After this many attempts without some of the bounds, all finite ones are taken in.
_MOST_RELAXATIONS = 4
# A thin contradiction's ray stalls at about 1e-8.
_NEARLY_PROVED = 1e-5


class _Plan(NamedTuple):
    """The variant to try next."""

    relaxations: Array  # how many attempts have left bounds out
    out: Sides
    later: Sides  # the bounds that stay out once this variant has been tried
    first_choice: Mask  # of units
    probed: Array  # in a probe, the certificate whose cost is set aside

    @property
    def probing(self) -> Mask:
        return self.probed != NO_STATUS


class _Confirmation(NamedTuple):
    """A certificate that a model is unbounded stands only once a feasible point is known."""

    waiting: Mask  # whether the answer that is kept is such a certificate
    has_point: Mask


class _Result(NamedTuple):
    """What came of one attempt."""

    attempt: Attempt
    answer: Answer
    broken: Sides  # the bounds that were left out, and that the answer breaks

    @property
    def claim(self) -> Array:
        return self.attempt.outcome.status


class _Attempts(NamedTuple):
    plan: _Plan
    confirmation: _Confirmation
    kept: Answer
    progress: Progress
    running: Mask


def _improves(new: Answer, old: Answer) -> Mask:
    new_near, old_near = (answer.status == Status.INACCURATE for answer in (new, old))
    return is_conclusive(new.status) | xp.where(
        new_near == old_near, new.error <= old.error, new_near
    )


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


def _try(task: Task, view: Variant, held: np.ndarray | None, state: _Attempts) -> _Result:
    """Solve the variant that is planned, and judge the answer on the whole problem."""
    plan, method, eps = state.plan, task.method, task.eps
    variant, left_out = (
        view.probe(plan.probed),
        Sides(*map(xp.logical_or, plan.out, view.seen.infinite)),
    )
    data, scaled_rows = (
        variant.seen.without(left_out),
        view.scaled_rows.without(view.seen.spare(left_out)),
    )
    presolved = scaled_rows.presolve(data, eps, held, method._scales, plan.first_choice)
    problem = presolved.problem._replace(careful=True, sturdy=True)
    presolved, start = presolved._replace(problem=problem), method._cold_start(problem)
    attempt = Attempt.make(task, data, presolved, start, state.running, state.progress)
    return _Result(attempt, *variant.judged(task, plan.out, attempt))


def _keep_better(state: _Attempts, answer: Answer) -> Answer:
    """A probe's optimum is not the problem's, so only its certificate counts."""
    better = xp.where(
        state.plan.probing, is_certificate(answer.status), _improves(answer, state.kept)
    )
    return select(state.running & better, answer, state.kept)


def _confirm(task: Task, state: _Attempts, result: _Result) -> tuple[_Confirmation, Mask]:
    """The confirmation after this result, and whether the result itself needs one."""
    status, (waiting, has_point) = result.answer.status, state.confirmation
    # With smoothing but no cost, the set may have no centre to find.
    feasible = status == Status.OPTIMAL if task.smoothing is None else ~is_certificate(result.claim)
    has_point = has_point | state.plan.probing & (state.plan.probed == task.unbounded) & feasible
    needed = (status == task.unbounded) & ~has_point
    still_waiting = needed | (waiting & ~is_certificate(status) & ~feasible)
    return _Confirmation(xp.where(state.running, still_waiting, waiting), has_point), needed


def _choose_probe(task: Task, plan: _Plan, result: _Result, to_confirm: Mask) -> Array:
    """The probe that is to follow on the same bounds and units, or `NO_STATUS`."""
    blocked = is_certificate(result.claim) & result.broken.any()
    hint = _hint(result.attempt) if task.method._homogeneous else NO_STATUS
    probe = xp.where(blocked | to_confirm, result.claim, hint)
    to_look = ~plan.probing & ~is_conclusive(result.answer.status) & (plan.relaxations == 0)
    return xp.where(to_confirm | to_look, probe, NO_STATUS)


def _plan_next(
    task: Task, bounds: Bounds, state: _Attempts, broken: Sides, probe: Array, waiting: Mask
) -> tuple[_Plan, Mask]:
    """A probe, or else more bounds, or else other units; and whether any of those is left."""
    plan, was_waiting, stay = state.plan, state.confirmation.waiting, probe != NO_STATUS
    # A probe that only looked for a contradiction leaves the plan that it interrupted.
    looked = plan.probing & ~was_waiting
    later = select(looked, plan.later, _still_out(bounds, plan.out, broken, plan.relaxations))
    # Bounds that it keeps cannot help a search for a feasible point, and far ones deceive it.
    more_bounds = plan.out.any() & ~(plan.probing & waiting & ~broken.any())
    # The methods that promise a bound on their iterations do without a second choice of units.
    other_units = plan.first_choice & task.method._homogeneous
    following = _Plan(
        plan.relaxations + ~stay,
        select(stay | ~more_bounds, plan.out, later),
        later,
        plan.first_choice & (stay | more_bounds),
        xp.where(stay, probe, xp.where(waiting, plan.probed, NO_STATUS)),
    )
    return following, stay | more_bounds | other_units


def search(
    task: Task, view: Variant, held: np.ndarray | None, valid: Mask, progress: Progress
) -> tuple[Answer, Progress]:
    def try_once(state: _Attempts) -> _Attempts:
        result = _try(task, view, held, state)
        kept, progress = _keep_better(state, result.answer), result.attempt.progress
        confirmation, to_confirm = _confirm(task, state, result)
        probe, waiting = _choose_probe(task, state.plan, result, to_confirm), confirmation.waiting
        plan, untried = _plan_next(task, view.seen, state, result.broken, probe, waiting)
        unanswered = waiting | ~is_conclusive(kept.status)
        running = state.running & untried & unanswered & (progress.steps < task.max_steps)
        return _Attempts(plan, confirmation, kept, progress, running)

    none, yes, far = xp.zeros_like(progress.steps), xp.ones_like(valid), view.seen.far
    plan, invalid = _Plan(none, far, far, yes, none + NO_STATUS), Answer.invalid(view.seen.data)
    start = _Attempts(plan, _Confirmation(~yes, ~yes), invalid, progress, valid)
    end = while_loop(lambda state: state.running.any(), try_once, start)
    return end.kept.failed(end.confirmation.waiting), end.progress
