"""The optimality conditions, linearised in the eigenbasis of Z = X − S.

On the central path, its end included, X and S commute, so both are functions of Z. In Z's
eigenbasis, with x and s their eigenvalues, complementarity holds entry by entry:

    (s_i + s_j) dX_ij + (x_i + x_j) dS_ij = 0.

Unlike the NT system, this stays the true derivative at μ = 0. The polish takes Newton steps with
it, and the derivative solves it once.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from .._cones import Frame, Space, split_values
from .._linalg import (
    Factorisation,
    Mask,
    Multipliers,
    Scalar,
    Vector,
    dot,
    factored,
    loop,
    materialise,
    norm,
    widen,
    xp,
)
from .problem import Framed, Problem
from .schur import Weights

# Regularisation that makes the system solvable when constraints are dependent on the optimal
# face or the solution is not unique. The Schur matrix's condition number is its inverse square.
# Refinement against the true equations removes its effect.
_RHO = 1e-6
# A system that needs more passes is left to the fallback.
_MAX_PASSES = 12
_USUAL_PASSES = 3
# An inexact Newton step keeps more of its regularisation. That spares passes. It also holds the
# step back where the solution is not unique, since there it would only drift to the face's edge.
_INEXACT_RHO, _INEXACT_PASSES = 1e-5, 2
# Corrections that agree this closely, pass after pass, come from equations with no solution.
_REPEATING = 1e-3
# Below this share of X's largest eigenvalue squared, μ is too small to factor with unregularised.
_SMALL_MU = 1e-8


class Direction(NamedTuple):
    """A solution of the linearised conditions."""

    dX: Vector
    dy: Multipliers
    defect: Scalar  # the size of what is left of the equations


class _Refinement(NamedTuple):
    passes: Array
    solution: Array  # dX, and then dy
    dS: Vector
    change: Array
    running: Mask


def _separated(
    space: Space, frame: Frame, mu: Scalar | None, rho: Scalar | float
) -> tuple[Array, Array]:
    """u and v such that u_i v_j + u_j v_i is a regularised β/α. A formula needs it in that form.

    Between an eigenvalue of X and one of S it is x_i/s_j, and on the central path x_i x_j/μ.
    """
    x, s = split_values(frame.values, mu)
    largest = space.block_maxima(x)
    v = 1 / (s + rho * xp.sqrt(largest * xp.where(x > s, x, largest)))
    if mu is not None:
        v = xp.where(mu > _SMALL_MU * largest**2, x / (2 * mu), v)
    return materialise((x, xp.where(v < np.inf, v, 0)))


class Linearisation(NamedTuple):
    """The linearised conditions at one point, regularised and factored."""

    problem: Problem
    frame: Frame
    constraints: Framed
    alpha: Vector  # α dX + β dS = 0, with α + β = 1
    beta: Vector
    damping: Vector  # 1/α, regularised
    factor: Factorisation
    most_passes: Array | int

    @classmethod
    def build(
        cls,
        problem: Problem,
        frame: Frame,
        mu: Scalar | None,
        inexact: Mask | None = None,
        shares: tuple[Vector, Vector] | None = None,
    ) -> "Linearisation":
        """`inexact` marks the problems that can do with a rough solution.

        `shares` are α and β, if they are not the frame's own.
        """
        space, assembly, rho, passes = problem.space, problem.A.assembly, _RHO, _MAX_PASSES
        if inexact is not None:
            rho = xp.where(inexact, _INEXACT_RHO, rho)
            passes = xp.where(inexact, _INEXACT_PASSES, passes)
        alpha, beta = shares or space.shares(frame, mu)
        damping, u, v = 1 / (alpha + rho * beta), frame.values, frame.values
        if assembly is not None and assembly.terms:
            u, v = _separated(space, frame, mu, rho)
            (u_i, u_j), (v_i, v_j) = space.pairs(u), space.pairs(v)
            separate = widen(assembly.structure.has_terms, beta) & (beta > 0)
            damping = xp.where(separate, (u_i * v_j + u_j * v_i) / beta, damping)
        damping = materialise(damping)
        weights = beta * damping
        # Heavy smoothing makes every weight small, and the ridge must stay below them.
        ridge = rho if mu is None else rho * xp.minimum(weights.max(0), 1)
        diagonal = problem.dropped + ridge
        if assembly is not None:
            factor = problem.A.factor(frame, diagonal, Weights(weights, u, v))
            return cls(
                problem, frame, Framed(problem.A, frame), alpha, beta, damping, factor, passes
            )
        constraints = problem.A.in_frame(frame)
        weighted = constraints * materialise(xp.sqrt(weights))[:, None]
        factor = factored(space.kernels, space.gram(weighted, problem.A.support), diagonal)
        framed = Framed(problem.A, frame, constraints)
        return cls(problem, frame, framed, alpha, beta, damping, factor, passes)

    def correction(self, residual: Array) -> Array:
        """The solution of the regularised equations, for a residual of the `Equations`."""
        free = residual[: len(self.alpha)] * self.damping
        dy = self.factor.solve(residual[len(free) :] - self.constraints.apply(free))
        return xp.concatenate([free + self.beta * self.damping * self.constraints.combine(dy), dy])

    def solve(
        self, r: Multipliers, R: Vector, active: Mask, accuracy: float, last: bool = True
    ) -> Direction:
        """dX and dy with A(dX) = r and Σ dy_i A_i + dS = R.

        Refinement ends with a correction below `accuracy`, which leaves a far smaller error.
        Unless this solve is the `last`, the next makes up for passes that it was not given.
        """
        space, alpha, beta, damping = self.problem.space, self.alpha, self.beta, self.damping
        R = space.to_frame(self.frame, R)
        dim = len(R)

        def refine(state: _Refinement) -> _Refinement:
            passes, solution, dS, previous, running = state
            dX = solution[:dim]
            free = materialise(-(alpha * dX + beta * dS) * damping)
            left = r - self.constraints.apply(materialise(dX + free))
            dy = self.factor.solve(left)
            pushed = self.constraints.combine(dy)
            change = materialise(xp.concatenate([free + beta * damping * pushed, dy]))
            size = dot(change, change)
            # An equation with no solution adds the same 1/ρ-sized correction on every pass.
            # Taking all of those back leaves the solution of the equations that have one.
            repeating = dot(change - previous, change - previous) < _REPEATING**2 * size
            repeating = repeating & (passes > 1)
            solution = (
                solution
                + materialise(xp.where(running, xp.where(repeating, -passes, 1), 0)) * change
            )
            running = running & (~repeating & (size > accuracy**2 * dot(solution, solution)))
            running = running & (passes + 1 < self.most_passes)
            return _Refinement(passes + 1, solution, dS - pushed, change, running)

        zeros = xp.zeros((dim + len(r), *active.shape))
        start = _Refinement(xp.int32(0), zeros, R, zeros, active)
        end = loop(
            lambda s: s.running.any(),
            refine,
            start,
            _USUAL_PASSES,
            enough=not last,
        )
        dX, dy = end.solution[:dim], end.solution[dim:]

        defect = xp.hypot(
            norm(r - self.constraints.apply(dX)),
            norm(alpha * dX + beta * (R - self.constraints.combine(dy))),
        )
        return Direction(space.from_frame(self.frame, dX), dy, defect)
