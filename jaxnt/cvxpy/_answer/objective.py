"""A program's optimal value, and its derivative by the envelope theorem."""

import functools

import jax

from ..._common import AnyArray, usual_promotion
from ..._linalg import all_numpy
from ..._sparse import Map, Values
from .._conic.program import Program


class Objective:
    """Evaluates the objective of one program."""

    def __init__(self, program: Program) -> None:
        self.program, first = program, program.constraints.conic.stop
        self._residuals = program.constraints.G.rows_from(first), Map(program.h.matrix[first:])

    def _smooth_part(self, values: Values, x: AnyArray) -> AnyArray:
        """½ xᵀPx + cᵀx + d."""
        slope = self.program.c.at(values)
        if self.program.P.terms.nnz:
            slope = slope + self.program.P.apply(values, x) / 2
        return (slope * x).sum(-1) + self.program.d.at(values)[..., 0]

    def at(self, values: Values, x: AnyArray) -> AnyArray:
        """The objective at x. Squares are those of residuals, so a close fit keeps its digits."""
        total, (G, h) = self._smooth_part(values, x), self._residuals
        if not G.rows:
            return total
        r = G.apply(values, x) + h.at(values)
        return total + (r * r).sum(-1) / 2

    def optimal(self, values: Values, x: AnyArray, z: AnyArray) -> AnyArray:
        """The value at a solution. Its derivative is the Lagrangian's, with x and z held still.

        So it needs no linear system, and is right where x has no derivative. A second derivative
        differentiates that rule, and there x and z do move.
        """
        if all_numpy(*values, x, z):
            return self.at(values, x)

        def lagrangian(x: AnyArray, z: AnyArray, values: Values) -> AnyArray:
            r = self.program.constraints.G.apply(values, x) + self.program.h.at(values)
            return self._smooth_part(values, x) - (z * r).sum(-1)

        @jax.custom_jvp
        def value(values: Values, x: AnyArray, z: AnyArray) -> AnyArray:
            return self.at(values, x)

        @value.defjvp
        @usual_promotion()
        def _(primals: AnyArray, tangents: AnyArray) -> tuple[AnyArray, AnyArray]:
            # Most callers differentiate only the variables, so nothing is stored for this.
            held = jax.checkpoint(functools.partial(lagrangian, *primals[1:]))
            return value(*primals), jax.jvp(held, primals[:1], tangents[:1])[1]

        return value(list(values), x, z)
