"""The face of the cone to which fixed entries and semidefinite constraints hold a point.

If a principal submatrix of U ⪰ 0 is fixed and singular, U vanishes on its null vectors. So it does
on the range of a W ⪰ 0 with Tr(WU) = 0. The sum of all such W and of the projectors on those null
vectors *exposes* the face: in its eigenbasis, U is zero but for one diagonal block.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from .._linalg import (
    STOCK,
    Scalar,
    Vector,
    adjoint,
    cond,
    fori_loop,
    take,
    while_loop,
    widen,
    xp,
)
from .algebra import Coordinates, Packed
from .nonnegative import HalfLine
from .psd import Matrix, RealMatrices
from .space import Space

Members = Bool[Array, "n cliques blocks tile"]
PerClique = Inexact[Array, "n n cliques blocks tile"]

# `noise` allows for long computations. One product leaves this share of it, and more may be meant.
_SURELY_NOISE = 1 / 4


def _product(*factors: Matrix) -> Matrix:
    first, *rest = factors
    return STOCK.matmul(first, _product(*rest)) if rest else first


def _with_values(vectors: Matrix, values: Array) -> Matrix:
    return _product(vectors * values, adjoint(vectors))


def _eye(like: Matrix) -> np.ndarray:
    return np.eye(len(like)).reshape(*like.shape[:2], *(1,) * (like.ndim - 2))


def _diagonal(M: Matrix) -> Array:
    return take(M, np.diag_indices(len(M))).real


def semidefinite(space: Space, A: Float[Array, "dim m tile"], noise: Scalar) -> Array:
    """Which columns are semidefinite on matrices, nonnegative on half-lines, and zero elsewhere."""

    def holds(kind: Coordinates, a: Packed) -> Array:
        if not isinstance(kind, RealMatrices):
            return (a == 0).all(0) | (a[0] > 0) & isinstance(kind, HalfLine)
        M = kind.matrix(a)
        diagonal = _diagonal(M)
        # Few pass this test of the 2 × 2 minors, and only those are factored.
        room = diagonal * (1 + _SURELY_NOISE * noise) + noise**2 * diagonal.max(0)
        may = (diagonal >= 0).all(0) & (abs(M) ** 2 <= room[:, None] * room).all((0, 1))
        raised = M + _eye(M) * xp.where(room > 0, room - diagonal, 1)
        return may & xp.isfinite(STOCK.cholesky(xp.where(may, raised, _eye(M)))[-1, -1])

    return space.blockwise(holds, A).all(0)


class _Covering(NamedTuple):
    found: Array | np.int32
    uncovered: Bool[Array, "n n blocks tile"]
    members: Members


def _cliques(edges: Bool[Array, "n n blocks tile"], wanted: Array) -> Members:
    """Up to n maximal cliques, which hold the `wanted` edges if the graph is chordal."""
    n = len(edges)
    node = widen(np.arange(n), edges[0])

    def add(state: _Covering) -> _Covering:
        found, uncovered, members = state
        flat = uncovered.reshape(n * n, *uncovered.shape[2:])
        edge, is_needed = flat.argmax(0), flat.any(0)

        def grow(j: Array, clique: Array) -> Array:
            return clique | (node == j) & (edges[j] | ~clique).all(0)

        clique = fori_loop(0, n, grow, (node == edge // n) | (node == edge % n)) & is_needed
        uncovered = uncovered & ~(clique[:, None] & clique)
        return _Covering(found + 1, uncovered, members | (node == found) & clique[:, None])

    start = _Covering(np.int32(0), wanted, xp.zeros_like(edges))
    return while_loop(lambda state: (state.found < n) & state.uncovered.any(), add, start).members


def _null_and_inverse(M: Matrix, members: Members, noise: Scalar) -> tuple[Array, ...]:
    """Each clique's projector on its null space and pseudoinverse, and whether it is indefinite."""
    within = members[:, None] & members

    def decomposed() -> tuple[Array, ...]:
        vectors, values = STOCK.eigh(xp.where(within, M[:, :, None], _eye(within)))
        least, most = values.min(0), noise * values.max(0)
        # A negative eigenvalue shows how large the noise is, or else that there is no point.
        zero = xp.maximum(_SURELY_NOISE * most, -2 * least)
        is_null = (values <= zero) & (least >= -most)
        inverse = _with_values(vectors, xp.where(values > zero, 1 / values, 0))
        return _with_values(vectors, 1.0 * is_null), xp.where(within, inverse, 0), least < -most

    zeros = xp.zeros(within.shape, M.dtype)
    return cond(members.any(), decomposed, lambda: (zeros, zeros, members[0] & False))


class _MatrixFace(NamedTuple):
    """A face of a group of matrices, which W exposes."""

    basis: Matrix  # W's eigenvectors
    across: Matrix  # its pseudoinverse
    along: Matrix  # the projector on its null space
    null: PerClique  # these two are as in `_null_and_inverse`
    inverse: PerClique

    def turn(self, dU: Matrix, dW: Matrix) -> Matrix:
        """The Ω by which W's null space turns, as the fixed entries and its given part change."""
        of_cliques = _product(self.null, dU[:, :, None], self.inverse).sum(2)
        return _product(self.across, of_cliques - dW, self.along)


