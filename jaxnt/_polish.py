"""Newton steps on the optimality conditions, from a method's last iterate.

An interior point with gap μ has its objective right to μ, but X only to about √μ. A step or two
on Z = X − S brings X to rounding level, which the derivative needs.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ._linalg import select, settle
from ._linearisation import Linearisation, split
from ._problem import Mask, Point, Problem, Scalar

# An error below this is left alone: one more step could gain little.
_POLISHED = 1e-12
# Steps converge quadratically or not at all, but the first can raise the error on its way.
_MAX_STEPS = 8
_GRACE = 2
# A step need only be right to the square root of the accuracy that it aims for.
_STEP_ACCURACY = 1e-3


def polished(error: Scalar, tol: float) -> Mask:
    return error <= min(_POLISHED, tol / 2)


def polish(
    problem: Problem, point: Point, error: Scalar, active: Mask, mu: Scalar | None, tol: float
) -> tuple[Point, Scalar]:
    """The best of `point` and the Newton iterates, with its error. `mu` is the smoothing."""
    space = problem.space

    def improve(state: tuple) -> tuple:
        steps, Z, y, best, least, previous, frame, open_ = state
        frame = space.eigen_frame(Z, frame)
        X, S = split(space, frame, mu)
        candidate = Point.plain(X, y, S)
        residuals = problem.residuals(candidate)
        error = problem.error(candidate, residuals, 0.0 if mu is None else mu)
        best, least = select(open_ & (error < least), (candidate, error), (best, least))
        open_ &= ~polished(error, tol) & (error < jnp.inf) & (steps < _MAX_STEPS)
        open_ &= (error < previous / 2) | (steps <= _GRACE)

        def step() -> tuple[Array, Array]:
            system = Linearisation.build(problem, frame, mu)
            dX, dy, _ = system.solve(*residuals, open_, _STEP_ACCURACY)
            return Z + dX - (residuals.dual - problem.A.combine(dy)), y + dy

        Z, y = lax.cond(open_.any(), step, lambda: (Z, y))
        return steps + 1, Z, y, best, least, error, frame, open_

    Z = settle(point.X - point.S)
    no_frame = jax.tree.map(jnp.zeros_like, jax.eval_shape(space.eigen_frame, Z))
    start = jnp.int32(0), Z, point.y, point, error, error, no_frame, active
    return lax.while_loop(lambda state: state[-1].any(), improve, start)[3:5]
