"""The part of presolve that needs only A: free variables and dependent constraints go.

When a batch shares A, this runs once for all of it. Shapes stay as they are, because they must be
known while tracing: a constraint that goes becomes a row of zeros.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from .._common import EPS, ROUNDINGS
from .._cones import Space, Sparsity, ratio
from .._kkt import Assembly, Structure
from .._linalg import (
    STOCK,
    AnyMatrix,
    Mask,
    Multipliers,
    Scalar,
    Sparse,
    Vector,
    dot,
    materialise,
    matvec,
    norm,
    select,
    xp,
    zeroed,
)
from .._settings import SUM_ROUNDING
from .dependence import (
    Dependence,
    SparseDependence,
    eliminate,
    least_remainder,
)
from .equilibration import equilibrate


def flush(value: Array, terms: Array | float) -> Array:
    """`value`, with exact zeros where its `terms` have cancelled."""
    return xp.where(abs(value) > SUM_ROUNDING * terms, value, 0)


class _FreeVariables(NamedTuple):
    """The free variables are `solver` (b − A(X)); the constraints left are `combinations`."""

    conic: AnyMatrix
    free: AnyMatrix
    solver: AnyMatrix
    combinations: AnyMatrix


class ReducedConstraints(NamedTuple):
    """Independent constraints on conic variables, and the linear maps to and from them."""

    space: Space
    A: AnyMatrix
    columns: Vector  # X = columns · the scaled X
    rows: Multipliers  # y = rows · the scaled y
    free: _FreeVariables | None
    dependence: Dependence | SparseDependence
    support: tuple[Sparsity, ...]
    assembly: Assembly | None

    @classmethod
    def build(
        cls,
        space: Space,
        A: AnyMatrix,
        eps: float,
        held: np.ndarray | None,
        structure: Structure | None = None,
    ) -> "ReducedConstraints":
        """`eps` is the rounding unit of the caller's data. `held` is as in `Space.support`."""
        threshold = least_remainder(eps)
        # Scale the variable and the rows, so that one threshold serves for all.
        columns = equilibrate(space, A)
        lengths = norm(A * columns[:, None])
        # A zero row takes the largest of the scales, so that its b is not overlooked.
        shortest = xp.where(lengths > 0, lengths, np.inf).min(0)
        rows = materialise(
            1 / xp.where(lengths > 0, lengths, xp.where(shortest < np.inf, shortest, 1))
        )
        A = materialise(A * columns[:, None] * rows)

        # Solve some of the rows for the free variables, unless a structure keeps them.
        free, dim = None, space.conic.dim
        if dim < space.dim:
            solved = eliminate(A[dim:], threshold)
            left = xp.where(solved.picked, 0, solved.combinations)
            left = flush(left, abs(left).max(0))
            free = _FreeVariables(A[:dim], A[dim:], solved.pseudoinverse, left)
            A = flush(STOCK.matmul(A[:dim], left), STOCK.matmul(abs(A[:dim]), abs(left)))

        # Zero the rows that depend on others.
        if structure is None:
            dependence = Dependence.find(space.kernels, A, threshold)
        else:
            dependence = SparseDependence.find(space, structure, A, threshold)
        A = zeroed(A, ~dependence.picked)
        if structure is not None:
            assembly = Assembly.build(space, structure, A := materialise(A))
            A = A.for_products(0, 1) if isinstance(A, Sparse) else A
            return cls(space, A, columns, rows, free, dependence, (), assembly)
        # Eliminating free variables mixes the constraints.
        support = space.conic.support(A, held if free is None else None)
        return cls(space, A, columns, rows, free, dependence, support, None)

    def _fixed_multipliers(self, C: Vector) -> Multipliers:
        """The part of y that the free variables' costs determine."""
        assert self.free is not None
        return matvec(self.free.solver, C[len(self.A) :], transpose=True)

    def reduce(self, C: Vector, b: Multipliers) -> tuple[Vector, Multipliers, Scalar]:
        """The reduced C and b, and the constant that the objective loses."""
        C, b = self.columns * C, self.rows * b
        if self.free is None:
            return C, b, xp.zeros_like(b[0])
        y, (conic, _, _, left) = self._fixed_multipliers(C), self.free
        C = C[: len(self.A)]
        C = flush(C - matvec(conic, y), abs(C) + matvec(abs(conic), abs(y)))
        reduced = flush(matvec(left, b, transpose=True), matvec(abs(left), abs(b), transpose=True))
        return C, reduced, dot(b, y)

    def restore(
        self, X: Vector, y: Multipliers, S: Vector, C: Vector, b: Multipliers
    ) -> tuple[Vector, Multipliers, Vector]:
        """The caller's X, y and S. Linear in all five arguments, so it also restores rays."""
        if self.free is not None:
            left = self.rows * b - matvec(self.free.conic, X, transpose=True)
            x = matvec(self.free.solver, left)
            y = matvec(self.free.combinations, y) + self._fixed_multipliers(self.columns * C)
            X, S = xp.concatenate([X, x]), xp.concatenate([S, xp.zeros_like(x)])
        return self.columns * X, self.rows * y, S / self.columns

    def multipliers(self, R: Vector) -> Multipliers:
        """The reduced y that brings Σ y_i A_i nearest to R, roughly if A is near singular."""
        return self.dependence.solve(matvec(self.A, R, transpose=True))

    def free_ray(self, C: Vector, tolerance: float, eps: float) -> tuple[Mask, Vector]:
        """Whether free variables alone lower the cost for ever, and the caller's X that does."""
        if self.free is None:
            return xp.zeros(C.shape[1:], bool), xp.zeros_like(C)
        C, dim = self.columns * C, len(self.A)
        x = matvec(self.free.free, self._fixed_multipliers(C)) - C[dim:]
        x = x * ratio(xp.ones_like(x[0]), norm(x))
        # Projecting twice removes what rounding left of the part that the constraints see.
        x = x - matvec(self.free.solver, matvec(self.free.free, x, transpose=True))
        doubt = norm(matvec(self.free.free, x, transpose=True)) + EPS
        found = -dot(C[dim:], x) > xp.maximum(doubt / tolerance, ROUNDINGS * eps) * norm(C)
        ray = self.columns * xp.concatenate([xp.zeros_like(C[:dim]), x])
        return found, select(found, ray, xp.zeros_like(ray))
