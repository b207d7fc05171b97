"""The linearised optimality conditions, solved however ill-conditioned or singular they are.

In the frame, an entry is *fixed* if β = 0, so that dX = 0; *loose* if α = 0, so that dS = 0; and
otherwise *coupled*, with dX = −(β/α) dS. The system can be singular in two ways, and a singular
value decomposition finds each:

- A combination of constraints that vanishes on all but the fixed entries is redundant at this X.
  Its multiplier is left alone.
- A combination of loose entries that no constraint sees is a direction in which X is not unique.
  X is left alone there.

At an inexact point such singular values are not zero, but about as large as the point's error. So
the line between them and the real ones follows that error; no fixed one serves. That covers rows
that are redundant up to float32's rounding too, since no point meets them more closely.
"""

from typing import NamedTuple

from jaxtyping import Array, Float

from .._cones import Frame
from .._linalg import (
    Factor,
    Multipliers,
    Scalar,
    Vector,
    adjoint,
    diagonal_matrix,
    fori_loop,
    materialise,
    matvec,
    norm,
    xp,
)
from .linearisation import Direction
from .problem import Problem

# A singular value is real if it is this many times the point's relative error,
_ABOVE_ERROR = 1e3
# and is above this.
_LEAST_REAL = 1e-11
# One that is this large is real however poor the point.
_PLAINLY_REAL = 1e-3
# The first pass solves, and the others remove its rounding errors. A huge β/α magnifies the
# rounding of dS in each of them, so the last one only mends A(dX) = r.
_PASSES = 4


def least_singular_value(error: Scalar) -> Scalar:
    """The least that is real at a point with this relative `error`."""
    return xp.clip(_ABOVE_ERROR * error, _LEAST_REAL, _PLAINLY_REAL)


class RankRevealing(NamedTuple):
    """The linearised conditions at one point, with their singular directions set apart."""

    problem: Problem
    frame: Frame
    constraints: Float[Array, "dim m tile"]
    alpha: Vector
    beta: Vector
    basis: Float[Array, "m m tile"]  # for dy, without the redundant directions
    loose: Float[Array, "dim m tile"]  # the pseudoinverse's transpose on loose entries, in `basis`
    inverse: Float[Array, "m m tile"]  # a factor for the directions that only coupled entries see
    unseen: Multipliers  # which directions those are

    @classmethod
    def build(
        cls, problem: Problem, frame: Frame, shares: tuple[Vector, Vector], least: Scalar
    ) -> "RankRevealing":
        """`shares` are α and β. Singular values below `least` count as zero."""
        kernels, (alpha, beta) = problem.space.kernels, shares
        constraints = problem.A.in_frame(frame)
        dim, m, _ = constraints.shape

        def decompose(M: Array, entries: Array) -> tuple[Array, Array, Array]:
            M = xp.where(entries[:, None], M, 0)
            return kernels.svd(xp.pad(M, [(0, max(m - dim, 0)), (0, 0), (0, 0)]))

        _, values, V = decompose(constraints, beta > 0)
        real = values > least
        V = materialise(xp.where(real, V, 0))
        U, values, W = decompose(kernels.matmul(constraints, V), alpha == 0)
        seen, basis = values > least, kernels.matmul(V, W)
        loose = xp.where(seen & (alpha == 0)[:, None], U[:dim] / values, 0)

        roots = xp.sqrt(xp.where(alpha > 0, beta / alpha, 0))
        coupled = roots[:, None] * kernels.matmul(constraints, basis)
        # The rows below give full rank, and touch only directions whose right side is zero.
        padded = xp.concatenate([coupled, xp.where(real[:, None], 0, W)])
        columns = xp.concatenate([xp.where(seen, 0, padded), diagonal_matrix(seen.astype(W.dtype))])
        inverse = kernels.inverse_gram_factor(materialise(columns))
        return cls(
            problem, frame, constraints, alpha, beta, basis, materialise(loose), inverse, ~seen
        )

    def solve(self, r: Multipliers, R: Vector) -> Direction:
        """dX and dy with A(dX) = r and Σ dy_i A_i + dS = R, but for parts that cannot be met."""
        space, alpha, beta = self.problem.space, self.alpha, self.beta
        weights = materialise(xp.where(alpha > 0, beta / alpha, 0))
        framed = space.kernels.matmul(self.constraints, self.basis)
        R = space.to_frame(self.frame, R)
        along = matvec(adjoint(self.basis), r)

        def refine(
            number: Array, solution: tuple[Vector, Multipliers]
        ) -> tuple[Vector, Multipliers]:
            (dX, eta), is_whole = solution, number < _PASSES - 1
            dS = R - matvec(framed, eta)
            first = xp.where(is_whole, matvec(self.loose, dS, transpose=True), 0)
            dX = xp.where(is_whole & (alpha > 0), weights * (matvec(framed, first) - dS), dX)
            left = xp.where(self.unseen, along - matvec(framed, dX, transpose=True), 0)
            second = Factor(self.inverse).solve(left)
            dX = dX + weights * matvec(framed, second)
            dX = dX + matvec(self.loose, along - matvec(framed, dX, transpose=True))
            return dX, eta + first + second

        dX, eta = fori_loop(0, _PASSES, refine, (xp.zeros_like(R), xp.zeros_like(along)))
        defect = xp.hypot(
            norm(r - matvec(self.constraints, dX, transpose=True)),
            norm(alpha * dX + beta * (R - matvec(framed, eta))),
        )
        return Direction(space.from_frame(self.frame, dX), matvec(self.basis, eta), defect)
