"""The optimality conditions, linearised in the eigenbasis of Z = X − S.

On the central path, its end included, X and S commute, so both are functions of Z. In Z's
eigenbasis, with x and s their eigenvalues, complementarity holds entry by entry:

    (s_i + s_j) dX_ij + (x_i + x_j) dS_ij = 0.

Unlike the NT system, this stays the true derivative at μ = 0. The polish takes Newton steps with
it, and the derivative solves it once.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .._cones import Frame
from .._linalg import Factor, dot, loop, matvec, norm, settle, xp
from .newton import diagonal_matrix
from .problem import Mask, Multipliers, Problem, Scalar, Vector

# Regularisation that makes the system solvable when constraints are dependent on the optimal
# face or the solution is not unique. The Schur matrix's condition number is its inverse square.
# Refinement against the true equations removes its effect.
_RHO = 1e-6
# A system that needs more passes is left to `RankRevealing`.
_MAX_PASSES = 12
_USUAL_PASSES = 3
# Corrections that agree this closely, pass after pass, come from equations with no solution.
_REPEATING = 1e-3


class Direction(NamedTuple):
    dX: Vector
    dy: Multipliers
    defect: Scalar  # the size of what is left of the equations


class _Refinement(NamedTuple):
    passes: Array
    solution: Array  # dX, and then dy
    dS: Vector
    change: Array
    open_: Mask


class Linearisation(NamedTuple):
    problem: Problem
    frame: Frame
    constraints: Float[Array, "dim m tile"]
    alpha: Vector  # α dX + β dS = 0, with α + β = 1
    beta: Vector
    factor: Factor

    @classmethod
    def build(cls, problem: Problem, frame: Frame, mu: Scalar | None) -> "Linearisation":
        space = problem.space
        alpha, beta = space.shares(frame, mu)
        weights = beta / (alpha + _RHO * beta)
        # Heavy smoothing makes every weight small, and the ridge must stay below them.
        ridge = _RHO if mu is None else _RHO * xp.minimum(weights.max(0), 1)
        constraints = problem.A.in_frame(frame)
        weighted = settle(constraints * settle(xp.sqrt(weights))[:, None])
        schur = space.gram(weighted, problem.A.support)
        schur = settle(schur + diagonal_matrix(problem.dropped + ridge))
        return cls(problem, frame, constraints, alpha, beta, space.kernels.factor(schur))

    def solve(
        self, r: Multipliers, R: Vector, active: Mask, accuracy: float, last: bool = True
    ) -> Direction:
        """dX and dy with A(dX) = r and Σ dy_i A_i + dS = R.

        Refinement ends with a correction below `accuracy`, which leaves a far smaller error.
        Unless this solve is the `last`, the next makes up for passes that it was not given.
        """
        space, alpha, beta = self.problem.space, self.alpha, self.beta
        R = space.to_frame(self.frame, R)
        damping = settle(1 / (alpha + _RHO * beta))
        dim = len(R)

        def refine(state: _Refinement) -> _Refinement:
            passes, solution, dS, previous, open_ = state
            dX = solution[:dim]
            free = settle(-(alpha * dX + beta * dS) * damping)
            left = r - matvec(self.constraints, settle(dX + free), transpose=True)
            dy = self.factor.solve(left)
            pushed = matvec(self.constraints, dy)
            change = settle(xp.concatenate([free + beta * damping * pushed, dy]))
            size = dot(change, change)
            # An equation with no solution adds the same 1/ρ-sized correction on every pass.
            # Taking all of those back leaves the solution of the equations that have one.
            repeating = dot(change - previous, change - previous) < _REPEATING**2 * size
            repeating = repeating & (passes > 1)
            solution = (
                solution + settle(xp.where(open_, xp.where(repeating, -passes, 1), 0)) * change
            )
            open_ = open_ & (~repeating & (size > accuracy**2 * dot(solution, solution)))
            return _Refinement(passes + 1, solution, dS - pushed, change, open_)

        zeros = xp.zeros((dim + len(r), *active.shape))
        start = _Refinement(np.int32(0), zeros, R, zeros, active)
        end = loop(
            lambda s: (s.passes < _MAX_PASSES) & s.open_.any(),
            refine,
            start,
            _USUAL_PASSES,
            enough=not last,
        )
        dX, dy = end.solution[:dim], end.solution[dim:]

        defect = xp.hypot(
            norm(r - matvec(self.constraints, dX, transpose=True)),
            norm(alpha * dX + beta * (R - matvec(self.constraints, dy))),
        )
        return Direction(space.from_frame(self.frame, dX), dy, defect)
