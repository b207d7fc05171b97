"""What the fallback can try after an attempt, in the order in which it does.

To add a remedy, write a `Retry` or a `Reformulation` and list it in `REMEDIES`. If it changes the
problem in a new way, give `Variant` a field for that, and have `try_variant` read it.
"""

import abc
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Array, Int

from .._common import EPS
from .._cones import ratio
from .._linalg import Mask, dot, matvec, select, sums, widen, xp
from .._presolve import Sides, owes_to_noise
from .._settings import FAR, NEARLY_SOLVED, RAY_TOLERANCE
from .._status import Status, is_certificate, is_conclusive
from .attempt import GOAL_SHARE, NO_STATUS, Attempt
from .check import Answer, LargeTerms, check_answer
from .search import Original, Search, Trial, is_decisive

# After this many attempts without some of the bounds, all finite ones are taken in.
_MOST_RETRIES = 4
# The ray of a problem that is only just infeasible stalls at about 1e-8. This is well above that.
_NEARLY_PROVED = 1e-5
# Two values of one optimum may each be off by its gap, which is up to twice `tol` of their size.
_GAIN = 4
# The penalty on large terms, as a share of the objective's terms. The polish resolves it, and its
# square, by which it can move a curved optimum, is below the default tolerance.
_PENALTY = 1e-5


class Remedy(abc.ABC):
    """Its methods work on a tile. What they give counts only for the problems that it is for."""

    name: ClassVar[str]  # for the log

    def __init__(self, original: Original) -> None:
        self.original, self.task = original, original.task

    @abc.abstractmethod
    def trigger(self, search: Search, trial: Trial) -> Mask:
        """Which problems it may help, after the attempt `trial`."""

    @abc.abstractmethod
    def change(self, search: Search, trial: Trial) -> Search:
        """The search with the variant to try next."""

    @abc.abstractmethod
    def accept(self, search: Search, old: Answer, new: Answer) -> Answer:
        """The answer that stands, given one from before and one that was found with it in force."""

    def _has_steps(self, search: Search) -> Mask:
        return search.progress.steps < self.task.max_steps


class Retry(Remedy):
    """Another attempt at the same problem. Its answers compete for `Search.best`."""

    def accept(self, search: Search, old: Answer, new: Answer) -> Answer:
        """A conclusive answer is best, then an INACCURATE one, and then the smaller error."""
        new_near, old_near = (answer.status == Status.INACCURATE for answer in (new, old))
        better = xp.where(new_near == old_near, new.error <= old.error, new_near)
        return select(is_conclusive(new.status) | better, new, old)

    def _is_open(self, search: Search) -> Mask:
        unanswered = ~is_conclusive(search.best.status) | search.unconfirmed(self.task)
        return unanswered & self._has_steps(search)

    def _retried(self, search: Search, **changes: Any) -> Search:
        """The cost comes back, unless a feasible point is still being sought."""
        costless = xp.where(search.unconfirmed(self.task), search.variant.costless, NO_STATUS)
        return search.changed(retries=search.variant.retries + 1, costless=costless, **changes)


class Reformulation(Remedy):
    """A new search, on a changed problem. Its best answer competes for `Search.kept`."""

    def _restarted(self, search: Search, **changes: Any) -> Search:
        variant, none = search.variant, xp.zeros_like(search.running)
        first = Search.first(self.original, search.in_force, search.running)
        first = first.changed(eps=variant.eps, guide=variant.guide, denoised=none)
        return first.changed(**changes)._replace(
            kept=search.kept, progress=search.progress, has_run_away=search.has_run_away
        )


