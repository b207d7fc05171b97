"""The linearised conditions, solved to the end with a regularised factor.

Plain refinement removes the regularisation ρ only along directions whose eigenvalue is above it. A
long chain has some that are far below, and a Krylov method spends a step or two on each. This one
is the generalised conjugate residual method, with restarts.

If the equations have no solution, it ends with the least residual, but its iterate has run off
along a singular direction. That residual is then taken from the right side, and it starts again.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .._common import EPS, ROUNDINGS
from .._linalg import Mask, Multipliers, Scalar, Vector, dot, matvec, norm, while_loop, xp
from .equations import Equations
from .linearisation import Linearisation

# The directions that one cycle keeps. It needs about two for each eigenvalue below ρ.
_DIRECTIONS = 64
# A cycle aims for half of float64's digits, since its own residual drifts from the true one.
_GAIN = EPS**0.5
# Two cycles give all the digits, and as many again find the part that cannot be met. A system that
# needs twice that is not converging.
_CYCLES = 8
# With ρ = 1e-6, rounding leaves a singular direction about EPS/ρ = 2e-10 from being singular.
LEAST_SEEN = 1e-9


class _Cycle(NamedTuple):
    steps: Array | np.int32
    directions: Float[Array, "n directions tile"]
    images: Float[Array, "n directions tile"]  # of the directions, and orthonormal
    solution: Array
    residual: Array
    is_singular: Mask  # whether it has come upon a direction that the equations do not see
    running: Mask


class _Restart(NamedTuple):
    cycles: Array | np.int32
    solution: Array
    target: Array  # the right side, less what cannot be met
    running: Mask


def _cycle(
    system: Linearisation, equations: Equations, right: Array, least: Scalar, active: Mask
) -> _Cycle:
    goal: Scalar = _GAIN * norm(right)

    def step(state: _Cycle) -> _Cycle:
        steps, directions, images, solution, residual, is_singular, running = state
        direction = system.correction(residual)
        image, size = equations.apply(direction), norm(direction)
        # Gram-Schmidt is made twice, since once loses orthogonality.
        for _ in range(2):
            shares = matvec(images, image, transpose=True)
            image, direction = (
                image - matvec(images, shares),
                direction - matvec(directions, shares),
            )
        is_new = norm(image) > ROUNDINGS * EPS * xp.maximum(size, norm(direction))
        is_seen = is_new & (equations.seen(residual) > least * norm(residual))
        taken = running & is_seen
        direction, image = (xp.where(taken, v / norm(image), 0) for v in (direction, image))
        length, slot = dot(image, residual), (xp.arange(_DIRECTIONS) == steps)[:, None]
        residual = residual - length * image
        return _Cycle(
            steps + 1,
            xp.where(slot, direction[:, None], directions),
            xp.where(slot, image[:, None], images),
            solution + length * direction,
            residual,
            is_singular | running & ~is_seen,
            taken & (norm(residual) > goal),
        )

    none = xp.zeros((len(right), _DIRECTIONS, *active.shape))
    start = _Cycle(np.int32(0), none, none, xp.zeros_like(right), right, active & False, active)
    return while_loop(lambda s: (s.steps < _DIRECTIONS) & s.running.any(), step, start)


def least_squares(
    system: Linearisation,
    equations: Equations,
    r: Multipliers,
    R: Vector,
    least: Scalar,
    active: Mask,
) -> tuple[Vector, Multipliers]:
    """dX and dy with A(dX) = r and Σ dy_i A_i + dS = R, but for parts that cannot be met.

    A residual cannot be met if the equations see less than the share `least` of it.
    """
    right, least = equations.right_side(r, R), xp.maximum(least, LEAST_SEEN)

    def restart(state: _Restart) -> _Restart:
        cycles, solution, target, running = state
        found = _cycle(system, equations, target - equations.apply(solution), least, running)
        is_left = norm(found.residual) > ROUNDINGS * EPS * (norm(solution) + norm(right))
        unmet = found.is_singular & is_left
        target = xp.where(unmet, target - found.residual, target)
        solution = xp.where(unmet, solution, solution + found.solution)
        residual = target - equations.apply(solution)
        running = running & ~equations.is_rounding(residual, solution, right, EPS)
        return _Restart(cycles + 1, solution, target, running)

    start = _Restart(np.int32(0), xp.zeros_like(right), right, active & (right != 0).any(0))
    end = while_loop(lambda s: (s.cycles < _CYCLES) & s.running.any(), restart, start)
    dX, dy = equations.parts(end.solution)
    return system.problem.space.from_frame(system.frame, dX), dy
