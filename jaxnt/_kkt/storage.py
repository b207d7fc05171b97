"""How a job's operand holds A: whole, or as only the entries that can be nonzero.

The second matters when each problem has its own A. A batch of whole ones, and their gradient, can
take longer to write to memory than to solve.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import scipy
from jax import lax
from jaxtyping import Array, Float, Int

from .._common import AnyArray, cached_property
from .._cones import Group, RealMatrices, Space
from .._linalg import AnyMatrix, Places, Sparse, lookup, matvec, on_numpy, stored, take, xp
from .structure import LEAST_CONSTRAINTS, Structure, dense_cost, find_tie, parts

# Ties whose weights agree this closely are solved as equal, and refinement removes the difference.
_EQUAL_WEIGHTS = 1e-6
_KEPT_STRUCTURES = 64
# Summing padded rows beats a scatter until it reads about this many numbers for each entry.
_MOST_PADDING = 16


@functools.lru_cache(_KEPT_STRUCTURES)
def _packing(space: Space) -> Any:
    """The sparse matrix, `[raw, dim]`, of the weights with which raw entries go into packed ones.

    In its block a raw entry meets at most one even entry and one odd one. Unpacking is the adjoint.
    """
    own = np.concatenate([np.repeat(range(kind.dim), blocks) for kind, blocks, *_ in space.groups])
    colours = 1.0 * (own[:, None] % 2 == np.arange(2))
    with on_numpy():
        probes = colours, colours * np.arange(space.dim)[:, None]
        weights, numbered = (np.asarray(space.unpack(cast(Any, probe))) for probe in probes)
    raw, colour = np.nonzero(weights)
    entry = np.rint(numbered[raw, colour] / weights[raw, colour]).astype(int)
    return scipy.sparse.csr_array((weights[raw, colour], (raw, entry)), (len(weights), space.dim))


def _plain(groups: tuple[Group, ...]) -> Space:
    return Space(tuple(Group(kind, blocks) for kind, blocks, *_ in groups))


@functools.lru_cache(_KEPT_STRUCTURES)
def _structure(storage: "Zeros", space: Space) -> Structure | None:
    if storage.shape[0] < LEAST_CONSTRAINTS:
        return None
    marks = np.ones(len(storage.flat), bool)
    held = scipy.sparse.csr_array((marks, storage.nonzeros), storage.shape)
    pattern = (held @ _packing(space).astype(bool)).T.tocsr()
    return Structure.find(space, pattern, storage.shared, storage.tied)


def _tied(space: Space, A: Any) -> tuple[int, ...]:
    """The numbers of the `parts` that have ties with equal weights."""
    if not space.has_squares or not any(isinstance(g.kind, RealMatrices) for g in space.groups):
        return ()
    packed, found = (scipy.sparse.csr_array(A) @ _packing(space)).T.tocsr(), ()
    for index, part in enumerate(parts(space)):
        if tie := find_tie(space, part, packed != 0):
            own, squares = (packed[k, tie.rows] for k in (part.entries[:, 0], tie.squares))
            weights = abs(own / squares)
            found = found + (index,) * bool(np.ptp(weights) <= _EQUAL_WEIGHTS * weights.max())
    return found


def _added(terms: Array, targets: Int[np.ndarray, "m width"], count: int) -> Array:
    """`count` sums, with each term in its target."""
    # Unlike new zeros, these keep the batch's sharding.
    zeros = terms[..., :0].sum((-2, -1))[..., None] * np.ones(count, terms.dtype)
    return zeros.at[..., targets].add(terms, mode="promise_in_bounds")


def _flat_places(A: Any) -> bytes:
    return np.sort(np.ravel_multi_index(A.nonzero(), A.shape)).astype(np.int64).tobytes()


@dataclass(frozen=True)
class Storage:
    """A as `[..., m, raw]`. Batch axes broadcast."""

    def structure(self, groups: tuple[Group, ...]) -> Structure | None:
        """How to use its zeros, if they are known and that pays."""
        return None

    def cost(self, groups: tuple[Group, ...], m: int, shared: bool) -> float:
        """About how many nanoseconds an iteration spends on the Newton system."""
        structure = self.structure(groups)
        return structure.cost if structure else dense_cost(Space(groups), m, shared)

    @property
    def held(self) -> np.ndarray | None:
        """Which entries can be nonzero, if that is known."""
        return None

    def whole(self, A: AnyArray) -> AnyArray:
        """`[m, raw, ...]` from `[m, width, ...]`, in NumPy or JAX. The batch axes are last."""
        return A

    def packed(
        self, space: Space, A: Float[Array, "m width tile"], places: Places | None
    ) -> AnyMatrix:
        """As the solver holds it, and with only these `places` if there are any."""
        return stored(space.pack(self.whole(A).swapaxes(0, 1)), places)

    def apply(self, A: Array, X: Array) -> Array:
        """A(X)."""
        return xp.einsum("...kn,...n->...k", A, X, precision=lax.Precision.HIGHEST)

    def combine(self, A: Array, y: Array) -> Array:
        """Σ y_i A_i."""
        return xp.einsum("...kn,...k->...n", A, y, precision=lax.Precision.HIGHEST)


@dataclass(frozen=True)
class Zeros(Storage):
    """A whole A whose zeros are known."""

    shape: tuple[int, int]
    places: bytes  # the `flat` places of the others, in a form that can be hashed
    tied: tuple[int, ...] = ()  # as in `Structure.find`
    shared: bool = True  # whether A is the same for all problems

    @classmethod
    def of(cls, groups: tuple[Group, ...], A: Any) -> Storage:
        """For a shared `[m, raw]` array, NumPy's or SciPy's.

        It is a plain `Storage` if the zeros are of no use, since its programs serve any pattern.
        """
        m, raw = A.shape
        if m < LEAST_CONSTRAINTS or (isinstance(A, np.ndarray) and A.all()):
            return Storage()
        storage = cls((m, raw), _flat_places(A), _tied(_plain(groups), A))
        return storage if storage.structure(groups) else Storage()

    @property
    def flat(self) -> Int[np.ndarray, " count"]:
        return np.frombuffer(self.places, np.int64)

    @property
    def nonzeros(self) -> tuple[np.ndarray, np.ndarray]:
        """The constraint and the raw entry of each."""
        return np.divmod(self.flat, self.shape[1])

    @property
    def held(self) -> np.ndarray:
        held = np.zeros(self.shape, bool)
        held[self.nonzeros] = True
        return held

    def structure(self, groups: tuple[Group, ...]) -> Structure | None:
        return _structure(Zeros(self.shape, self.places, self.tied, self.shared), _plain(groups))


@dataclass(frozen=True)
class Pattern(Zeros):
    """A as `[..., m, width]`. Each constraint has its entries in order, and then zeros.

    If a few long constraints would make that nearly all zeros, the entries run on from row to row.
    """

    @classmethod
    def build(cls, held: Any) -> "Pattern":
        """For problems that each have their own A, which is zero wherever `held` is."""
        m, raw = held.shape
        return cls((m, raw), _flat_places(held), shared=False)

    @cached_property
    def _longest(self) -> int:
        return int(np.bincount(self.nonzeros[0]).max(initial=1))

    @property
    def _runs_on(self) -> bool:
        return self.shape[0] * self._longest > _MOST_PADDING * max(len(self.flat), self.shape[0])

    @property
    def width(self) -> int:
        return math.ceil(len(self.flat) / self.shape[0]) if self._runs_on else self._longest

    @cached_property
    def _slots(self) -> Int[np.ndarray, " count"]:
        """Where each nonzero lies in the flattened operand."""
        row, count = self.nonzeros[0], np.arange(len(self.flat))
        return count if self._runs_on else row * self.width + count - np.searchsorted(row, row)

    def slots(self, row: np.ndarray, raw: np.ndarray) -> np.ndarray:
        """The same for these entries, which are held."""
        return self._slots[lookup(self.flat, row * np.int64(self.shape[1]) + raw)]

    @property
    def _places(self) -> Int[np.ndarray, "2 m width"]:
        """The constraint and the raw entry of each of the operand's numbers."""
        places = np.zeros((2, self.shape[0] * self.width), int)
        places[:, self._slots] = self.nonzeros
        return places.reshape(2, self.shape[0], self.width)

    def whole(self, A: AnyArray) -> AnyArray:
        flat = A.reshape(len(A) * self.width, *A.shape[2:])
        source = np.full(self.shape, len(flat))
        source[self.nonzeros] = self._slots
        if isinstance(A, np.ndarray):
            return np.concatenate([flat, np.zeros_like(flat[:1])])[source]
        return take(xp.concatenate([flat, xp.zeros_like(flat[:1])]), source)

    def packed(
        self, space: Space, A: Float[Array, "m width tile"], places: Places | None
    ) -> AnyMatrix:
        if places is None:
            return super().packed(space, A, places)
        constraint, raw = self.nonzeros
        terms = _packing(_plain(space.groups))[raw].tocoo()
        targets = places.numbers(terms.col.astype(int), constraint[terms.row])
        shape = len(places.row), len(A) * self.width
        where = Places(shape, targets, self._slots[terms.row])
        packing = Sparse(xp.asarray(terms.data[:, None]), where)
        return Sparse(matvec(packing, A.reshape(-1, A.shape[-1])), places)

    def _whole_if_shared(self, A: Array, other: Array) -> Array | None:
        """For problems that share an A, where that is smaller than an array of terms for each."""
        if math.prod(A.shape[:-2]) * self.shape[1] >= math.prod(other.shape[:-1]) * self.width:
            return None
        return xp.moveaxis(self.whole(xp.moveaxis(A, (-2, -1), (0, 1))), (0, 1), (-2, -1))

    def apply(self, A: Array, X: Array) -> Array:
        if (whole := self._whole_if_shared(A, X)) is not None:
            return super().apply(whole, X)
        row, raw = self._places
        terms = A * take(X, (..., raw))
        return _added(terms, row, self.shape[0]) if self._runs_on else terms.sum(-1)

    def combine(self, A: Array, y: Array) -> Array:
        if (whole := self._whole_if_shared(A, y)) is not None:
            return super().combine(whole, y)
        row, raw = self._places
        terms = A * (take(y, (..., row)) if self._runs_on else y[..., None])
        return _added(terms, raw, self.shape[1])
