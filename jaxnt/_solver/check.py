"""Step 4 of the pipeline, the termination check: an answer's errors, and so its status.

All is measured on the caller's own data. Nothing here trusts presolve, a method or the polish.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Int

from .._common import EPS, ROUNDINGS
from .._cones import Space
from .._kkt import Data
from .._linalg import (
    AnyMatrix,
    Mask,
    Multipliers,
    Scalar,
    Vector,
    dot,
    entrywise,
    materialise,
    matvec,
    norm,
    row_norms,
    widen,
    xp,
)
from .._presolve import BadlyScaledRows, Sides
from .._settings import CLEAN_RAY, NEARLY_SOLVED, RAY_TOLERANCE, SUM_ROUNDING
from .._status import Status, is_certificate

# Rounding data to float32 can spoil a certificate by more than RAY_TOLERANCE. One that holds to
# this many roundings stands if the problem as given has no other answer.
_RAY_ROUNDINGS = 100
# No rounding explains a defect of this share of the most that a row's terms could be.
_PLAIN_DEFECT = 1e-4
# OPTIMAL also needs the normalised problem's error within this many `tol`. It is the only real
# test when C or b is tiny.
_NORMALISED_SLACK = 10
# A cone violation may go unmeasured if it is below both this many roundings of the point
_ALLOWED_ROUNDINGS = 8
# and this share of `tol`.
_ALLOWED_SHARE = 1 / 16
# A solve can leave this many roundings of their terms in the residuals and the gap.
_SOLVE_ROUNDINGS = 32
# A row holds only to its terms' rounding if that lets it miss by this many `tol` of its own size.
_HIDDEN_MISS = 10
# Terms that can shrink by this factor were not forced by the data.
_SHRUNK = 100


class Answer(NamedTuple):
    """A point or a certificate in the caller's terms, with its errors and its status."""

    X: Vector
    y: Multipliers
    S: Vector
    primal_objective: Scalar
    dual_objective: Scalar
    primal_residual: Scalar
    dual_residual: Scalar
    gap: Scalar
    error: Scalar
    status: Int[Array, " tile"]

    @classmethod
    def invalid(cls, data: Data) -> "Answer":
        X, y, S = (xp.zeros_like(v) for v in (data.C, data.b, data.C))
        nan, inf = (xp.full_like(data.b[0], value) for value in (np.nan, np.inf))
        status = xp.full(data.b.shape[1:], Status.INVALID_INPUT, np.int32)
        return cls(X, y, S, nan, nan, inf, inf, inf, inf, status)

    @property
    def is_rough_ray(self) -> Mask:
        """On its way to a huge solution, a method can stall at such a certificate."""
        return is_certificate(self.status) & (self.error > CLEAN_RAY)

    def failed(self, where: Mask) -> "Answer":
        """The answer with its claim taken back."""
        objectives = (self.primal_objective, self.dual_objective)
        primal, dual = (xp.where(where & xp.isinf(v), np.nan, v) for v in objectives)
        return self._replace(
            primal_objective=primal,
            dual_objective=dual,
            error=xp.where(where, np.inf, self.error),
            status=xp.where(where, int(Status.NUMERICAL_ERROR), self.status),
        )


def _row_error(
    residual: Array, own: Array, terms: Array, lengths: Array, size: Scalar, tol: Scalar | float
) -> Scalar:
    """The worst residual beside its own row's size. `terms` and `size` count as their rounding.

    `lengths` are the rows' norms, and `size` the norm of what they multiply.
    """
    # Where every datum is huge, so is the rounding error of a variable that should be zero.
    nearest = xp.where(own > 0, own / lengths, np.inf).min(0)
    floor = xp.maximum(lengths * materialise(xp.minimum(size / tol, nearest)), 1)
    return materialise(abs(residual) / (floor + own + terms / tol)).max(0)


