"""Which constraints are combinations of the others."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from .._common import EPS, ROUNDINGS, AnyArray
from .._cones import Frame, Space
from .._kkt import LEAST_CONSTRAINTS, Assembly, Structure
from .._linalg import (
    STOCK,
    AnyMatrix,
    Factorisation,
    Gram,
    Kernels,
    Mask,
    Multipliers,
    Scalar,
    computing_on,
    cond,
    diagonal_matrix,
    dot,
    factored,
    fori_loop,
    materialise,
    matvec,
    norm,
    on_numpy,
    select,
    sums,
    xp,
    zeroed,
)
from .._settings import DEPENDENT

Constraints = Float[Array, "dim m tile"]
Combinations = Float[Array, "m m tile"]

# Up to this norm of their pseudoinverse, Cholesky gives unit rows a basis good to eight digits.
_PLAINLY_INDEPENDENT = 1e4
# Without an inverse, that norm is estimated from this many random right-hand sides.
_PROBES = 2
# Each solve with a Gram matrix then gains eight digits, so two reach rounding.
_PASSES = 2


def least_remainder(eps: Any) -> Any:
    """How far an independent unit row is from the others, given the data's rounding unit."""
    return xp.maximum(DEPENDENT, ROUNDINGS * eps)


class Elimination(NamedTuple):
    """Row k of `combinations`, applied to the constraints, gives row k of `remainders`."""

    remainders: Constraints  # orthonormal where `picked`, and next to zero elsewhere
    combinations: Combinations
    picked: Bool[Array, "m tile"]

    @property
    def pseudoinverse(self) -> Constraints:
        """The map from right-hand sides of the picked constraints to their least solution."""
        basis = xp.where(self.picked, self.remainders, 0)
        return STOCK.matmul(basis, self.combinations.swapaxes(0, 1))


def _identity(m: int, tile: int) -> Combinations:
    return xp.broadcast_to(xp.eye(m)[:, :, None], (m, m, tile))


