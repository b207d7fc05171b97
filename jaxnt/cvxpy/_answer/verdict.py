"""The last word on a status, spoken on the model's own rows, variables and objective.

The solver judges the standard form, whose rows are mixtures of these and whose objective has lost
its constant. Here each measure stands beside its own size, less the rounding of its own terms.
"""

import functools
import itertools
import math

from ..._core import AnyArray, Nonnegative, Squares, Status, backend
from .._algebra.blocks import dimension, piece
from .._algebra.maps import fixed, rounding
from .._cone_program import Instance, Point, Program

# As in the solver, an answer is INACCURATE up to √tol, or this if it is larger.
_NEARLY_SOLVED = 1e-4
# The solver has tested a certificate closely. This test is for one that rounding in the standard
# form made up, which misses by far more than this many roundings.
_CERTIFICATE_ROUNDINGS = 1e3
_CERTIFICATE_TOLERANCE = 1e-6
# A block such as X ⪰ 0 has no constant, so this share of its value counts towards its size.
_VALUE_SHARE = 1e-2


def _dot(a: AnyArray, b: AnyArray) -> AnyArray:
    return (a * b).sum(-1)


def _beyond(miss: AnyArray, noise: AnyArray) -> AnyArray:
    return backend(miss, noise).maximum(abs(miss) - noise, 0)


def _worst(errors: AnyArray) -> AnyArray:
    return errors.max(-1, initial=0)


class Verdict:
    def __init__(self, program: Program) -> None:
        self.program = program
        _, zeros, cones = program.constraints
        self.G_size, self.P_size = program.constraints.G.magnitude, program.P.magnitude
        # Runs of blocks of one length, as (rows, length).
        self.blocks, start = [], zeros + program.constraints.bounds
        blocks = (cone for cone in cones if not isinstance(cone, Nonnegative | Squares))
        for length, run in itertools.groupby(blocks, piece):
            self.blocks.append((slice(start, start := start + sum(map(dimension, run))), length))

    def _infeasibility(
        self, r: AnyArray, h: AnyArray, noise: AnyArray, slack: AnyArray, idle: AnyArray
    ) -> list[AnyArray]:
        """The errors of equalities, inequalities and blocks."""
        xp, constraints = backend(r, slack), self.program.constraints
        zeros, stop = constraints.zeros, constraints.zeros + constraints.bounds
        miss = xp.where(idle, 0, xp.minimum(r[..., zeros:stop], 0))
        errors = [
            _worst(_beyond(part, noise[..., rows]) / (1 + abs(h[..., rows])))
            for part, rows in ((r[..., :zeros], slice(zeros)), (miss, slice(zeros, stop)))
        ]
        for rows, length in self.blocks:
            # The slack is in the cone, so the distance from it needs no eigenvalues.
            inside = slack[..., rows.start - zeros : rows.stop - zeros]
            shape = (rows.stop - rows.start) // length, length
            miss, size, value, allowed = (
                abs(v).reshape(*v.shape[:-1], *shape).max(-1)
                for v in (r[..., rows] - inside, h[..., rows], inside, noise[..., rows])
            )
            errors.append(_worst(_beyond(miss, allowed) / (1 + size + _VALUE_SHARE * value)))
        return errors

    def status(
        self,
        claim: AnyArray,
        instance: Instance,
        point: Point,
        objective: AnyArray,
        barrier: AnyArray,
        tol: float,
    ) -> AnyArray:
        """`claim`, or a worse status. `barrier` is the gap that smoothing accounts for."""
        instance, (x, z, slack, _), objective, barrier = fixed(
            (instance, point, objective, barrier)
        )
        values, c, h, idle = instance.values, instance.c, instance.h, instance.idle
        P, constraints = self.program.P, self.program.constraints
        G, xp, unit = constraints.G, backend(claim, x, h), rounding(x.dtype)
        sizes, first = [abs(value) for value in values], constraints.conic.stop
        r, terms = G.measure(values, x) + h, self.G_size.measure(sizes, abs(x)) + abs(h)
        # Where every constant is huge, so is the rounding error of a variable that should be zero.
        lengths = self.G_size.measure(sizes, xp.ones(x.shape[-1], x.dtype))
        known = (h != 0) & (lengths > 0)
        reach = xp.where(known, abs(h), xp.inf) / xp.where(known, lengths, 1)
        spread = xp.minimum(unit * _worst(abs(x)), tol * reach.min(-1, initial=xp.inf))
        errors = self._infeasibility(r, h, unit * terms + lengths * spread[..., None], slack, idle)

        # A square's multiplier is a residual, and has the rounding of one.
        weights = abs(z) + xp.where(constraints.is_square, unit / tol * terms, 0)
        force, forces = G.T.measure(values, z), self.G_size.T.measure(sizes, weights)
        gradient, pulls = c, abs(c) + forces
        if P.terms.nnz:
            gradient, pulls = c + P.measure(values, x), pulls + self.P_size.measure(sizes, abs(x))
        errors.append(_worst(abs(gradient - force) / (1 + pulls)))

        # The gap is zᵀr over the constraints, ½‖r + z‖² over the squares, and xᵀ(Px + c − Gᵀz).
        squares = _beyond((r + z)[..., first:], unit * terms[..., first:])
        gap = _dot(z[..., :first], r[..., :first]) + _dot(squares, squares) / 2
        gap = gap - xp.clip(gap, 0, barrier)
        noise = unit * (_dot(abs(z[..., :first]), terms[..., :first]) + barrier)
        own = pulls + self.G_size.T.measure(sizes, xp.where(constraints.is_square, terms, 0))
        unbalanced = xp.sign(gradient - force) * _beyond(gradient - force, unit * own)
        gap = xp.maximum(abs(gap), abs(gap + _dot(x, unbalanced)))
        errors.append(_beyond(gap, noise) / (1 + 2 * abs(objective)))

        error = functools.reduce(xp.maximum, errors)
        near = error <= max(math.sqrt(tol), _NEARLY_SOLVED)
        status = xp.where((claim == Status.OPTIMAL) & ~(error <= tol), Status.INACCURATE, claim)
        status = xp.where((status == Status.INACCURATE) & ~near, Status.NUMERICAL_ERROR, status)

        gain = -_dot(h, z)
        allowed = max(_CERTIFICATE_TOLERANCE, _CERTIFICATE_ROUNDINGS * unit)
        proved = gain > unit / 8 * _dot(abs(h), abs(z))
        proved &= _worst(abs(force)) <= allowed * (gain + _worst(forces))
        unproved = (claim == Status.PRIMAL_INFEASIBLE) & ~proved
        return xp.where(unproved, Status.NUMERICAL_ERROR, status).astype(claim.dtype)
