"""Which constraints are combinations of the others."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from .._common import ROUNDINGS, AnyArray
from .._kkt import LEAST_CONSTRAINTS
from .._linalg import (
    AnyMatrix,
    Factorisation,
    Gram,
    Kernels,
    Mask,
    Multipliers,
    computing_on,
    cond,
    dense,
    diagonal_matrix,
    entries,
    factored,
    fori_loop,
    materialise,
    matvec,
    norm,
    select,
    sums,
    xp,
)
from .._settings import DEPENDENT

Constraints = Float[Array, "dim m tile"]
Combinations = Float[Array, "m m tile"]

# Up to this norm of their pseudoinverse, Cholesky gives unit rows a basis good to eight digits.
_PLAINLY_INDEPENDENT = 1e4
# Without an inverse, that norm is estimated from this many random right-hand sides.
_PROBES = 2


def least_remainder(eps: Any) -> Any:
    """How far an independent unit row is from the others, given the data's rounding unit."""
    return xp.maximum(DEPENDENT, ROUNDINGS * eps)


class Elimination(NamedTuple):
    """Row k of `combinations`, applied to the constraints, gives row k of `remainders`."""

    remainders: Constraints  # orthonormal where `picked`, and next to zero elsewhere
    combinations: Combinations
    picked: Bool[Array, "m tile"]


def _identity(m: int, tile: int) -> Combinations:
    return xp.broadcast_to(xp.eye(m)[:, :, None], (m, m, tile))


def eliminate(A: Constraints, threshold: float) -> Elimination:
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


def _gram_factor(
    kernels: Kernels, A: AnyMatrix, diagonal: Array, pattern: np.ndarray | None
) -> Factorisation:
    if pattern is None or (coupling := pattern.sum(1) > 1).all() or not coupling.any():
        return factored(kernels, [Gram(dense(A))], diagonal)
    # An entry that is in one constraint adds only to the diagonal.
    shared = entries(A, np.flatnonzero(coupling)[:, None], np.arange(len(diagonal)))
    alone = A * xp.asarray(1.0 - coupling)[:, None, None]
    return factored(kernels, [Gram(shared)], diagonal + sums(alone, alone))


class Dependence(NamedTuple):
    """An `Elimination` with only the lengths of its remainders."""

    lengths: Multipliers
    combinations: Combinations
    picked: Bool[Array, "m tile"]
    mixed: Bool[Array, "m tile"]  # false where a row that was not picked is known to be only zero
    # The Gram matrix's factor, and the problems for which it stands in for the picked combinations.
    factor: tuple[Factorisation, Mask] | None = None

    @classmethod
    def find(
        cls, kernels: Kernels, A: AnyMatrix, threshold: float, pattern: np.ndarray | None
    ) -> "Dependence":
        """`pattern`, if it is known, marks the entries that can be nonzero."""

        def by_elimination() -> Dependence:
            remainders, combinations, picked = eliminate(materialise(dense(A)), threshold)
            return cls(norm(remainders), combinations, picked, ~picked)

        _, m, tile = A.shape
        # A small shared A is reduced only once, which is not worth a longer compilation.
        if tile == 1 and m < LEAST_CONSTRAINTS:
            return by_elimination()
        # Cholesky is several times faster where rows are zero or plainly independent.
        picked, factor = sums(A, A) > 0, None
        if kernels.in_blocks(m, tile):
            factor = _gram_factor(kernels, A, 1.0 - picked, pattern)
            probes = np.random.default_rng(0).normal(size=(m, _PROBES, 1))
            size = xp.sqrt(norm(norm(factor.solve(xp.broadcast_to(probes, (m, _PROBES, tile))))))
            combinations = _identity(m, tile)
        else:
            gram = materialise(kernels.gram(materialise(dense(A))) + diagonal_matrix(1.0 - picked))
            inverse = kernels.inverse_cholesky(gram)
            size, combinations = norm(norm(inverse)), inverse.swapaxes(0, 1)
        plain = size < xp.minimum(_PLAINLY_INDEPENDENT, 1 / threshold)
        by_cholesky = cls(1.0 * picked, combinations, picked, xp.zeros_like(picked))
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
