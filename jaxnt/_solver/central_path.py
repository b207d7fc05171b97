"""Moving a point to the central path, for warm starts and for smoothing, and on to its end."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from .._kkt import NewtonSystem, Point, Problem
from .._linalg import Mask, Scalar, dot, materialise, norm, select, while_loop, xp

# A warm start's μ is this times its residual: near enough to the boundary to save
# iterations, and far enough from it that the first step is long.
_WARM_MU = 0.02
_LEAST_WARM_MU = 1e-9
# A start that needs a larger μ is no better than a cold one.
_LARGEST_WARM_MU = 0.03

_MAX_CENTERING_STEPS = 60
_STEP_SHARE = 0.9
# After a full step that began this near the centre, the polish converges.
_CENTERED = 1e-3
_FRAME_ACCURACY = 1e-8


class _Centering(NamedTuple):
    steps: Array | np.int32
    point: Point
    running: Mask


def _recentre(problem: Problem, point: Point, mu: Scalar) -> Point:
    """The point with XS = μI and the same X − S. It is infeasible by about √μ."""
    Z = materialise(point.X - point.S)
    X, S = problem.space.split(problem.space.eigen_frame(Z, mu=mu), Z, mu)
    return Point.plain(X, point.y, S)


def warm_start(problem: Problem, earlier: Point) -> tuple[Point, Mask]:
    """A starting point near an earlier solution, and whether it is worth using."""
    residuals = problem.residuals(earlier)
    gap = problem.space.complementarity(earlier.X, earlier.S)
    distance = xp.sqrt(sum(dot(r, r) for r in residuals)) + abs(gap)
    mu = xp.maximum(_WARM_MU * distance, _LEAST_WARM_MU)
    return _recentre(problem, earlier, mu), mu < _LARGEST_WARM_MU


def path_end(problem: Problem, point: Point, active: Mask) -> Point:
    """Where the central path's tangent reaches μ = 0. It may lie just outside the cone.

    The polish tells X's eigenvalues from S's by which is larger. At an iterate, an s that stays
    is the larger only once μ < s², which rounding may never allow. Here it is far sooner.
    """
    space, residuals = problem.space, problem.residuals(point)
    frame = space.nt_frame(point.X, point.S, _FRAME_ACCURACY)
    system = NewtonSystem.build(problem, frame, active)
    R = space.to_frame(frame, residuals.dual)
    DX, dy = system.solve(residuals.primal, R, -space.diagonal(frame.values))
    dX, dS = system.unscale(DX, dy, residuals.dual)
    end = Point.plain(point.X + dX, point.y + dy, point.S + dS)
    return select(xp.isfinite(norm(dX) + norm(dS)), end, point)


def central_point(problem: Problem, point: Point, mu: Scalar, active: Mask) -> Point:
    """Damped NT steps from near the optimum to the central-path point at `mu`."""
    space = problem.space

    def centre(state: _Centering) -> _Centering:
        steps, point, running = state
        frame = space.nt_frame(point.X, point.S, _FRAME_ACCURACY)
        system = NewtonSystem.build(problem, frame, running)
        residuals = problem.residuals(point)
        target = materialise(space.aim(frame, space.diagonal(mu / frame.values - frame.values), mu))
        DX, dy = system.solve(residuals.primal, space.to_frame(frame, residuals.dual), target)
        dX, dS = system.unscale(DX, dy, residuals.dual)
        alpha = materialise(_STEP_SHARE / xp.maximum(system.depth(DX, target - DX), _STEP_SHARE))
        running = running & (alpha > 0)
        moved = Point.plain(point.X + alpha * dX, point.y + alpha * dy, point.S + alpha * dS)
        distance = xp.hypot(norm(DX), norm(target - DX)) / xp.sqrt(mu)
        return _Centering(
            steps + 1, select(running, moved, point), running & (distance > _CENTERED)
        )

    start = _Centering(np.int32(0), _recentre(problem, point, mu), active)
    return while_loop(
        lambda s: (s.steps < _MAX_CENTERING_STEPS) & s.running.any(), centre, start
    ).point
