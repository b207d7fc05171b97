"""The last word on a status, spoken on the model's own rows, variables and objective.

The solver judges the standard form, whose rows are mixtures of these and whose objective has lost
its constant. Here each measure stands beside its own size, less the rounding of its own terms.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from ..._common import AnyArray, backend
from ..._cones import PSD, Hermitian, Nonnegative, Squares
from ..._presolve import LARGEST, is_tiny, noise_share
from ..._settings import NEARLY_SOLVED, SUM_ROUNDING
from ..._status import Status
from .._algebra.blocks import dimension, piece
from .._algebra.maps import Largest, Map, fixed
from .._algebra.sparse import selection
from .._cone_program import Constraints, Instance, ModelPoint, Program
from .._reductions.equalities import RoundOff
from .._reductions.noise import typed_rows

# The solver has tested a certificate closely. This test is for one that rounding in the standard
# form made up, which misses by far more.
_CERTIFICATE_TOLERANCE = 1e-6
# A block such as X ⪰ 0 has no constant, so this share of its value counts towards its size.
_VALUE_SHARE = 1e-2
# What the model forces is known only from below, so terms may be this many times larger.
_UNSEEN = 1e3


def _dot(a: AnyArray, b: AnyArray) -> AnyArray:
    return (a * b).sum(-1)


def _beyond(miss: AnyArray, noise: AnyArray) -> AnyArray:
    return backend(miss, noise).maximum(abs(miss) - noise, 0)


def _worst(errors: AnyArray) -> AnyArray:
    return errors.max(-1, initial=0)


def _signed_rows(constraints: Constraints) -> np.ndarray:
    """The rows that cannot be negative: inequalities, and the diagonals of matrices."""
    signed, start = constraints.is_bound, constraints.zeros
    for cone in constraints.cones:
        if isinstance(cone, PSD | Hermitian):
            signed[start + np.flatnonzero(np.equal(*np.triu_indices(cone.size)))] = True
        start += dimension(cone)
    return signed


class Checked(NamedTuple):
    status: AnyArray
    # The constraints in which the reading of a tiny row, or a guess at float32, decides the answer;
    ambiguous: AnyArray
    dropped: AnyArray  # and those that have lost a row. Both are as `among` gives them.
    typed: AnyArray  # whether such a row looks meant
    # Whether an optimum's multipliers are so large that their rounding could hide any gap, as when
    # noise holds a variable.
    swamped: AnyArray


class ModelCheck:
    """`solver` gives, from h, a point that meets the equalities that were solved.

    The rows `dropped` were left out of every problem, and are checked like all others.
    """

    def __init__(self, program: Program, solver: Map, dropped: np.ndarray) -> None:
        self.program, self.solver, self.dropped = program, solver, dropped
        self.round_off, sources = RoundOff(program), program.sources
        self.signed, self.typed = _signed_rows(program.constraints), typed_rows(program)
        rows = program.constraints
        in_blocks = ~(rows.is_equality | rows.is_bound | rows.is_square) & (sources.row >= 0)
        self.varying_in_blocks = in_blocks & rows.G.varying
        self.largest = Largest(sources.row, len(sources.names))
        self.cancelled = np.r_[sources.cancelled, 0][sources.row]
        self.by_constraint = Map(
            selection(sources.row % (len(sources.names) + 1), len(sources.names) + 1).T
        )
        _, zeros, cones = program.constraints
        self.G_size, self.P_size = program.constraints.G.magnitude, program.P.magnitude
        # Runs of blocks of one length, as (rows, length).
        self.blocks, start = [], zeros + program.constraints.bounds
        blocks = (cone for cone in cones if not isinstance(cone, Nonnegative | Squares))
        for length, run in itertools.groupby(blocks, piece):
            self.blocks.append((slice(start, start := start + sum(map(dimension, run))), length))

    def _infeasibility(
        self, r: AnyArray, h: AnyArray, noise: AnyArray, slack: AnyArray, inactive: AnyArray
    ) -> list[AnyArray]:
        """The errors of equalities, inequalities and blocks."""
        xp, constraints = backend(r, slack), self.program.constraints
        zeros, stop = constraints.zeros, constraints.zeros + constraints.bounds
        miss = xp.where(inactive, 0, xp.minimum(r[..., zeros:stop], 0))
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

    def _forced(
        self, instance: Instance, r: AnyArray, lengths: AnyArray, objective: AnyArray
    ) -> AnyArray:
        """A size that x must have: to meet the rows that hold it, or to reach its objective."""
        values, h, constraints = instance.values, abs(instance.h), self.program.constraints
        xp, known = backend(r, objective), lengths > 0
        holds = ~constraints.is_bound | (instance.h < 0) | (_UNSEEN * abs(r) < h)
        reach = xp.where(holds & known, h, 0) / xp.where(known, lengths, 1)
        gain, slope = abs(objective - self.program.d.at(values)[..., 0]), _worst(abs(instance.c))
        travel = xp.where(slope > 0, gain, 0) / xp.where(slope > 0, slope, 1)
        bend = _worst(xp.where(constraints.is_square, lengths, 0)) ** 2
        if self.program.P.terms.nnz:
            ones = xp.ones(instance.c.shape[-1], h.dtype)
            bend = bend + _worst(self.P_size.measure([abs(value) for value in values], ones))
        root = xp.sqrt(xp.where(bend > 0, gain, 0) / xp.where(bend > 0, bend, 1))
        travel = xp.where((slope > 0) & (bend > 0), xp.minimum(travel, root), travel + root)
        return xp.maximum(xp.maximum(_worst(reach), _worst(abs(self.solver(instance.h)))), travel)

    def _forgiven(self, instance: Instance, sizes: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The rows that were dropped, and what each row may miss by for its data's rounding.

        Rounding to float32 can make equalities contradict each other, and zeros anything tiny.
        """
        noise, coarse = instance.noise, self.round_off(instance.single)
        dropped, excused = (
            (self.dropped, 0.0) if noise is None else (self.dropped | noise.dropped, noise.excused)
        )
        if not coarse.any():
            return dropped, np.zeros(len(coarse))
        redundant = coarse * self.program.constraints.is_equality * sizes
        return dropped, redundant + excused + LARGEST * (dropped & (coarse > 0))

    def _enforced_rounding(self, instance: Instance, forces: AnyArray, cost: AnyArray) -> AnyArray:
        """The float32 rows whose rounding outweighs the cost and all rows with a constant.

        The solver has enforced that rounding. It knows a row's size, and not that of the terms that
        cancelled in it.
        """
        coarse = self.round_off(instance.single)
        if not coarse.any():
            return np.zeros(len(coarse), bool)
        return coarse * forces > (cost + _dot(forces, 1.0 * (instance.h != 0)))[..., None]

    def judge(
        self,
        claim: AnyArray,
        instance: Instance,
        point: ModelPoint,
        objective: AnyArray,
        barrier: AnyArray,
        tol: float,
    ) -> Checked:
        """`claim`, or a worse status. `barrier` is the gap that smoothing accounts for."""
        instance, (x, z, slack, _), objective, barrier = fixed(
            (instance, point, objective, barrier)
        )
        values, c, h, inactive = instance.values, instance.c, instance.h, instance.inactive
        P, constraints = self.program.P, self.program.constraints
        G, xp, unit = constraints.G, backend(claim, x, h), SUM_ROUNDING
        sizes, first = [abs(value) for value in values], constraints.conic.stop
        r, terms = G.measure(values, x) + h, self.G_size.measure(sizes, abs(x)) + abs(h)
        lengths = self.G_size.measure(sizes, xp.ones(x.shape[-1], x.dtype))
        # Rounding is forgiven at the size that the model forces, and not at one the solver chose.
        most = _UNSEEN * self._forced(instance, r, lengths, objective)
        terms = xp.minimum(terms, lengths * most[..., None] + abs(h))
        # Where every constant is huge, so is the rounding error of a variable that should be zero.
        known = (h != 0) & (lengths > 0)
        reach = xp.where(known, abs(h), xp.inf) / xp.where(known, lengths, 1)
        largest_x = xp.minimum(_worst(abs(x)), most)
        spread = xp.minimum(unit * largest_x, tol * reach.min(-1, initial=xp.inf))
        strict = unit * (terms + self.cancelled * largest_x[..., None])
        dropped, forgiven = self._forgiven(instance, lengths * largest_x[..., None] + abs(h))
        own_noise = strict + forgiven
        errors = self._infeasibility(r, h, own_noise + lengths * spread[..., None], slack, inactive)

        # A square's multiplier is a residual, and has the rounding of one.
        weights = abs(z) + xp.where(constraints.is_square, unit / tol * terms, 0)
        # A dropped row that is forgiven may have any multiplier, except in a certificate.
        void = dropped & (forgiven > 0) & (claim != Status.PRIMAL_INFEASIBLE)[..., None]
        force = G.T.measure(values, xp.where(void, 0, z))
        forces = self.G_size.T.measure(sizes, weights)
        gradient, pulls = c, abs(c) + forces
        if P.terms.nnz:
            gradient, pulls = c + P.measure(values, x), pulls + self.P_size.measure(sizes, abs(x))
        errors.append(_worst(abs(gradient - force) / (1 + pulls)))

        # The gap is zᵀr over the constraints, ½‖r + z‖² over the squares, and xᵀ(Px + c − Gᵀz).
        squares = _beyond((r + z)[..., first:], unit * terms[..., first:])
        gap = _dot(z[..., :first], r[..., :first]) + _dot(squares, squares) / 2
        gap = gap - xp.clip(gap, 0, barrier)
        noise = _dot(abs(z[..., :first]), own_noise[..., :first]) + unit * barrier
        own = pulls + self.G_size.T.measure(sizes, xp.where(constraints.is_square, terms, 0))
        unbalanced = xp.sign(gradient - force) * _beyond(gradient - force, unit * own)
        gap = xp.maximum(abs(gap), abs(gap + _dot(x, unbalanced)))
        errors.append(_beyond(gap, noise) / (1 + 2 * abs(objective)))

        error = functools.reduce(xp.maximum, errors)
        near = error <= max(math.sqrt(tol), NEARLY_SOLVED)
        doubtful = ~(error <= tol)
        status = xp.where((claim == Status.OPTIMAL) & doubtful, Status.INACCURATE, claim)
        status = xp.where((status == Status.INACCURATE) & ~near, Status.NUMERICAL_ERROR, status)

        gain, optimal = -_dot(h, z), (claim == Status.OPTIMAL)[..., None]
        cost = xp.where(optimal, 1 + abs(gradient), 0).sum(-1)
        enforced = self._enforced_rounding(instance, abs(z) * lengths, cost)
        proved = gain > unit / 8 * _dot(abs(h), abs(z))
        proved &= ~(enforced & constraints.is_equality).any(-1)
        proved &= _worst(abs(force)) <= _CERTIFICATE_TOLERANCE * (gain + _worst(forces))
        unproved = (claim == Status.PRIMAL_INFEASIBLE) & ~proved
        status = xp.where(unproved, Status.NUMERICAL_ERROR, status).astype(claim.dtype)

        miss = xp.where(constraints.is_equality, abs(r), xp.where(self.signed, -r, 0))
        miss = xp.where(optimal, miss - strict, 0)
        # Beside 1 a tiny row always holds. Its reading decides if it fails beside its own terms.
        decides = dropped & (miss > tol * terms) | optimal & enforced
        guessed = (forgiven > 0) & ~instance.single.any() & (miss > tol * (1 + abs(h)))
        if self.varying_in_blocks.any():
            # These are never dropped, and the solver may have enforced a tiny one or overlooked it.
            sizes, share = lengths + abs(h), noise_share(instance.single.any())
            tiny = is_tiny(sizes, self.largest(sizes)[..., self.program.sources.row], share)
            binds = abs(z) * lengths > max(tol, share) * _worst(pulls)[..., None]
            decides = decides | self.varying_in_blocks & tiny & (binds | (miss > tol * terms))
        ambiguous, dropped = (self.by_constraint(1.0 * x) > 0 for x in (decides | guessed, dropped))
        swamped = (status == Status.OPTIMAL) & (
            _dot(abs(z), strict) > NEARLY_SOLVED * (1 + abs(objective))
        )
        return Checked(status, ambiguous, dropped, (decides & self.typed).any(-1), swamped)