def _worst_row(
    data: Data,
    point: tuple[Vector, Multipliers, Vector],
    residuals: tuple[Multipliers, Vector],
    row_units: Multipliers | int,
    tol: Scalar | float,
) -> Scalar:
    """DIMACS errors divide by the largest datum, so one huge entry hides all the other rows."""
    (space, C, A, b), (X, y, S), (primal, dual) = data, point, residuals
    sizes, X, y = materialise((abs(A), SUM_ROUNDING * abs(X), SUM_ROUNDING * abs(y)))
    terms = matvec(sizes, X, transpose=True)
    primal, own, terms = (v / row_units for v in (primal, abs(b), terms))
    worst = _row_error(primal, own, terms, norm(A), norm(X), tol)
    own = space.magnitudes(abs(C))
    terms = space.magnitudes(matvec(sizes, y) + tol * abs(S))
    return xp.maximum(worst, _row_error(dual, own, terms, row_norms(A), norm(y), tol))


def _hidden_defect(data: Data, X: Vector, y: Multipliers, dual: Vector) -> Mask:
    """Whether a ray breaks a block or an inequality whose units are too small for norms to see."""
    space, _, A, _ = data
    if space.blocks == 1:
        return xp.zeros(X.shape[1:], bool)
    lengths = space.block_norms(row_norms(A))
    hidden = ((lengths > 0) & (abs(dual) > _PLAIN_DEFECT * lengths * norm(y))).any(0)
    if not space.half_lines.any():
        return hidden
    # A slack's coefficient says nothing of the size of its row.
    signs, slacks = entrywise(xp.sign, A), data.slacks
    X, slacks = xp.where(slacks, 0, X), slacks.astype(X.dtype)
    sense, count = (matvec(v, slacks, transpose=True) for v in (signs, abs(signs)))
    excess = xp.where(abs(sense) == count, xp.sign(sense) * matvec(A, X, transpose=True), 0)
    lengths = xp.sqrt(matvec(A * A, 1 - slacks, transpose=True))
    return hidden | (excess > _PLAIN_DEFECT * lengths * norm(X)).any(0)


def ray_tolerance(eps: Any) -> Any:
    return xp.maximum(RAY_TOLERANCE, _RAY_ROUNDINGS * eps)


def survives(data: Data, answer: Answer, share: Scalar | float) -> Mask:
    """Whether it is a certificate, and stays one if C and b move by this share of each entry."""
    terms = dot(abs(data.C), abs(answer.X)) + dot(abs(data.b), abs(answer.y))
    return is_certificate(answer.status) & (share * terms < 1)


def _normalised(
    data: Data, point: tuple[Vector, Multipliers, Vector], claim: Array
) -> tuple[tuple[Vector, Multipliers, Vector], Scalar]:
    """The point as the caller gets it, and a certificate's gain: bᵀy or −Tr(CX).

    A certificate is divided by its gain, and its other side is zero.
    """
    (space, C, _, b), (X, y, S) = data, point
    no_primal = claim == Status.PRIMAL_INFEASIBLE
    no_dual = claim == Status.DUAL_INFEASIBLE
    if space.has_squares:
        squares = widen(space.squares(), X)
        X = xp.where(squares & (no_primal | no_dual), 0, X)
        S = xp.where(squares, -X, S)
    gain = materialise(xp.where(no_primal, dot(b, y), xp.where(no_dual, -dot(C, X), 1)))
    X = xp.where(no_primal, 0, X / gain)
    y, S = (xp.where(no_dual, 0, v / gain) for v in (y, S))
    return materialise((X, y, S)), gain


def _outside_cone(space: Space, X: Vector, S: Vector, sizes: Array, tol: Scalar | float) -> Scalar:
    """The larger of the distances of X and S from their cones, each beside its one of `sizes`."""
    both = xp.stack([X, S], 1)[: space.conic.dim]
    rounding = _ALLOWED_ROUNDINGS * EPS * norm(both) + np.finfo(X.dtype).tiny ** 0.5
    allowed = materialise(xp.minimum(rounding, _ALLOWED_SHARE * tol * sizes))
    return (space.conic.violation(materialise(both), allowed) / sizes).max(0)


