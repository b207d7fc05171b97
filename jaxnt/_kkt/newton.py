"""The Nesterov-Todd Newton system, which every method solves.

In the NT frame G, where X and S both equal the diagonal V, and with Ā_i = Gᵀ A_i G, it reads

    Tr(Ā_i D_X) = r_i,    Σ Δy_i Ā_i + D_S = R,    D_X + D_S = target.

This is the paper's (9) without the factors of √μ.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .._cones import Frame
from .._linalg import (
    Factor,
    Factorisation,
    Mask,
    Multipliers,
    Scalar,
    Vector,
    cond,
    diagonal_matrix,
    factored,
    loop,
    materialise,
    matvec,
    norm,
    select,
    summed,
    xp,
)
from .problem import Framed, Problem

# With this condition number, a solve by Cholesky has about three digits left.
_CONDITION_LIMIT = 1e13
# Added under each column, relative to its length, so that QR never divides by zero.
_QR_RIDGE = 1e-15
# Refinement ends once the constraints' defect is this share of the change asked for,
_REFINED = 1e-3
# or is this small outright, or has had this many passes.
_NEGLIGIBLE = 1e-14
_MAX_PASSES = 12
# One pass solves, and a second mends the rounding of the last iterations.
_USUAL_PASSES = 2
# Bounds on eigenvalues are good to about 1% at this effort, and more would save no iteration.
_STEP_EFFORT = 2


class _NewtonRefinement(NamedTuple):
    passes: Array
    DX: Array
    dy: Array
    left: Array  # the constraints' defect
    size: Array
    running: Array


class NewtonSystem(NamedTuple):
    """The system at one iterate, reduced to the Schur matrix Tr(Ā_i Ā_j) and factored."""

    problem: Problem
    frame: Frame
    constraints: Framed
    factor: Factorisation
    active: Mask
    ill_conditioned: Mask
    # With `Settings.qr_basis`: `constraints`, or where `ill_conditioned` their orthonormal basis.
    basis: Float[Array, "dim m tile"] | None = None

    @classmethod
    def build(cls, problem: Problem, frame: Frame, active: Mask) -> "NewtonSystem":
        """Factor the Schur matrix. Problems that are not `active` never cause extra work."""
        kernels = problem.space.kernels
        dropped = problem.dropped.astype(problem.b.dtype)
        if problem.A.assembly is not None:
            framed = Framed(problem.A, frame)
            factor = problem.A.factor(frame, dropped)
            return cls(problem, frame, framed, factor, active, xp.zeros_like(active))
        constraints, summands = problem.A.schur(frame)
        framed = Framed(problem.A, frame, constraints)
        if not problem.settings.qr:
            factor = factored(kernels, summands, dropped)
            return cls(problem, frame, framed, factor, active, xp.zeros_like(active))
        schur = summed(kernels, summands, dropped)
        inverse = kernels.inverse_cholesky(schur)
        sizes = xp.diagonal(schur).T
        well_conditioned = (sizes * norm(inverse) ** 2).max(0) < _CONDITION_LIMIT
        # Degenerate problems make the Schur matrix singular to rounding near μ = 1e-7, while
        # the constraints themselves keep their rank until about 1e-14.
        ill_conditioned = active & ~well_conditioned

        def by_qr() -> tuple[Array, Array | None]:
            ridge = diagonal_matrix(dropped + _QR_RIDGE * xp.sqrt(sizes))
            columns = xp.concatenate([constraints, ridge])
            if not problem.settings.qr_basis:
                return select(ill_conditioned, kernels.inverse_gram_factor(columns), inverse), None
            Q, factor = kernels.orthogonalise(columns)
            return select(ill_conditioned, (factor, Q[: len(constraints)]), (inverse, constraints))

        unused = constraints if problem.settings.qr_basis else None
        factor, basis = cond(ill_conditioned.any(), by_qr, lambda: (inverse, unused))
        return cls(problem, frame, framed, Factor(factor), active, ill_conditioned, basis)

    def _correction(self, left: Array, running: Mask) -> tuple[Array, Array]:
        """The least D_X that removes a defect in the constraints, and its Δy."""
        dy = materialise(xp.where(running, self.factor.solve(left), 0))
        if self.basis is None or not isinstance(self.factor, Factor):
            return self.constraints.combine(dy), dy
        # Through Δy, rounding would leave a defect that grows as the condition number squared.
        half = matvec(self.factor.inverse, left)
        return matvec(self.basis, select(self.ill_conditioned, xp.where(running, half, 0), dy)), dy

    def solve(self, r: Array, R: Array, target: Array) -> tuple[Array, Array]:
        """D_X and Δy, for one right-hand side or a stack of them. D_S is `target` − D_X."""
        # On the central path the residual is about μ, so one that is zero may grow a little.
        goal = _REFINED * (norm(r) + _REFINED * self.frame.values.min(0) ** 2) + _NEGLIGIBLE
        if self.problem.space.keeps_free:
            # Their weight costs each pass digits, and along a chain of them y is large. The gap
            # equation takes y times the defect for zero, even where a ray has made r tiny.
            goal = _REFINED**3 * norm(r)

        def defect(DX: Array) -> Array:
            return materialise(r - self.constraints.apply(DX))

        def refine(state: _NewtonRefinement) -> _NewtonRefinement:
            passes, DX, dy, left, size, running = state
            pushed, change = self._correction(left, running)
            DX = materialise(DX + pushed)
            left = defect(DX)
            new_size = norm(left)
            # A defect that stops halving is rounding error. Only on a nearly singular system can
            # it rise for a pass and then fall again.
            running = running & ((new_size > goal) & ((new_size < size / 2) | self.ill_conditioned))
            return _NewtonRefinement(passes + 1, DX, dy + change, left, new_size, running)

        DX = materialise(target - R)
        left = defect(DX)
        running = xp.broadcast_to(self.active, left.shape[1:])
        unknown = xp.full(running.shape, np.inf)
        start = _NewtonRefinement(xp.int32(0), DX, xp.zeros_like(left), left, unknown, running)
        end = loop(
            lambda s: (s.passes < _MAX_PASSES) & s.running.any(),
            refine,
            start,
            _USUAL_PASSES,
            enough=not self.problem.settings.qr,
        )
        return end.DX, end.dy

    def unscale(self, DX: Vector, dy: Multipliers, R_C: Vector) -> tuple[Vector, Vector]:
        """ΔX and ΔS. ΔS comes from the dual equation, which therefore holds to rounding."""
        space = self.problem.space
        return space.from_frame(self.frame, DX), space.slack(R_C - self.problem.A.combine(dy))

    def relative(self, D: Vector) -> Vector:
        """V^-½ D V^-½: a step along D leaves the cone when an eigenvalue of this reaches −1."""
        row, column = self.problem.space.pairs(materialise(1 / xp.sqrt(self.frame.values)))
        return D * row * column

    def depth(self, DX: Vector, DS: Vector) -> Scalar:
        """An upper bound on the reciprocal of the longest step that stays in the cone."""
        both = materialise(xp.stack([self.relative(DX), self.relative(DS)], 1))
        return self.problem.space.depth(self.frame, both, _STEP_EFFORT)
