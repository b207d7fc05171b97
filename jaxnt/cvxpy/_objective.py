"""A program's optimal value, and its derivative by the envelope theorem."""

import functools

import jax

from .._core import AnyArray, backend, usual_promotion
from ._maps import Values, evaluate
from ._program import Program


def _smooth_part(program: Program, values: Values, x: AnyArray) -> AnyArray:
    """½ xᵀPx + cᵀx + d."""
    slope = evaluate(program.c, values)
    if program.P.terms.nnz:
        slope = slope + program.P.apply(values, x) / 2
    return (slope * x).sum(-1) + evaluate(program.d, values)[..., 0]


def objective(program: Program, values: Values, x: AnyArray) -> AnyArray:
    """The objective at x. Squares are those of residuals, so a close fit keeps its digits."""
    total, constraints = _smooth_part(program, values, x), program.constraints
    if not constraints.squares:
        return total
    first = constraints.conic.stop
    r = constraints.G.rows_from(first).apply(values, x) + evaluate(program.h[first:], values)
    return total + (r * r).sum(-1) / 2


def optimal_value(program: Program, values: Values, x: AnyArray, z: AnyArray) -> AnyArray:
    """`objective` at a solution. Its derivative is the Lagrangian's, with x and z held still.

    So it needs no linear system, and is right where x has no derivative. A second derivative
    differentiates that rule, and there x and z do move.
    """
    if backend(*values, x, z) is not jax.numpy:
        return objective(program, values, x)

    def lagrangian(x: AnyArray, z: AnyArray, values: Values) -> AnyArray:
        r = program.constraints.G.apply(values, x) + evaluate(program.h, values)
        return _smooth_part(program, values, x) - (z * r).sum(-1)

    @jax.custom_jvp
    def value(values: Values, x: AnyArray, z: AnyArray) -> AnyArray:
        return objective(program, values, x)

    @value.defjvp
    @usual_promotion()
    def _(primals: AnyArray, tangents: AnyArray) -> tuple[AnyArray, AnyArray]:
        # Most callers differentiate only the variables, so nothing is stored for this.
        held = jax.checkpoint(functools.partial(lagrangian, *primals[1:]))
        return value(*primals), jax.jvp(held, primals[:1], tangents[:1])[1]

    return value(list(values), x, z)
