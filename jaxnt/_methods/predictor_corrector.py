"""Mehrotra's predictor-corrector scheme on the homogeneous self-dual model.

The model adds τ, κ ≥ 0 and asks for A(X) = τb, Σ y_i A_i + S = τC and bᵀy − Tr(CX) = κ. It always
has a solution: τ > 0 gives an optimum, and κ > 0 a certificate of infeasibility.

Write a direction as t·(X, y, S) plus a remainder, with t = Δτ/τ. The remainder then solves the
ordinary NT system for the right-hand side (η + t)·residuals and target − 2tV. So C and b, which
are huge in the NT frame, never appear there.
"""

from typing import ClassVar

from .._kkt import NewtonSystem, Point, Problem, Residuals
from .._linalg import Mask, Multipliers, Scalar, Vector, dot, materialise, xp
from .._status import Status
from .method import Method, Record, Step, proximity

# Ill-posed problems take up to about 60 iterations, and a failed solve is tried again.
_STEP_LIMIT = 200
_USUAL_LOOP_STEPS = 35
# An inexact frame only perturbs the direction: the residuals still shrink exactly.
_FRAME_ACCURACY = 1e-3
# The share of the way to the boundary that a step takes: the first after a blocked step, rising
# to the second after a full one.
_CAUTIOUS, _BOLD = 0.75, 0.99
# The predictor's length only sets σ, so a rough bound will do.
_PREDICTOR_EFFORT = 1
# A shorter step means that precision has run out.
_LEAST_STEP = 1e-6


class PredictorCorrector(Method):
    """The default method: few iterations, and certificates when there is no solution."""

    _failure: ClassVar[Status] = Status.NUMERICAL_ERROR
    _homogeneous: ClassVar[bool] = True

    def _step_limit(self, rank: int, tol: float) -> int:
        return _STEP_LIMIT

    def _usual_loop_steps(self, rank: int) -> float:
        return _USUAL_LOOP_STEPS

    def _cold_start(self, problem: Problem) -> Point:
        identity = xp.broadcast_to(problem.space.identity(problem.C), problem.C.shape)
        return Point.plain(identity, problem.guess, identity)

    def _begin(self, problem: Problem, point: Point, tol: Scalar | float) -> tuple[Point, Mask]:
        """The memory is whether the start was warm. A cold one has μ = 1."""
        mu = problem.space.complementarity(point.X, point.S) / problem.space.rank
        return point._replace(kappa=mu), mu < 0.5

    def _step(
        self, problem: Problem, point: Point, memory: Mask, residuals: Residuals, active: Mask
    ) -> Step:
        """Factor once, solve for the predictor, and solve again for the corrected step."""
        space, (X, y, S, tau, kappa), warm = problem.space, point, memory
        frame = space.nt_frame(X, S, _FRAME_ACCURACY, tau=tau)
        system = NewtonSystem.build(problem, frame, active)
        V = materialise(space.diagonal(frame.values))
        r, R = residuals.primal, space.to_frame(frame, residuals.dual)
        values = space.barrier_values(frame)
        gap = materialise(dot(values, values) + tau * kappa)
        mu = gap / (space.rank + 1)

        # The predictor, and the change of direction per unit of t, in one solve.
        DXs, dys = system.solve(r[:, None], R[:, None], xp.stack([-V, -2 * V], 1))
        DX_t, dy_t = DXs[:, 1] + V, dys[:, 1]
        stiffness = materialise(tau * kappa + dot(DX_t, DX_t))

        def growth(DX: Vector, dy: Multipliers) -> Scalar:
            """The t that satisfies the gap equation."""
            return materialise((dot(R, DX) - dot(r, dy)) / stiffness)

        t = growth(DXs[:, 0], dys[:, 0])
        DX = materialise(DXs[:, 0] + t * DX_t)
        # D_X + D_S = −V, so both steps follow from their difference, and likewise for τ and κ.
        centred = materialise(system.relative(DX + V / 2))
        blocked = space.affine_depth(frame, centred, _PREDICTOR_EFFORT)
        reach = 1 / (0.5 + xp.maximum(blocked, abs(t + 0.5)))
        # Mehrotra's cube centres too little here, and the last steps grow short.
        sigma = materialise((1 - xp.minimum(reach, 1)) ** 2)
        # A warm start's residuals are large beside its μ, so they are removed in full.
        eta = xp.where(warm, 1, 1 - sigma)

        # The corrector aims at σμ, and allows for the predictor's second-order term.
        row, column = space.pairs(frame.values)
        second_order = space.second_order(frame, DX, -V - DX)
        aim = sigma * mu
        target = (aim * space.framed_identity(V) - second_order) / ((row + column) / 2) - V
        target = materialise(space.aim(frame, target, aim))
        kappa_target = aim / tau - kappa + kappa * t * (1 + t)
        DX, dy = system.solve(eta * r, eta * R, target)
        t = growth(DX, dy)
        DX, dy, dkappa = materialise((DX + t * DX_t, dy + t * dy_t, kappa_target - kappa * t))

        # The step length α, as a share of the way to the boundary.
        depth = xp.maximum(system.depth(DX, target - DX), xp.maximum(-t, -dkappa / kappa))
        share = _CAUTIOUS + (_BOLD - _CAUTIOUS) / xp.maximum(depth, 1)
        alpha = materialise(share / xp.maximum(depth, share))
        # Only the remainder leaves the frame, which is too rough to give back t·X exactly.
        dX, dS = system.unscale(DX - t * V, dy, (eta + t) * residuals.dual)
        grown = 1 + alpha * t
        new = Point(
            grown * X + alpha * dX,
            grown * y + alpha * dy,
            grown * S + alpha * dS,
            grown * tau,
            kappa + alpha * dkappa,
        )

        delta = proximity(values, mu)
        record = Record(mu * (1 - alpha * (1 - sigma)), delta, delta, alpha, xp.zeros_like(mu))
        return Step(new, warm, record, ~(alpha > _LEAST_STEP))
