"""Step 5 of the pipeline: one loop over the remedies, for problems that the first pass flagged.

Each round solves a variant of the problem with the fallback's settings, puts the answer to the
tests of the remedies in force, and applies the first remedy whose trigger holds. A problem for
which none does is finished.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from jaxtyping import Array, Int

from .._kkt import Data
from .._linalg import Mask, cond, select, while_loop, xp
from .._presolve import BadlyScaledRows, Bounds, Presolver, Sides, noise_entries
from .._status import Status, is_certificate
from .attempt import Progress, Task
from .check import Answer
from .remedies import REMEDIES, Reformulation, Remedy, Retry
from .search import Original, Search, Trial, try_variant


class Redone(NamedTuple):
    """What the fallback has found."""

    answer: Answer
    progress: Progress
    remedies: Int[Array, " tile"]  # a bit for each that has been applied
    as_given: Mask  # this and the next are as in `Posed`
    on_face: Mask
    has_run_away: Mask
    unlifted: Sides  # the multiplier and y for the derivative, where it is `on_face`

    @classmethod
    def nothing(cls, data: Data, progress: Progress) -> "Redone":
        zeros = xp.zeros_like(progress.steps)
        no = zeros > 0
        sides = Sides(xp.zeros_like(data.C), xp.zeros_like(data.b))
        return cls(Answer.invalid(data), progress, zeros, no, no, no, sides)


def fall_back(
    task: Task, bounds: Bounds, presolver: Presolver, valid: Mask, progress: Progress
) -> Redone:
    data = bounds.data
    noise = noise_entries(data.space, data.A, task.noise_unit)
    original = Original(task, bounds, BadlyScaledRows.find(data), noise, presolver, progress)
    remedies = [remedy(original) for remedy in REMEDIES]
    retries = [remedy for remedy in remedies if isinstance(remedy, Retry)]
    restarts = [remedy for remedy in remedies if isinstance(remedy, Reformulation)]

    def one_round(search: Search) -> Search:
        trial = try_variant(original, search)
        search = _recorded(task, search, trial)
        best = _accepted(retries, search, search.best, trial.answer)
        search = search._replace(best=best)
        answer = best.failed(search.unconfirmed(task))
        search = search._replace(kept=_accepted(restarts, search, search.kept, answer))
        return _remedied(remedies, search, trial)

    first = Search.first(original, (remedy.name for remedy in remedies), valid)
    search = while_loop(lambda search: search.running.any(), one_round, first)
    answer = search.kept
    X, S = bounds.with_infinite_slacks(answer.X, answer.S, valid & ~is_certificate(answer.status))
    return Redone.nothing(data, search.progress)._replace(
        answer=answer._replace(X=X, S=S),
        remedies=search.flags,
        as_given=search.variant.eps < task.eps,
        has_run_away=search.has_run_away,
    )


def _recorded(task: Task, search: Search, trial: Trial) -> Search:
    """The search with what the trial has shown besides its answer."""
    variant = search.variant
    if task.smoothing is None:
        feasible = trial.answer.status == Status.OPTIMAL
    else:
        # With smoothing but no cost, the feasible set may have no centre to find.
        feasible = ~is_certificate(trial.claim)
    has_point = ~variant.has_cost & (variant.costless == task.unbounded) & feasible
    # An attempt that only looked for a contradiction says nothing of the bounds that matter.
    only_looked = ~variant.has_cost & ~search.unconfirmed(task)
    converged = variant.has_cost & (trial.attempt.own_error <= task.tol) & ~trial.broken.any()
    return search.changed(omitted=trial.omitted)._replace(
        has_point=search.has_point | search.running & has_point,
        has_converged=search.has_converged | search.running & converged,
        has_run_away=search.has_run_away | search.running & trial.attempt.has_run_away,
        broken=select(only_looked, search.broken, trial.broken),
        progress=trial.attempt.progress,
    )


def where_needed(mask: Mask, compute: Callable[[], Any], otherwise: Any) -> Any:
    """`select`, but with nothing computed unless the mask holds for some problem."""
    return cond(mask.any(), lambda: select(mask, compute(), otherwise), lambda: otherwise)


def _accepted(remedies: Sequence[Remedy], search: Search, old: Answer, new: Answer) -> Answer:
    """`new`, where it passes the test of each of these remedies that is in force. Else `old`."""
    for remedy in remedies:
        in_force = search.running & search.in_force[remedy.name]
        new = where_needed(in_force, functools.partial(remedy.accept, search, old, new), new)
    return select(search.running, new, old)


def _remedied(remedies: Sequence[Remedy], search: Search, trial: Trial) -> Search:
    """The search after the first remedy whose trigger holds. Where none does, it has ended."""

    def applied(remedy: Remedy, bit: int) -> Search:
        changed = remedy.change(search, trial)
        in_force = changed.in_force | {remedy.name: search.running}
        return changed._replace(in_force=in_force, flags=search.flags | bit)

    following, untreated = search, search.running
    for number, remedy in enumerate(remedies):
        chosen = untreated & remedy.trigger(search, trial)
        following = where_needed(chosen, functools.partial(applied, remedy, 1 << number), following)
        untreated = untreated & ~chosen
    return following._replace(running=search.running & ~untreated)