class DropCost(Retry):
    """Solve with no cost, which asks only whether there is a feasible point.

    - A ray shows a model unbounded only if the model is feasible.
    - A ray that runs into a far bound leads to where rounding would hide a contradiction.
    - If a problem is only just infeasible, the cost perturbs its certificate.
    """

    name = "drop the cost"

    def trigger(self, search: Search, trial: Trial) -> Mask:
        is_first = search.variant.has_cost & (search.variant.retries == 0)
        to_look = is_first & ~is_conclusive(trial.answer.status)
        wanted = self._to_confirm(search, trial) | to_look
        return self._is_open(search) & wanted & (self._certificate(search, trial) != NO_STATUS)

    def change(self, search: Search, trial: Trial) -> Search:
        return search.changed(costless=self._certificate(search, trial))

    def accept(self, search: Search, old: Answer, new: Answer) -> Answer:
        """An optimum without the cost is not the problem's, so only a certificate counts."""
        return select(search.variant.has_cost | is_certificate(new.status), new, old)

    def _to_confirm(self, search: Search, trial: Trial) -> Mask:
        return (trial.answer.status == self.task.unbounded) & ~search.has_point

    def _certificate(self, search: Search, trial: Trial) -> Int[Array, " tile"]:
        """The value for `Variant.costless`."""
        blocked = is_certificate(trial.claim) & trial.broken.any()
        nearly = _other_side(trial.attempt) if self.task.method._homogeneous else NO_STATUS
        return xp.where(blocked | self._to_confirm(search, trial), trial.claim, nearly)


def _other_side(attempt: Attempt) -> Int[Array, " tile"]:
    """If the attempt nearly found a certificate, the other kind, whose cost is what spoils it."""
    problem, ray = attempt.presolved.problem, attempt.outcome.ray
    in_y, in_X = problem.ray_errors(ray, problem.residuals(ray))
    other = xp.where(in_X < in_y, int(Status.PRIMAL_INFEASIBLE), int(Status.DUAL_INFEASIBLE))
    nearly = (xp.minimum(in_y, in_X) < _NEARLY_PROVED) & (ray.kappa > ray.tau)
    return xp.where(nearly, other, NO_STATUS).astype(np.int32)


class RestoreBounds(Retry):
    """Take far bounds back in: those as near as the nearest that was broken, and at last all."""

    name = "restore bounds"

    def trigger(self, search: Search, trial: Trial) -> Mask:
        # Bounds that it keeps cannot help a search for a feasible point, and far ones deceive it.
        seeks_point = ~search.variant.has_cost & search.unconfirmed(self.task)
        useless = seeks_point & ~search.broken.any()
        omitted = search.variant.omitted
        # An error that the polish could not remove may be a slope, which counts that far out.
        distances = xp.concatenate(list(map(xp.where, omitted, trial.bounds.distances, (0, 0))))
        may_slope = ~trial.attempt.polished & (
            trial.answer.error * distances.max(0) > self.task.tol
        )
        in_doubt = (trial.answer.status == Status.OPTIMAL) & may_slope & self._has_steps(search)
        is_wanted = self._is_open(search) | in_doubt & search.variant.has_cost
        return is_wanted & omitted.any() & ~useless

    def accept(self, search: Search, old: Answer, new: Answer) -> Answer:
        """An optimum gives way only to one that has gone out to a bound, and gained by it."""
        far, margin = (
            self.original.bounds.far,
            _GAIN * self.task.tol * (1 + abs(old.dual_objective)),
        )
        in_y = far.entries.any(0) & (new.dual_objective > old.dual_objective + margin)
        in_X = far.rows.any(0) & (new.primal_objective < old.primal_objective - margin)
        has_gained = (new.status == Status.OPTIMAL) & (in_y | in_X)
        return select(
            (old.status == Status.OPTIMAL) & ~has_gained, old, super().accept(search, old, new)
        )

    def change(self, search: Search, trial: Trial) -> Search:
        omitted, retries, broken = search.variant.omitted, search.variant.retries, search.broken
        nearest = trial.bounds.nearest(select(broken.any(), broken, omitted))
        is_last = retries + 1 >= _MOST_RETRIES
        pairs = zip(omitted, nearest, strict=True)
        return self._retried(
            search, omitted=Sides(*(out & ~near & ~is_last for out, near in pairs))
        )