class ConeFace(NamedTuple):
    """A face of the whole cone. Its methods take points that are in its `units`."""

    space: Space
    units: Vector  # in which each fixed diagonal of a block is even; U is measured in them
    exposing: Vector
    inside: Bool[Array, "dim tile"]  # the entries that can be nonzero, once U is `rotated`
    matrices: tuple[_MatrixFace | None, ...]

    @classmethod
    def find(
        cls, space: Space, fixed: Array, U: Vector, exposing: Vector, noise: Scalar
    ) -> "ConeFace":
        """For points with the `fixed` entries of U that are orthogonal to `exposing`.

        An eigenvalue is zero if it is below the share `noise` of the largest.
        """

        def of_group(kind: Coordinates, fixed: Array, u: Packed, w: Packed) -> tuple:
            if not isinstance(kind, RealMatrices):
                return xp.ones_like(u), w, w == 0, None
            (row, column), n = kind.pairs, kind.size
            loose = kind.unpack(1.0 * ~fixed).reshape(n, n, *u.shape[1:])
            edges = loose + adjoint(loose) == 0
            is_fixed, diagonal = _diagonal(edges), _diagonal(kind.matrix(u))
            edges = edges & is_fixed[:, None] & is_fixed
            sizes = xp.where(is_fixed, diagonal, 0)
            roots = xp.where(sizes > 0, xp.sqrt(sizes / sizes.max(0)), 1)
            units = take(roots, row) * take(roots, column)
            largest = xp.where(sizes.max(0) > 0, sizes.max(0), 1)

            members = _cliques(edges, edges & ((_eye(edges) == 0) | (diagonal <= 0)))
            # Even units magnify the noise in a row that has cancelled to nearly zero.
            *_, is_indefinite = _null_and_inverse(kind.matrix(u / units) / largest, members, noise)
            units = xp.where(is_indefinite.any(0), 1, units)
            null, inverse, _ = _null_and_inverse(kind.matrix(u / units) / largest, members, noise)
            W = kind.matrix(w * units) + null.sum(2)
            basis, values = STOCK.eigh(W)
            kept = values <= noise * values.max(0)
            across = _with_values(basis, xp.where(kept, 0, 1 / values))
            face = _MatrixFace(
                basis, across, _with_values(basis, 1.0 * kept), null, inverse / largest
            )
            return units, kind.hermitian_part(W), take(kept, row) & take(kept, column), face

        units, W, inside, matrices = zip(*space.each(of_group, fixed, U, exposing), strict=True)
        return cls(space, space.joined(units), space.joined(W), space.joined(inside), matrices)

    @property
    def rank(self) -> Scalar:
        """The number of eigenvalues that can be nonzero."""
        return self.space.rank - (self.space.identity(self.units) * ~self.inside).sum(0)

    def _mapped(self, function: Callable[..., Matrix], others: float, *vectors: Array) -> Array:
        """A function of each group's face and matrices. Other cones are multiplied by `others`."""
        faces = iter(self.matrices)

        def of_group(kind: Coordinates, *parts: Packed) -> Packed:
            face = next(faces)
            if face is None or not isinstance(kind, RealMatrices):
                return others * parts[0]
            return kind.hermitian_part(function(face, *map(kind.matrix, parts)))

        return self.space.joined(self.space.each(of_group, *vectors))

    def rotated(self, x: Array, back: bool = False) -> Array:
        """A point, or a stack of them, in the eigenbasis of `exposing`."""

        def rotate(face: _MatrixFace, M: Matrix) -> Matrix:
            basis = adjoint(face.basis) if back else face.basis
            return STOCK.congruence(basis if x.ndim == 2 else basis[..., None, :], M)

        return self._mapped(rotate, 1, x)

    def turned(self, change: tuple[Vector, Vector], U: Vector, V: Vector) -> tuple[Vector, Vector]:
        """How a point U of the face and a multiplier V move with it: by ΩU + UΩᴴ and −ΩᴴV − VΩ.

        The `change` is that of the fixed entries, and that of the W which `find` was given.
        """
        dU = self._mapped(lambda face, u, *d: 2 * _product(face.turn(*d), u), 0, U, *change)
        dV = self._mapped(lambda face, v, *d: -2 * _product(v, face.turn(*d)), 0, V, *change)
        return dU, dV

    def torque(self, U: Vector, V: Vector) -> tuple[Vector, Vector]:
        """The gradient of Tr(VU) in that `change`, as U is `turned`."""

        def in_W(face: _MatrixFace, u: Matrix, v: Matrix) -> Matrix:
            return -2 * _product(face.across, v, u, face.along)

        def in_entries(face: _MatrixFace, u: Matrix, v: Matrix) -> Matrix:
            return -_product(face.null, in_W(face, u, v)[:, :, None], face.inverse).sum(2)

        return self._mapped(in_entries, 0, U, V), self._mapped(in_W, 0, U, V)