def eliminate(A: Constraints, threshold: Array | float) -> Elimination:
    """Gram-Schmidt with pivoting, on the constraints."""
    dim, m, tile = A.shape

    def pick(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        both, picked = state
        lengths = materialise(xp.where(picked, 0, norm(both[:dim])))
        length = lengths.max(0)
        pivot = (xp.arange(m)[:, None] == lengths.argmax(0)) & (length > threshold)
        unit = matvec(both, materialise(xp.where(pivot, 1 / length, 0)))
        shares = xp.where(pivot, length - 1, matvec(both[:dim], unit[:dim], transpose=True))
        return both - unit[:, None] * materialise(xp.where(picked, 0, shares)), picked | pivot

    start = xp.concatenate([A, _identity(m, tile)]), xp.zeros((m, tile), bool)
    both, picked = fori_loop(0, min(m, dim), pick, start)
    return Elimination(both[:dim], both[dim:], picked)


def independent_rows(rows: AnyArray, threshold: float) -> AnyArray:
    """The rows that `eliminate` picks, for a matrix `[..., m, n]` outside a job."""
    *batch, m, n = rows.shape
    with computing_on(rows):
        picked = eliminate(rows.reshape(-1, m, n).T, threshold).picked
    return picked.T.reshape(*batch, m)


def _is_contradiction(
    value: Array, remainder: Array, size: Array, b: Multipliers, tolerance: float, eps: float
) -> Array:
    """Whether bᵀy has this `value` beyond doubt, given the norms of Σ y_i A_i and of y.

    It must exceed the data's rounding, whose unit is `eps`.
    """
    least = xp.maximum((remainder + EPS * size) / tolerance, ROUNDINGS * eps * size)
    return abs(value) > least * norm(b)


class Dependence(NamedTuple):
    """An `Elimination` with only the lengths of its remainders."""

    lengths: Multipliers
    combinations: Combinations
    picked: Bool[Array, "m tile"]
    # The Gram matrix's factor, and the problems for which it stands in for the picked combinations.
    factor: tuple[Factorisation, Mask] | None = None

    @classmethod
    def find(cls, kernels: Kernels, A: Constraints, threshold: float) -> "Dependence":
        def by_elimination() -> Dependence:
            remainders, combinations, picked = eliminate(A, threshold)
            return cls(norm(remainders), combinations, picked)

        _, m, tile = A.shape
        # A small shared A is reduced only once, which is not worth a longer compilation.
        if tile == 1 and m < LEAST_CONSTRAINTS:
            return by_elimination()
        # Cholesky is several times faster where rows are zero or plainly independent.
        picked, factor = sums(A, A) > 0, None
        if kernels.in_blocks(m, tile):
            factor = factored(kernels, [Gram(A)], 1.0 - picked)
            probes = np.random.default_rng(0).normal(size=(m, _PROBES, 1))
            size = xp.sqrt(norm(norm(factor.solve(xp.broadcast_to(probes, (m, _PROBES, tile))))))
            combinations = _identity(m, tile)
        else:
            gram = materialise(kernels.gram(materialise(A)) + diagonal_matrix(1.0 - picked))
            inverse = kernels.inverse_cholesky(gram)
            size, combinations = norm(norm(inverse)), inverse.swapaxes(0, 1)
        plain = size < xp.minimum(_PLAINLY_INDEPENDENT, 1 / threshold)
        by_cholesky = cls(1.0 * picked, combinations, picked)
        found = cond(
            plain.all(), lambda: by_cholesky, lambda: select(plain, by_cholesky, by_elimination())
        )
        return found._replace(factor=factor and (factor, plain))

    def solve(self, r: Multipliers) -> Multipliers:
        """With the Gram matrix of the picked constraints."""

        def combined() -> Multipliers:
            shares = matvec(self.combinations, r, transpose=True)
            return matvec(self.combinations, materialise(xp.where(self.picked, shares, 0)))

        if self.factor is None:
            return combined()
        factor, plain = self.factor
        y = factor.solve(r)
        return cond(plain.all(), lambda: y, lambda: select(plain, y, combined()))

    def contradiction(
        self, b: Multipliers, tolerance: float, eps: float
    ) -> tuple[Mask, Multipliers]:
        """Whether dependent constraints disagree on b, and a y to show it."""
        values = xp.where(self.picked, 0, matvec(self.combinations, b, transpose=True))
        sizes = norm(self.combinations)
        plain = _is_contradiction(values, self.lengths, sizes, b, tolerance, eps)
        return plain.any(0), matvec(self.combinations, xp.where(plain, values, 0))


def _orthogonal_frame(space: Space, tile: int) -> Frame:
    """One in which the Schur matrix is the constraints' Gram matrix."""
    with on_numpy():
        identity: Any = space.identity(xp.zeros((1, 1)))
        frame = dataclasses.replace(space, kernels=STOCK).eigen_frame(identity)
    return jax.tree.map(lambda x: xp.broadcast_to(x, (*x.shape[:-1], tile)), frame)


class SparseDependence(NamedTuple):
    """The same for constraints with a `Structure`, from the pivots of their Gram matrix.

    A pivot is the square of its row's distance from the rows before it. That resolves only half
    the digits, so rows with small pivots are dropped only if the others do reproduce them.
    """

    A: AnyMatrix  # with all rows
    picked: Bool[Array, "m tile"]
    factor: Factorisation  # of the picked rows' Gram matrix

    @classmethod
    def find(
        cls, space: Space, structure: Structure, A: AnyMatrix, threshold: float
    ) -> "SparseDependence":
        squares, (_, m, tile) = sums(A, A), A.shape
        frame = _orthogonal_frame(space, tile)

        def with_rows(picked: Array) -> SparseDependence:
            rows = materialise(zeroed(A, ~picked))
            assembly = Assembly.build(space, structure, rows)
            diagonal = xp.where(picked, assembly.rounding * squares, 1)
            factor = assembly.factor(space, frame, xp.ones_like(squares), diagonal, None)
            return cls(A, picked, factor)

        every = with_rows(squares > threshold**2)
        least = xp.maximum(_PLAINLY_INDEPENDENT**-2, threshold**2) * squares
        doubtful = every.picked & ~(every.factor.pivots(m) > least)

        def without_doubtful() -> SparseDependence:
            fewer = with_rows(every.picked & ~doubtful)
            y = fewer._relation(doubtful * np.random.default_rng(0).normal(size=(m, 1)))
            reproduced = norm(matvec(A, y)) <= threshold * norm(y)
            return select(reproduced, fewer, every)

        return cond(doubtful.any(), without_doubtful, lambda: every)

    def solve(self, r: Multipliers) -> Multipliers:
        """With the Gram matrix of the picked constraints."""
        return self.factor.solve(xp.where(self.picked, r, 0))

    def _gram_product(self, y: Multipliers) -> Multipliers:
        return matvec(self.A, matvec(self.A, y), transpose=True)

    def _relation(self, weights: Multipliers) -> Multipliers:
        """The y with these weights on the dropped rows that makes Σ y_i A_i least."""
        return fori_loop(0, _PASSES, lambda _, y: y - self.solve(self._gram_product(y)), weights)

    def contradiction(
        self, b: Multipliers, tolerance: float, eps: float
    ) -> tuple[Mask, Multipliers]:
        """Whether dependent constraints disagree on b, and a y to show it."""

        def look() -> tuple[Mask, Multipliers]:
            y = self._relation(xp.where(self.picked, 0, b - self._gram_product(self.solve(b))))
            value: Scalar = dot(b, y)
            plain = _is_contradiction(value, norm(matvec(self.A, y)), norm(y), b, tolerance, eps)
            return plain, xp.where(plain, xp.sign(value) * y, 0)

        possible = (~self.picked & ((sums(abs(self.A)) > 0) | (b != 0))).any()
        return cond(possible, look, lambda: (xp.zeros(b.shape[1:], bool), xp.zeros_like(b)))
