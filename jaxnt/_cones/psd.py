"""Positive semidefinite matrices, real and complex."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._common import AnyArray, cached_property
from .._linalg import (
    Kernels,
    Known,
    adjoint,
    along,
    complex_,
    cond,
    dot,
    largest,
    materialise,
    norm,
    repeat,
    take,
    total,
    widen,
    xp,
)
from .algebra import Coordinates, Eigenvalues, FrameMap, Packed, PerBlock, Raw, ratio
from .cone import Cone
from .sparsity import rounded_up
from .symmetric import Symmetric

Matrix = Inexact[Array, "n n blocks *batch"]

# Squarings for each unit of effort.
_SQUARINGS = 3
# Powers of a matrix may be this many decades from 1 in float32, with room for its small entries.
_SINGLE_DECADES = 30
# Below this order, an inner product has too few terms for a formula to save anything.
_LEAST_SPARSE_ORDER = 6
# A cover saves work if the matrix has at least this many rows for each of its own.
_ORDER_A_LINE = 3


class Cover(NamedTuple):
    """Rows that, with the same columns, hold all of a constraint, as two do in each of AᵀP + PA.

    The constraint is the Hermitian part of those rows alone, with their columns weighted.
    """

    rows: Int[Array | np.ndarray, "lines blocks m 1"]
    weights: Float[Array | np.ndarray, "n blocks m 1"]


class PSD(Cone):
    """A real symmetric positive semidefinite matrix with `size` rows."""

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.size, self.size)

    def _storage(self) -> tuple[Coordinates, int]:
        return RealMatrices(self.size), 1


class Hermitian(Cone):
    """A complex Hermitian positive semidefinite matrix with `size` rows."""

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.size, self.size)

    def _storage(self) -> tuple[Coordinates, int]:
        return ComplexMatrices(self.size), 1


class RealMatrices(Symmetric):
    """Packed as the upper triangle, with √2 on the off-diagonal. A frame is the matrix G."""

    length = 1.0

    @property
    def raw(self) -> int:
        return self.size**2

    @property
    def dim(self) -> int:
        return len(self.pairs[0])

    @property
    def rank(self) -> int:
        return self.size

    @cached_property
    def pairs(self) -> tuple[np.ndarray, np.ndarray]:  # pyright: ignore[reportIncompatibleMethodOverride]
        row, column = np.triu_indices(self.size)
        return row, column

    @cached_property
    def _weights(self) -> np.ndarray:
        """Packed entry e stands for the Hermitian part of weights[e] at position pairs[e]."""
        row, column = self.pairs
        return np.where(row == column, 1, math.sqrt(2))

    @cached_property
    def _places(self) -> np.ndarray:
        """The packed entry that each position of the matrix reads."""
        places = np.empty((self.size, self.size), int)
        places[self.pairs[::-1]] = places[self.pairs] = np.arange(self.dim)
        return places

    def matrix(self, x: Packed) -> Matrix:
        return materialise(take(x * widen(1 / self._weights, x).astype(x.dtype), self._places))

    def _vector(self, M: Matrix) -> Packed:
        """Pack a matrix that is already Hermitian."""
        entries = take(M, self.pairs)
        return (entries * widen(self._weights.conj(), entries).astype(M.dtype)).real

    def hermitian_part(self, M: Matrix) -> Packed:
        return (self._vector(M) + self._vector(adjoint(M))) / 2

    def _square(self, flat: AnyArray) -> AnyArray:
        return flat.reshape(*flat.shape[:-1], self.size, self.size)

    def flatten(self, block: AnyArray) -> AnyArray:
        return block.reshape(*block.shape[:-2], self.raw)

    def unflatten(self, flat: AnyArray) -> AnyArray:
        return self._square(flat)

    def symmetrise(self, flat: Float[Array, "*batch raw"]) -> Float[Array, "*batch raw"]:
        return (flat + self._square(flat).mT.reshape(flat.shape)) / 2

    def pack(self, raw: Raw) -> Packed:
        return self.hermitian_part(raw.reshape(self.size, self.size, *raw.shape[1:]))

    def unpack(self, x: Packed) -> Raw:
        return self.matrix(x).reshape(self.raw, *x.shape[1:])

    def largest_entry(self, x: Packed) -> PerBlock:
        return largest(abs(self.matrix(x)).reshape(self.size**2, *x.shape[1:]))

    def magnitudes(self, x: Packed) -> Packed:
        roots = materialise(xp.sqrt(take(x, self._places.diagonal())))
        row, column = self.pairs
        return xp.maximum(x, take(roots, row) * take(roots, column))

    def balance(self, mass: Packed, target: Packed) -> Packed:
        # A diagonal congruence: entry (i, j) gets the geometric mean of two rows' factors.
        row, column = self.pairs
        share = widen(np.where(row == column, 2.0, 1.0), mass)

        def row_sums(x: Packed) -> Array:
            places = self._places
            if (places != places.T).any():
                places = np.concatenate([places, places.T])
            return take(x * share, places).sum(0)

        factors = materialise(xp.sqrt(ratio(row_sums(target), row_sums(mass))))
        return take(factors, row) * take(factors, column)

    def sparse_width(self, flat: np.ndarray) -> int | None:
        nonzero: np.ndarray = self._square(flat != 0)
        counts = (nonzero | nonzero.swapaxes(-1, -2))[(..., *self.pairs)].sum(-1)
        width = rounded_up(int(counts.max()))
        # Each entry costs an outer product, and the dense route costs 2n of them.
        return width if width <= self.size else None

    def product(self, kernels: Kernels, a: Packed, b: Packed) -> Packed:
        return materialise(self.hermitian_part(kernels.matmul(self.matrix(a), self.matrix(b))))

    def nt_frame(
        self, kernels: Kernels, x: Packed, s: Packed, accuracy: float, near: FrameMap | None
    ) -> tuple[Matrix, Eigenvalues]:
        # With X = L Lᵀ, the eigendecomposition Lᵀ S L = Q Λ² Qᵀ gives G = L Q Λ^-½. Then G Gᵀ is
        # the paper's P, and G is its D followed by the rotation that makes V diagonal.
        if near is None or not kernels.iterates(near):
            factors = kernels.cholesky(self.matrix(xp.stack([x, s], 1)))
            L, R = factors[:, :, 0], factors[:, :, 1]
        else:
            # Any R with S = R Rᵀ will do. With this one, Lᵀ R has nearly orthogonal columns.
            L = kernels.cholesky(self.matrix(x))
            pushed = kernels.matmul(self.matrix(s), near)
            inverse = kernels.inverse_cholesky(kernels.matmul(adjoint(near), pushed))
            R = kernels.matmul(pushed, adjoint(inverse))
        Q, values = kernels.left_singular(kernels.matmul(adjoint(L), R), accuracy)
        return materialise(
            kernels.matmul(L, Q, fuse=True) * materialise(1 / xp.sqrt(values))
        ), values

    def decompose(
        self, kernels: Kernels, z: Packed, near: FrameMap | None
    ) -> tuple[Matrix, Eigenvalues]:
        return kernels.eigh(self.matrix(z), near)

    def to_frame(self, kernels: Kernels, frame: Matrix, s: Packed) -> Packed:
        return self._vector(kernels.congruence(frame, self.matrix(s)))

    def from_frame(self, kernels: Kernels, frame: Matrix, x: Packed) -> Packed:
        return materialise(self.to_frame(kernels, materialise(adjoint(frame)), x))

    def scale_frame(self, frame: Matrix, scales: Packed) -> Matrix:
        return materialise(frame * xp.sqrt(take(scales, self._places.diagonal()))[:, None])

    def _entries(self, s: Packed, support: Array) -> tuple[Array, Array, Array]:
        """Rows, columns and values of a matrix whose Hermitian part is s."""
        row, column, weights = (take(xp.asarray(c), support) for c in (*self.pairs, self._weights))
        return row, column, along(s, support) * weights

    def cover(self, held: Bool[np.ndarray, "blocks m raw"]) -> Cover | None:
        left: np.ndarray = self._square(held)
        index = np.arange(self.size)
        left, covered, rows = left | left.mT, np.zeros(left.shape[:-1], bool), []
        while left.any() or not rows:
            if len(rows) >= self.size // _ORDER_A_LINE:
                return None
            rows.append(np.where(covered, -1, left.sum(-1)).argmax(-1))
            covered = covered | (index == rows[-1][..., None])
            left = left & (~covered[..., None] & ~covered[..., None, :])
        return Cover(np.stack(rows)[..., None], np.moveaxis(2.0 - covered, -1, 0)[..., None])

    def sparse_to_frame(
        self, kernels: Kernels, frame: Matrix, s: Packed, support: Array | Cover
    ) -> Packed:
        if isinstance(support, Cover):
            rows = support.rows[:, None]
            lines = materialise(along(self.matrix(s), rows) * support.weights)
            left, right = along(frame, rows), kernels.matmul(lines, frame)
        else:
            row, column, value = self._entries(s, support)
            left = along(frame, row[:, None]) * value.conj()[:, None]
            right = along(frame, column[:, None])
        return self.hermitian_part(
            kernels.matmul(adjoint(materialise(left)), materialise(right), fuse=True)
        )

    def short_gram(
        self, kernels: Kernels, frame: Matrix, s: Packed, support: Array | Cover | None
    ) -> Known | None:
        # The formula reads W at the same places for the whole tile, so it needs a shared support.
        if support is None or isinstance(support, Cover) or support.shape[-1] > 1:
            return None
        # Tr(A_i W A_j W), for W = G Gᵀ. With one real entry in each A_i, this cancels no more than
        # the inner product would. With more it can lose every digit.
        if len(support) > 1 or xp.iscomplexobj(frame) or self.size < _LEAST_SPARSE_ORDER:
            return None
        W = kernels.matmul(frame, adjoint(frame))
        row, column, value = (x[0] for x in self._entries(s, support))
        block = xp.arange(len(row))[:, None, None]

        def between(i: Array, j: Array) -> Array:
            return take(W, (i, j.swapaxes(1, 2), block))

        terms = between(row, row) * between(column, column)
        terms = terms + between(row, column) * between(column, row)
        return Known(total(terms, value[:, :, None] * value[:, None] / 2))

    def radius(self, kernels: Kernels, x: Packed, effort: int) -> PerBlock:
        # The p-th root of a bound for Mᵖ. It is at most n^(1/2p) times the radius, and repeated
        # squaring reaches p = 8^effort for less than a decomposition.
        def raise_power(M: Matrix) -> Matrix:
            for _ in range(_SQUARINGS):
                M = kernels.matmul(M, M)
            return M

        # In this unit the radius lies between n^(−¼) and n^¼, so its powers need no rescaling.
        unit = materialise(norm(x) / self.size**0.25)
        narrow = math.log10(self.size) / 4 * 2 ** (_SQUARINGS * effort) < _SINGLE_DECADES
        scaled = (x * ratio(xp.ones_like(unit), unit)).astype(np.float32 if narrow else x.dtype)
        M = repeat(effort, raise_power, self.matrix(scaled))
        # No eigenvalue is further from their mean than this (Wolkowicz and Styan), which makes the
        # bound exact when they are all equal, as they tend to be near a solution.
        powers = materialise(self._vector(M).astype(x.dtype))
        identity = self.identity(x)
        mean = dot(powers, identity) / self.size
        spread = xp.maximum(dot(powers, powers) - self.size * mean**2, 0)
        bound = mean + xp.sqrt((1 - 1 / self.size) * spread)
        for _ in range(_SQUARINGS * effort):
            bound = xp.sqrt(bound)
        return unit * bound

    def violation(self, kernels: Kernels, x: Packed, ignored: Array) -> PerBlock:
        # A Cholesky factor settles the matter for almost every answer, without eigenvalues.
        shifted = self.matrix(x + self.identity(x) * ignored)
        inside = xp.isfinite(kernels.cholesky(shifted)[-1, -1])

        def measure() -> PerBlock:
            _, values = kernels.brief.eigh(self.matrix(x))
            return xp.where(inside, 0, xp.maximum(-values.min(0), 0))

        return cond(inside.all(), lambda: xp.zeros(inside.shape, x.dtype), measure)


class ComplexMatrices(RealMatrices):
    """H is stored as the real matrix Re H + Im H: a symmetric part and a skew one."""

    @cached_property
    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        row, column = np.indices((self.size, self.size))
        return row.ravel(), column.ravel()

    @cached_property
    def _weights(self) -> np.ndarray:
        return np.full(self.dim, 1 + 1j)

    def matrix(self, x: Packed) -> Matrix:
        R = x.reshape(self.size, self.size, *x.shape[1:])
        return materialise(complex_((R + adjoint(R)) / 2, (R - adjoint(R)) / 2))

    def flatten(self, block: AnyArray) -> AnyArray:
        H = (block + block.swapaxes(-1, -2).conj()) / 2
        return super().flatten(H.real + H.imag)

    def unflatten(self, flat: AnyArray) -> AnyArray:
        R = self._square(flat)
        return ((1 + 1j) * R + (1 - 1j) * R.swapaxes(-1, -2)) / 2

    def symmetrise(self, flat: Float[Array, "*batch raw"]) -> Float[Array, "*batch raw"]:
        return flat

    def pack(self, raw: Raw) -> Packed:
        return raw

    def unpack(self, x: Packed) -> Raw:
        return x