class ChangeUnits(Retry):
    """Give the variable other units, since presolve could choose them only from the data.

    If the attempt has ended far from 1, its own X and S set them. Otherwise they become the
    caller's if they were the equilibrated ones, or the reverse.
    """

    name = "change the units"

    def trigger(self, search: Search, trial: Trial) -> Mask:
        is_far = self._is_far(search, trial)
        has_choice = self._is_open(search) & (is_far | search.variant.usual_units)
        # An optimum that only just meets `tol` may miss it once a model's reductions are undone.
        share = search.best.error / self.task.tol
        is_narrow = (search.best.status == Status.OPTIMAL) & (share > GOAL_SHARE) & (share <= 1)
        in_doubt = (search.best.is_rough_ray | is_narrow) & is_far & self._has_steps(search)
        return (has_choice | in_doubt) & self.task.method._homogeneous

    def change(self, search: Search, trial: Trial) -> Search:
        X, _, S = trial.attempt.furthest.point(xp.zeros_like(search.running))
        is_far = self._is_far(search, trial)
        guide = select(is_far, (X, S), (xp.zeros_like(X), xp.zeros_like(S)))
        return self._retried(search, guide=guide, usual_units=search.variant.usual_units & is_far)

    def accept(self, search: Search, old: Answer, new: Answer) -> Answer:
        """A rough ray is no proof once the method has converged to a point beyond it."""
        old, new = (x.failed(x.is_rough_ray & search.has_converged) for x in (old, new))
        is_sharper = (new.status == Status.OPTIMAL) & (new.error <= old.error)
        stays = (old.status == Status.OPTIMAL) & ~is_sharper
        return select(stays, old, super().accept(search, old, new))

    def _is_far(self, search: Search, trial: Trial) -> Mask:
        X, _, S = trial.attempt.furthest.outcome.best.vectors
        size = abs(xp.concatenate([X, S])).max(0)
        return (size > FAR) & (search.variant.retries < _MOST_RETRIES)


class KeepNoise(Reformulation):
    """Take float32 data as it was given, if what looked like rounding may be meant.

    Without an answer, all of it comes back. With an optimum, A's tiny entries do, since they can
    move an ill-conditioned solution far.
    """

    name = "keep the rounding"

    def trigger(self, search: Search, trial: Trial) -> Mask:
        kept = search.kept
        proved = is_certificate(kept.status) & (kept.error <= RAY_TOLERANCE)
        has_noise = (sums(abs(self.original.noise)) > 0).any(0)
        return search.variant.denoised & ((kept.status != Status.OPTIMAL) | has_noise) & ~proved

    def change(self, search: Search, trial: Trial) -> Search:
        """It gets all the steps that the caller allowed."""
        eps = xp.where(search.kept.status == Status.OPTIMAL, search.variant.eps, EPS)
        return self._restarted(search, eps=eps)._replace(progress=self.original.start)

    def accept(self, search: Search, old: Answer, new: Answer) -> Answer:
        """Failing on the data as given takes nothing from an answer to the data without noise.

        An optimum gives way only to one that the first pass would have kept.
        """
        data, ray = self.original.bounds.finite, is_certificate(new.status)
        enforces_noise = owes_to_noise(data, new.X, new.y, ray, self.task.noise_unit)
        is_sound = (new.status == Status.OPTIMAL) & ~enforces_noise
        has_answer = is_certificate(old.status) | (old.status == Status.INACCURATE)
        is_better = is_conclusive(new.status) | ~has_answer
        return select(xp.where(old.status == Status.OPTIMAL, is_sound, is_better), new, old)


