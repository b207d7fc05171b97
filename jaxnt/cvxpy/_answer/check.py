"""The final status, checked on the model's own rows, variables and objective.

The solver checks the standard form, whose rows are mixtures of these and whose objective has lost
its constant. Here each measure stands beside its own size, less the rounding of its own terms.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from ..._common import EPS, ROUNDINGS, AnyArray
from ..._cones import Nonnegative, SecondOrder, Squares
from ..._linalg import xp
from ..._presolve import noise_share
from ..._settings import NEARLY_SOLVED, SUM_ROUNDING
from ..._sparse import Map, diagonal, fixed, selection, sparse
from ..._status import Status, is_conclusive
from .._conic.blocks import dimension, piece
from .._conic.program import Constraints, Instance, ModelPoint, Noise, Program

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
    return xp.maximum(abs(miss) - noise, 0)


def _worst(errors: AnyArray) -> AnyArray:
    return errors.max(-1, initial=0)


class Checked(NamedTuple):
    """What the check has found, for each problem."""

    status: AnyArray
    # The constraints in which the answer depends on whether a row is rounding or is meant.
    ambiguous: AnyArray


class _Rows(NamedTuple):
    """The rows r = G x + h at a point, and how closely they can be measured."""

    r: AnyArray
    lengths: AnyArray  # the sum of the sizes of each row's coefficients
    terms: AnyArray  # the sum of the sizes of its terms
    arithmetic: AnyArray  # what float64's rounding may leave in it
    forgiven: AnyArray  # what the rounding of float32 values may, or a row that counts as zero
    spread: AnyArray  # the error that a variable may have from the rounding of larger ones


class _Balance(NamedTuple):
    """The optimality condition Px + c = Gᵀz at a point."""

    gradient: AnyArray  # Px + c
    force: AnyArray  # Gᵀz
    force_terms: AnyArray  # the sum of the sizes of the terms of Gᵀz
    terms: AnyArray  # and of both sides


class _Norms:
    """The second-order cones ‖u‖ ≤ t in which t is a variable that only the objective holds."""

    def __init__(self, constraints: Constraints) -> None:
        G, zeros, cones = constraints
        sizes = np.array([dimension(cone) for cone in cones])
        owner, heads = np.repeat(np.arange(len(cones)), sizes), zeros + sizes.cumsum() - sizes
        is_norm = np.array([isinstance(cone, SecondOrder) for cone in cones])
        alone = diagonal(is_norm) @ G.constant[heads] @ diagonal(G.pattern.sum(0) == 1)
        kept = np.flatnonzero(alone.sum(1) == 1)
        rows = selection(owner, len(cones)).T @ selection(np.arange(zeros, G.rows), G.rows)
        self.costs, self.heads = Map(alone[kept]), Map(selection(heads[kept], G.rows))
        self.tails = Map(sparse(rows)[kept] - self.heads.matrix)

    def excess(self, c: AnyArray, rows: _Rows) -> AnyArray:
        """How far the objective at x is above that at t, which the gap need not show."""
        norms, rounding = (self.tails(v * v) ** 0.5 for v in (rows.r, rows.arithmetic))
        above = xp.maximum(norms - self.heads(rows.r) - rounding, 0)
        return _dot(self.costs(c), above)


class ModelCheck:
    """Checks answers on one program.

    `solver` gives, from h, a point that meets the equalities that were eliminated. `noise` is what
    all its problems have.
    """

    def __init__(self, program: Program, solver: Map, noise: Noise) -> None:
        self.program, self.solver, self.noise = program, solver, noise
        self.has_cancelled = np.r_[program.sources.cancelled, 0][program.sources.row] > 0
        self.norms = _Norms(program.constraints)
        self.by_constraint = Map(program.sources.by_constraint)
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
        constraints = self.program.constraints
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
        values = instance.values
        h = abs(instance.h)
        constraints = self.program.constraints
        known = lengths > 0
        excludes_origin, is_active = instance.h < 0, _UNSEEN * abs(r) < h
        holds = ~constraints.is_bound | excludes_origin | is_active
        reach = xp.where(holds & known, h, 0) / xp.where(known, lengths, 1)
        gain = abs(objective - self.program.d.at(values)[..., 0])
        slope = _worst(abs(instance.c))
        travel = xp.where(slope > 0, gain, 0) / xp.where(slope > 0, slope, 1)
        bend = _worst(xp.where(constraints.is_square, lengths, 0)) ** 2
        if self.program.P.terms.nnz:
            ones = xp.ones(instance.c.shape[-1], h.dtype)
            bend = bend + _worst(self.P_size.measure([abs(value) for value in values], ones))
        root = xp.sqrt(xp.where(bend > 0, gain, 0) / xp.where(bend > 0, bend, 1))
        travel = xp.where((slope > 0) & (bend > 0), xp.minimum(travel, root), travel + root)
        return xp.maximum(xp.maximum(_worst(reach), _worst(abs(self.solver(instance.h)))), travel)

    def _rows(
        self, instance: Instance, x: AnyArray, objective: AnyArray, dropped: AnyArray, tol: float
    ) -> _Rows:
        values, h = instance.values, instance.h
        sizes = [abs(value) for value in values]
        r = self.program.constraints.G.measure(values, x) + h
        terms = self.G_size.measure(sizes, abs(x)) + abs(h)
        lengths = self.G_size.measure(sizes, xp.ones(x.shape[-1], x.dtype))
        # Rounding is forgiven at the size that the model forces, and not at one the solver chose.
        most = _UNSEEN * self._forced(instance, r, lengths, objective)
        terms = xp.minimum(terms, lengths * most[..., None] + abs(h))
        largest_x = xp.minimum(_worst(abs(x)), most)
        # Where every constant is huge, so is the rounding error of a variable that should be zero.
        known = (h != 0) & (lengths > 0)
        reach = xp.where(known, abs(h), xp.inf) / xp.where(known, lengths, 1)
        spread = xp.minimum(SUM_ROUNDING * largest_x, tol * reach.min(-1, initial=xp.inf))
        # Rounding to float32 can make equalities contradict each other.
        single = self.program.in_single(instance.single)
        single = single | (self.program.h.magnitude(1.0 * instance.single) > 0)
        share = noise_share(True) * (single & self.program.constraints.is_equality)
        forgiven = xp.where(dropped, abs(r), share * (lengths * largest_x[..., None] + abs(h)))
        return _Rows(r, lengths, terms, SUM_ROUNDING * terms, forgiven, spread)

    def _balance(self, instance: Instance, point: ModelPoint, rows: _Rows, tol: float) -> _Balance:
        values, c, (x, z, _, _) = instance.values, instance.c, point
        P, constraints = self.program.P, self.program.constraints
        sizes = [abs(value) for value in values]
        # A square's multiplier is a residual, and has the rounding of one.
        weights = abs(z) + xp.where(constraints.is_square, SUM_ROUNDING / tol * rows.terms, 0)
        force = constraints.G.T.measure(values, z)
        force_terms = self.G_size.T.measure(sizes, weights)
        gradient, terms = c, abs(c) + force_terms
        if P.terms.nnz:
            gradient = c + P.measure(values, x)
            terms = terms + self.P_size.measure(sizes, abs(x))
        return _Balance(gradient, force, force_terms, terms)

    def _gap(
        self,
        instance: Instance,
        point: ModelPoint,
        rows: _Rows,
        balance: _Balance,
        barrier: AnyArray,
    ) -> AnyArray:
        """What rounding does not explain of the duality gap.

        That is zᵀr over the constraints, ½‖r + z‖² over the squares, and xᵀ(Px + c − Gᵀz).
        """
        (x, z, _, _), r, constraints = point, rows.r, self.program.constraints
        first = constraints.conic.stop
        squares = _beyond((r + z)[..., first:], SUM_ROUNDING * rows.terms[..., first:])
        gap = _dot(z[..., :first], r[..., :first]) + _dot(squares, squares) / 2
        gap = gap - xp.clip(gap, 0, barrier)

        sizes = [abs(value) for value in instance.values]
        in_squares = self.G_size.T.measure(sizes, xp.where(constraints.is_square, rows.terms, 0))
        miss = balance.gradient - balance.force
        miss = xp.sign(miss) * _beyond(miss, SUM_ROUNDING * (balance.terms + in_squares))
        gap = xp.maximum(abs(gap), abs(gap + _dot(x, miss)))
        noise = (rows.arithmetic + rows.forgiven)[..., :first]
        return _beyond(gap, _dot(abs(z[..., :first]), noise) + SUM_ROUNDING * barrier)

    def _proves(self, h: AnyArray, z: AnyArray, balance: _Balance) -> AnyArray:
        """Whether z is a certificate that no x is feasible: Gᵀz = 0 and hᵀz < 0."""
        gain = -_dot(h, z)
        gains = gain > SUM_ROUNDING / 8 * _dot(abs(h), abs(z))
        allowed = _CERTIFICATE_TOLERANCE * (gain + _worst(balance.force_terms))
        return gains & (_worst(abs(balance.force)) <= allowed)

    def _decisive(
        self,
        instance: Instance,
        z: AnyArray,
        rows: _Rows,
        pull: AnyArray,
        doubtful: AnyArray,
        is_ray: AnyArray,
        tol: float,
    ) -> AnyArray:
        """The rows that may be rounding, and that hold back an answer or make up a certificate.

        `pull` is the size of the objective's gradient, or zero for a certificate.
        """
        h, forces = instance.h, abs(z) * rows.lengths
        binds = doubtful & (forces > tol * (pull + _worst(forces)[..., None]))
        guessed = self.program.may_be_single(np.zeros_like(instance.single))
        if not guessed.any():
            return binds
        # Rows that differ only by rounding need huge multipliers to hold anything.
        rounding = noise_share(True) * guessed
        outweighs = rounding * forces > pull + _dot(forces, 1.0 * (h != 0))[..., None]
        is_slight = -_dot(h, z) <= _dot(rounding, abs(z)) * _worst(guessed * abs(h))
        makes_up_ray = guessed & (is_ray & is_slight)[..., None] & (h * z < 0)
        return binds | outweighs | makes_up_ray

    def run(
        self,
        claim: AnyArray,
        instance: Instance,
        point: ModelPoint,
        objective: AnyArray,
        barrier: AnyArray,
        tol: float,
    ) -> Checked:
        """`claim`, or a worse status. `barrier` is the gap that smoothing accounts for."""
        instance, point, objective, barrier = fixed((instance, point, objective, barrier))
        h, z = instance.h, point.z
        noise = self.noise if instance.noise is None else instance.noise
        dropped: AnyArray = self.noise.dropped | noise.dropped
        doubtful = self.noise.doubtful | noise.doubtful
        rows = self._rows(instance, point.x, objective, dropped, tol)
        balance = self._balance(instance, point._replace(z=xp.where(dropped, 0, z)), rows, tol)

        # The status of a point.
        allowed = rows.arithmetic + rows.forgiven + rows.lengths * rows.spread[..., None]
        gap = self._gap(instance, point, rows, balance, barrier)
        gap = gap + self.norms.excess(instance.c, rows) if self.norms.costs.nnz else gap
        # A multiplier can be what is left of far larger ones, and then has their rounding.
        rounding = ROUNDINGS * EPS * _worst(balance.force_terms)[..., None]
        errors = [
            *self._infeasibility(rows.r, h, allowed, point.slack, instance.inactive),
            _worst(_beyond(balance.gradient - balance.force, rounding) / (1 + balance.terms)),
            gap / (1 + 2 * abs(objective)),
        ]
        error = functools.reduce(xp.maximum, errors)
        near = error <= max(math.sqrt(tol), NEARLY_SOLVED)
        status = xp.where((claim == Status.OPTIMAL) & ~(error <= tol), Status.INACCURATE, claim)
        status = xp.where((status == Status.INACCURATE) & ~near, Status.NUMERICAL_ERROR, status)

        # The status of a certificate.
        is_ray = claim == Status.PRIMAL_INFEASIBLE
        status = xp.where(is_ray & ~self._proves(h, z, balance), Status.NUMERICAL_ERROR, status)

        # No status stands that rests on an equality as small as float32's rounding.
        pull = xp.where(is_ray[..., None], 0, 1 + abs(balance.gradient)).sum(-1, keepdims=True)
        decisive = self._decisive(instance, z, rows, pull, doubtful, is_ray, tol)
        withheld = (decisive & self.program.may_be_single(instance.single)).any(-1)
        status = xp.where(withheld, Status.NUMERICAL_ERROR, status).astype(claim.dtype)

        # A row that counts as zero for its size alone matters if it fails beside its own terms.
        miss = xp.where(self.program.constraints.is_equality, abs(rows.r), -rows.r)
        broken = dropped & ~self.has_cancelled & (miss > tol * rows.terms)
        unheld = dropped & (rows.lengths > 0) & (status == Status.DUAL_INFEASIBLE)[..., None]
        suspect = doubtful & ~is_conclusive(claim)[..., None]
        ambiguous = decisive | broken | unheld | suspect
        return Checked(status, self.by_constraint(1.0 * ambiguous) > 0)
