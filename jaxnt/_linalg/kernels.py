"""Products and factorisations. `Kernels` chooses by shape between lanes.py and the libraries."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Array

from . import batched, jacobi, lanes, stock
from .dispatch import is_numpy, materialise, xp
from .vectors import Decomposition, Matrix, adjoint, dense_matvec


class Factorisation(Protocol):
    """A factored positive definite matrix."""

    def solve(self, r: Array) -> Array:
        """For one right-hand side or a stack of them."""
        ...

    def pivots(self, m: int) -> Array:
        """The squares of the diagonal of its Cholesky factor, which has `m` rows."""
        ...


class Triangle(NamedTuple):
    """A Cholesky factor that is too large to invert for the sake of a few solves."""

    L: Matrix

    def solve(self, r: Array) -> Array:
        return stock.substitute(self.L, r.reshape(len(r), -1, self.L.shape[-1])).reshape(r.shape)

    def pivots(self, m: int) -> Array:
        return xp.diagonal(self.L).T ** 2


class Factor(NamedTuple):
    """A factorisation that solves by two products."""

    inverse: Matrix  # of a Cholesky factor

    def solve(self, r: Array) -> Array:
        return dense_matvec(self.inverse, dense_matvec(self.inverse, r), transpose=True)

    def pivots(self, m: int) -> Array:
        return 1 / xp.diagonal(self.inverse).T ** 2


# With fewer matrices than this side by side, most SIMD lanes would be idle.
LEAST_LANES = 8
# A sum of this few outer products costs less than any library call.
_FEW_TERMS = 2
# With fewer terms in a stage, storing the sum costs more than the cache saves.
_LEAST_TERMS = 4
# More in a Gram matrix's loop only make it longer to compile.
_MOST_GRAM_TERMS = 10


def _fits(limit: int, *matrices: Matrix) -> bool:
    """Whether these matrices are small enough, and many enough, for the lane kernels."""
    if not limit:
        return False
    width = math.prod(np.broadcast_shapes(*(M.shape[2:] for M in matrices)))
    return width >= LEAST_LANES and all(max(M.shape[:2]) <= limit for M in matrices)


def _stock_product(limit: int, a: Matrix, b: Matrix) -> bool:
    return is_numpy() or (len(b) > _FEW_TERMS and not _fits(limit, a, b))


@dataclass(frozen=True)
class Kernels:
    """The largest size at which each operation runs on lanes instead of stock routines."""

    product_limit: int
    gram_limit: int
    factor_limit: int
    inverse_limit: int
    eigen_limit: int
    cache_bytes: float = math.inf  # how much of a factor a product can read again cheaply

    largest_inverted: float = math.inf  # a larger factor serves solves by substitution
    least_blocked: float = math.inf
    # Whether the library would take a tile's matrices one by one for Q and for an SVD, at a loss.
    library_loops: bool = False

    def _terms(self, factor: Matrix) -> int:
        """How many of a product's terms to sum at once, so that their rows stay in the cache."""
        stages = factor.size * factor.dtype.itemsize / self.cache_bytes
        stages = max(min(math.ceil(stages), len(factor) // _LEAST_TERMS), 1)
        return math.ceil(len(factor) / stages)

    def matmul(self, a: Matrix, b: Matrix, fuse: bool = False) -> Matrix:
        """`a b`. Set `fuse` if each entry is read once at most, so that none need be stored."""
        if _stock_product(self.product_limit, a, b):
            return stock.matmul(a, b)
        if fuse and self._terms(b) == len(b):
            return lanes.matmul(a, b)
        return materialise(lanes.staged_matmul(a, b, self._terms(b)))

    def congruence(self, G: Matrix, M: Matrix) -> Matrix:
        """Gᴴ M G for a Hermitian M, to be read once."""
        if _stock_product(self.product_limit, G, M):
            return stock.congruence(G, M)
        # The right factor is read again for each row, so it should be the smaller.
        shared = M.shape[-1] < G.shape[-1]
        half = self.matmul(adjoint(G), M) if shared else adjoint(self.matmul(M, G))
        return self.matmul(half, G, fuse=True)

    def gram(self, columns: Matrix) -> Matrix:
        if _fits(self.gram_limit, columns[:1]):
            return lanes.gram(columns, min(self._terms(columns), _MOST_GRAM_TERMS))
        return stock.gram(columns)

    def cholesky(self, M: Matrix) -> Matrix:
        """The lower triangular factor, with NaN in its last entry unless M is positive definite."""
        return (lanes if _fits(self.factor_limit, M) else stock).cholesky(M)

    def inverse_cholesky(self, M: Matrix) -> Matrix:
        # This needs no lanes: it vectorises along its long rows, and beats LAPACK's two calls.
        return (lanes if len(M) <= self.inverse_limit else stock).inverse_cholesky(M)

    def in_blocks(self, m: int, tile: int) -> bool:
        """Whether a sum with m rows is formed and factored a block at a time."""
        return m >= self.least_blocked and tile >= LEAST_LANES

    def factor(self, M: Matrix) -> Factorisation:
        """For solves with a real M."""
        if len(M) > self.largest_inverted:
            # Its transpose is the same matrix, and lies in memory as LAPACK wants it.
            return Triangle(stock.cholesky(M.swapaxes(0, 1)))
        return Factor(self.inverse_cholesky(M))

    def inverse_gram_factor(self, columns: Matrix) -> Matrix:
        """As `inverse_cholesky(gram(columns))`: slower, but the condition number is not squared."""
        return stock.invert_lower(stock.gram_factor(columns))

    def orthogonalise(self, columns: Matrix) -> tuple[Matrix, Matrix]:
        """An orthonormal basis of the columns, and the `inverse_gram_factor` that gives it."""
        Q, L = (batched if self.library_loops else stock).orthogonalise(columns)
        return Q, stock.invert_lower(L)

    def svd(self, M: Matrix) -> tuple[Matrix, Array, Matrix]:
        """U, σ and V with M = U diag(σ) Vᵀ, for no fewer rows than columns. V is square."""
        return (batched if self.library_loops else stock).svd(M)

    @property
    def brief(self) -> "Kernels":
        """Those with the shortest code, for a decomposition that is rare or has no guess."""
        return STOCK

    def iterates(self, M: Matrix) -> bool:
        """Whether M would be decomposed by Jacobi's method, which gains from a good start."""
        return _fits(self.eigen_limit, M)

    def sweeps(self, B: Matrix, accuracy: float) -> Decomposition:
        """See `jacobi.Sweeps`."""
        return jacobi.on_lanes(B, accuracy)

    def eigh(self, M: Matrix, guess: Matrix | None = None) -> Decomposition:
        """Eigenvectors and eigenvalues, in no order. `guess` is an orthogonal matrix or zero."""
        if not self.iterates(M):
            return stock.eigh(M)
        start = lanes.identity_like(M)
        if guess is not None:
            start = materialise(xp.where((guess != 0).any(0), guess, start))
            M = self.matmul(M, start)
        return jacobi.eigh(M, start, self.sweeps)

    def left_singular(self, B: Matrix, accuracy: float) -> Decomposition:
        """Left singular vectors, orthogonal to within `accuracy`, and singular values."""
        if self.iterates(B):
            return jacobi.left_singular(B, accuracy, self.sweeps)
        return stock.left_singular(B)


STOCK = Kernels(0, 0, 0, 0, 0)