class ShiftOrigin(Reformulation):
    """Move the origin of y out to a far bound, if the optimum rests on one.

    Beside such a y, the entries of ordinary size have few digits left.
    """

    name = "shift the origin"

    def trigger(self, search: Search, trial: Trial) -> Mask:
        kept = search.kept
        tried = search.in_force[self.name] | search.in_force[Penalise.name]
        is_guide = (kept.status == Status.OPTIMAL) | (kept.error < NEARLY_SOLVED)
        is_guide = is_guide & ~is_certificate(kept.status)
        is_far = (self.original.bounds.far_entries(kept.y) != 0).any(0)
        return ~tried & is_guide & is_far & self._has_steps(search) & self.task.method._homogeneous

    def change(self, search: Search, trial: Trial) -> Search:
        return self._restarted(search, origin=self.original.bounds.far_entries(search.kept.y))

    def accept(self, search: Search, old: Answer, new: Answer) -> Answer:
        decisive = is_decisive(self.original.bounds.data, new, self.task.tol)
        return select((new.status == Status.OPTIMAL) | decisive, new, old)


class Penalise(Reformulation):
    """Put a slight cost on huge terms, to tell a size that the data forces from one of our choice.

    The check forgives a row the rounding of its terms. But variables that nothing holds end in the
    middle of their range, which one huge datum can put far out, and there that rounding hides a
    miss. If the terms shrink and the optimum stays, the first answer is withdrawn.
    """

    name = "penalise large terms"

    def trigger(self, search: Search, trial: Trial) -> Mask:
        # With smoothing, the barrier holds every variable.
        if self.task.smoothing is not None or not self.task.method._homogeneous:
            return xp.zeros_like(search.running)
        large = LargeTerms.find(self.original.bounds.finite, search.kept, self.task.tol)
        return ~search.in_force[self.name] & large.any() & self._has_steps(search)

    def change(self, search: Search, trial: Trial) -> Search:
        data, X, y = self.original.bounds.finite, search.kept.X, search.kept.y
        large = LargeTerms.find(data, search.kept, self.task.tol)
        space, C, A, b = data
        entries, rows = (xp.where(size > 0, 1 / size, 0) for size in large.terms)
        on_X = space.blockwise(lambda _, x: x.max(0), matvec(abs(A), rows))
        on_X = xp.where(data.slacks | widen(space.squares(), X), 0, on_X)
        on_y = matvec(abs(A), entries, transpose=True)
        weight = _PENALTY * xp.maximum(dot(abs(C), abs(X)) + dot(abs(b), abs(y)), 1)
        dC = weight * on_X * ratio(X, space.block_norms(X)) * (X != 0)
        db = -weight * on_y * xp.sign(y)
        origin = xp.where(db == 0, self.original.bounds.far_entries(y), 0)
        return self._restarted(search, penalty=Sides(dC, db), penalised=large, origin=origin)

    def accept(self, search: Search, old: Answer, new: Answer) -> Answer:
        """The new point is checked without the penalty."""
        task, bounds, terms = self.task, self.original.bounds, search.variant.penalised.terms
        data, ray = bounds.finite, is_certificate(new.status)
        # Any optimal X goes with any optimal y, so a side that had no penalty stays exact.
        in_y, in_X = ((size > 0).any(0) | ray for size in terms)
        X = select(in_X, new.X, old.X)
        y, S = select(in_y, (new.y, new.S), (old.y, old.S))
        # Where both had one, S has the penalty on X in it.
        S = select(in_y & in_X & ~ray, data.C - matvec(data.A, y), S)

        optimal = new.status == Status.OPTIMAL
        error = xp.where(optimal, 0, new.error)
        rounded = (task.is_model != 0) & optimal
        rows = self.original.scaled_rows.without(bounds.unused(bounds.infinite))
        new = check_answer(
            data, (X, y, S), new.status, error, None, task.tol, search.variant.eps, rounded, rows
        )
        shrunk = search.variant.penalised.have_shrunk(data, new)
        as_good = ~ray & (new.error <= xp.maximum(task.tol, old.error))
        return select(shrunk & as_good | is_decisive(data, new, task.tol), new, old)


REMEDIES: tuple[type[Remedy], ...] = (
    DropCost,
    RestoreBounds,
    ChangeUnits,
    KeepNoise,
    ShiftOrigin,
    Penalise,
)
