"""A problem as a careful attempt sees it, and the verdict on that attempt in the caller's terms."""

from typing import NamedTuple

from jaxtyping import Array

from .._kkt import Data
from .._linalg import Mask, Multipliers, Scalar, dot, for_each, norm, select, xp
from .._presolve import BadlyScaledRows, Bounds, Sides
from .._status import Status, is_certificate
from .attempt import Attempt, Task
from .check import Answer, check_answer

# A certificate overrules an optimum if its gain is this many `tol` of that gain's own terms,
_DECISIVE = 100
# unless the normalised problem holds there to this many roundings of the data.
_FEASIBLE_ROUNDINGS = 1e4
# In a normalised ray, a part this far below the whole is on its way to zero.
_VANISHING = 1e-9


class Variant(NamedTuple):
    """The caller's problem, and the same in y − `origin`."""

    given: Bounds
    seen: Bounds
    origin: Multipliers
    scaled_rows: BadlyScaledRows

    def probe(self, certificate: Array) -> "Variant":
        """Without the cost that this certificate lowers: C for a ray in X, and b for one in y."""
        in_C, in_b = certificate == Status.DUAL_INFEASIBLE, certificate == Status.PRIMAL_INFEASIBLE
        given, seen = (bounds.without_cost(in_C, in_b) for bounds in (self.given, self.seen))
        return Variant(given, seen, xp.where(in_C, 0, self.origin), self.scaled_rows)

    def judged(self, task: Task, out: Sides, attempt: Attempt) -> tuple[Answer, Sides]:
        """The verdict on the whole problem, and which of the bounds `out` the answer breaks."""
        whole, claim = self.given.without(self.given.infinite), attempt.outcome.status
        scaled_rows = self.scaled_rows.without(self.given.spare(self.given.infinite))
        error, rounded = attempt.outcome.error, False
        own = attempt.presolved.problem.own_error(attempt.outcome.best)
        if task.smoothing is None and task.method._scales:
            rounded = (task.allow_rounding != 0) & (own <= task.tol)

        def verdict(reading: tuple[Array, Scalar]) -> tuple[Answer, Sides]:
            claim, vanishing = reading
            ray = is_certificate(claim)
            weight, point = xp.where(ray, 0.0, 1.0), _cleared(attempt, vanishing).point(ray)
            (X, y, S), broken = self.seen.restore(out, *point, weight)
            # Each certificate has one side only.
            entries = broken.entries & (claim != Status.DUAL_INFEASIBLE)
            broken = Sides(entries, broken.rows & (claim != Status.PRIMAL_INFEASIBLE))
            point = X, *scaled_rows.balanced(whole, y + weight * self.origin, S)
            answer = check_answer(
                whole, point, claim, error, task.smoothing, task.tol, task.eps, rounded, scaled_rows
            )
            return answer.failed(broken.any()), broken

        no_ray = xp.where(is_certificate(claim), int(Status.NUMERICAL_ERROR), claim)
        claims = xp.stack([claim, claim, no_ray])
        claimed, cleared, modest = for_each(verdict, (claims, xp.array([0, _VANISHING, 0])))
        claimed = select(
            is_certificate(cleared[0].status) & ~is_certificate(claimed[0].status), cleared, claimed
        )
        # Past `tol`, a method can find a ray in data that is only feasible to within its rounding.
        proved = is_decisive(whole, claimed[0], task.tol)
        proved = proved & (own > _FEASIBLE_ROUNDINGS * task.eps)
        return select((modest[0].status == Status.OPTIMAL) & ~proved, modest, claimed)


def is_decisive(data: Data, answer: Answer, tol: Scalar | float) -> Mask:
    """Whether it is a certificate by which every point breaks some row by far more than `tol`."""
    terms = dot(abs(data.C), abs(answer.X)) + dot(abs(data.b), abs(answer.y))
    return is_certificate(answer.status) & (_DECISIVE * tol * terms < 1)


def _cleared(attempt: Attempt, share: Scalar) -> Attempt:
    """With zeros for its ray's vanishing blocks, which may be in far larger units than the rest."""
    ray, space = attempt.outcome.ray, attempt.presolved.problem.space

    def clear(v: Array, sizes: Array, whole: Array) -> Array:
        return xp.where(sizes < share * norm(whole), 0, v)

    X, S = (clear(v, space.block_norms(v), v) for v in (ray.X, ray.S))
    ray = ray._replace(X=X, y=clear(ray.y, abs(ray.y), ray.y), S=S)
    return attempt._replace(outcome=attempt.outcome._replace(ray=ray))