def check_answer(
    data: Data,
    point: tuple[Vector, Multipliers, Vector],
    claim: Int[Array, " tile"],
    normalised_error: Scalar,
    smoothing: Scalar | None,
    tol: Scalar | float,
    eps: Any,
    rounded: Mask | bool = False,
    scaled_rows: BadlyScaledRows | None = None,
    in_cone: bool = False,
) -> Answer:
    """Measure `point`, and give it a status.

    Args:
        claim: Why the method stopped. For a certificate, the point is a ray.
        normalised_error: The method's own measure, on the presolved problem.
        eps: The rounding unit of the data.
        rounded: Where an optimum's errors may exceed `tol` by the rounding of their terms.
        in_cone: Whether the cones have been checked already, on a face.
    """
    space, C, A, b = data
    ray = is_certificate(claim)
    (X, y, S), gain = _normalised(data, point, claim)
    quadratic = space.quadratic(X)
    primal, dual = materialise((dot(C, X) + quadratic, dot(b, y) - quadratic))

    # The sizes that the errors are relative to.
    primal_terms, dual_terms = norm(row_norms(A) * X), norm(norm(A) * y)
    if scaled_rows is not None:
        # A product with ±1 is not rounded, and a slack has no other term.
        exact = scaled_rows.slacks & (row_norms(A) == 1) & ~ray
        lengths = xp.sqrt(matvec(A * A, 1.0 - exact, transpose=True))
        dual_terms = norm(lengths * y)
    # A ray's size is the reciprocal of the data's, so beside 1 a small one would pass any test.
    A_size = norm(norm(A))
    ray_size = xp.clip(A_size * xp.hypot(norm(X), norm(y)), np.finfo(X.dtype).tiny, 1)
    ray_size = xp.where(A_size > 0, ray_size, 1)
    b_size = materialise(xp.where(ray, ray_size + primal_terms, 1 + abs(b).max(0)))
    C_size = materialise(xp.where(ray, ray_size + dual_terms, 1 + space.largest_entry(C)))
    gap_size = 1 + abs(primal) + abs(dual)

    # The DIMACS errors. A ray solves the equations with b = 0 and C = 0.
    r_b = materialise(matvec(A, X, transpose=True) - xp.where(ray, 0, b))
    R_C = materialise(matvec(A, y) + S - xp.where(ray, 0, C))
    primal_residual = norm(r_b) / b_size
    dual_residual = norm(R_C) / C_size
    expected = 0 if smoothing is None else space.rank * smoothing
    gap = xp.maximum(abs(primal - dual - expected), abs(space.complementarity(X, S) - expected))
    gap = xp.where(ray, 0, gap / gap_size)
    sizes = xp.stack([b_size, C_size])
    outside = xp.zeros_like(gap) if in_cone else _outside_cone(space, X, S, sizes, tol)
    error = xp.stack([primal_residual, dual_residual, gap, outside]).max(0)
    error = materialise(xp.where(xp.isnan(error), np.inf, error))

    # The status of a point. The measurements have rounding errors too, which must not decide it.
    gap_terms = xp.where(ray, 0, dot(abs(X), abs(C) + abs(S)) + dot(abs(b), abs(y)))
    terms = primal_terms / b_size, dual_terms / C_size, gap_terms / gap_size
    optimal = (error + EPS * sum(terms) <= tol) & (normalised_error <= _NORMALISED_SLACK * tol)
    if rounded is not False:
        allowed = tol + _SOLVE_ROUNDINGS * EPS * xp.stack(terms)
        within = (xp.stack([primal_residual, dual_residual, gap]) <= allowed).all(0)
        optimal = optimal | rounded & within & (outside <= tol)
    # Beside 1, any point would keep a badly scaled row.
    row_units = 1 if scaled_rows is None else scaled_rows.row_shares(data)
    row_error = _worst_row(data, (X, y, S), (r_b, R_C), row_units, tol)
    worst = xp.maximum(xp.maximum(error, row_error), normalised_error)
    near = worst <= xp.maximum(tol**0.5, NEARLY_SOLVED)
    failure = xp.where(claim == Status.OPTIMAL, Status.NUMERICAL_ERROR, claim)
    status = xp.where(near & (claim != Status.MAX_STEPS), Status.INACCURATE, failure)
    status = xp.where(optimal & (row_error <= tol), Status.OPTIMAL, status)

    # The status of a ray.
    proved = (gain > 0) & (error <= ray_tolerance(eps)) & ~_hidden_defect(data, X, y, R_C)
    status = xp.where(ray, xp.where(proved, claim, Status.NUMERICAL_ERROR), status)
    value = xp.where(proved, xp.where(claim == Status.PRIMAL_INFEASIBLE, np.inf, -np.inf), np.nan)
    primal, dual = (xp.where(ray, value, objective) for objective in (primal, dual))
    error = xp.where(ray & ~proved, np.inf, error)
    return Answer(
        X, y, S, primal, dual, primal_residual, dual_residual, gap, error, status.astype(np.int32)
    )


def check_quadratic(
    answer: Answer, space: Space, A: AnyMatrix, P: Array, b: Array, tol: Scalar | float, eps: Any
) -> Answer:
    """The answer with its status on P itself, where `check_answer` has seen only the factor L in A.

    L leaves out the eigenvalues that rounding has made negative. That may change the gradient Py by
    `tol`, and by the rounding of P's own entries.
    """
    # L is the last block of its size, since the caller may have squares too.
    y, in_L = answer.y, widen(space.last_squares(len(b)), answer.X)
    left_out = matvec(P, y) - matvec(A, xp.where(in_L, matvec(A, y), 0), transpose=True)
    roots = xp.sqrt(abs(xp.diagonal(P).T))
    rounding = xp.maximum(SUM_ROUNDING, ROUNDINGS * eps) * roots * dot(roots, abs(y))
    miss = (xp.maximum(abs(left_out) - rounding, 0) / (1 + abs(b))).max(0)
    spoilt = (answer.status == Status.OPTIMAL) & (miss > tol)
    status = xp.where(spoilt, int(Status.INACCURATE), answer.status)
    answer = answer._replace(status=status, error=xp.where(spoilt, miss, answer.error))
    return answer.failed(spoilt & (miss > xp.maximum(tol**0.5, NEARLY_SOLVED)))


class LargeTerms(NamedTuple):
    """The rows of an optimum that pass the check only because their terms are huge."""

    terms: Sides  # the size of each such row's terms, and zero for the other rows

    @classmethod
    def find(cls, data: Data, answer: Answer, tol: Scalar | float) -> "LargeTerms":
        (space, C, A, b), (X, y, S, *_) = data, answer
        terms = _term_sizes(data, answer)

        def hiding(miss: Array, terms: Array, own: Array, lengths: Array, slack: Array) -> Array:
            # Where every datum is huge, so is every variable.
            nearest = xp.where(own > 0, own / lengths, np.inf).min(0)
            floor = xp.maximum(xp.where(nearest < np.inf, lengths * nearest, 0), 1)
            may_miss = abs(miss) + EPS * terms > _HIDDEN_MISS * tol * (floor + own)
            # A slack that is as large as the terms keeps its row far from any miss.
            has_room = _SHRUNK * slack > terms
            return xp.where(may_miss & (answer.status == Status.OPTIMAL) & ~has_room, terms, 0)

        R_C, C_sizes = matvec(A, y) + S - C, space.magnitudes(abs(C))
        entries = hiding(R_C, terms.entries, C_sizes, row_norms(A), space.magnitudes(abs(S)))
        r_b = matvec(A, X, transpose=True) - b
        slacks = matvec(abs(A), xp.where(data.slacks, abs(X), 0), transpose=True)
        return cls(Sides(entries, hiding(r_b, terms.rows, abs(b), norm(A), slacks)))

    def any(self) -> Mask:
        return Sides(*(size > 0 for size in self.terms)).any()

    def have_shrunk(self, data: Data, answer: Answer) -> Mask:
        """Whether some of these terms are far smaller in another answer."""
        pairs = zip(self.terms, _term_sizes(data, answer), strict=True)
        return Sides(*(_SHRUNK * new < old for old, new in pairs)).any()


def _term_sizes(data: Data, answer: Answer) -> Sides:
    """The sizes of what each entry of the dual equation, and each constraint, adds up."""
    sizes = abs(data.A)
    entries = data.space.magnitudes(matvec(sizes, abs(answer.y)))
    return Sides(entries, matvec(sizes, abs(answer.X), transpose=True))
