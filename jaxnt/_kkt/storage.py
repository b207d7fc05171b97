"""How a job's operand holds A: whole, or as only the entries that can be nonzero.

The second matters when each problem has its own A. A batch of whole ones, and their gradient, can
take longer to write to memory than to solve.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any, ClassVar, cast

import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._common import AnyArray
from .._cones import Group, RealMatrices, Space
from .._linalg import AnyMatrix, Places, Sparse, matvec, on_numpy, stored, take, xp
from .structure import LEAST_CONSTRAINTS, Structure, dense_cost, find_tie, parts

# Ties whose weights agree this closely are solved as equal, and refinement removes the difference.
_EQUAL_WEIGHTS = 1e-6
_KEPT_STRUCTURES = 64


def _packed(space: Space, A: np.ndarray) -> np.ndarray:
    with on_numpy():
        return np.asarray(space.pack(cast(Any, A.T)))


def _packed_pattern(space: Space, held: np.ndarray) -> np.ndarray:
    # Packing takes sums and differences of entries, and unequal ones never cancel.
    return _packed(space, held * np.arange(1.0, held.shape[1] + 1)) != 0


def _packing(space: Space) -> tuple[Float[np.ndarray, "raw 2"], Int[np.ndarray, "raw 2"]]:
    """The weights with which each raw entry goes into packed ones, and which those are.

    In its block it meets at most one even entry and one odd one. Unpacking is the adjoint.
    """
    own = np.concatenate([np.repeat(range(kind.dim), blocks) for kind, blocks, *_ in space.groups])
    colours = 1.0 * (own[:, None] % 2 == np.arange(2))
    with on_numpy():
        probes = colours, colours * np.arange(space.dim)[:, None]
        weights, numbered = (np.asarray(space.unpack(cast(Any, probe))) for probe in probes)
        return weights, np.where(weights != 0, np.rint(numbered / weights), 0).astype(int)


@functools.lru_cache(_KEPT_STRUCTURES)
def _structure(storage: "Zeros", space: Space) -> Structure | None:
    if storage.shape[0] < LEAST_CONSTRAINTS:
        return None
    return Structure.find(space, _packed_pattern(space, storage.held), storage.shared, storage.tied)


@dataclass(frozen=True)
class Storage:
    """A as `[..., m, raw]`. Batch axes broadcast."""

    shared: ClassVar[bool] = False  # whether A is known to be the same for all problems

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
    """A whole A that all problems share, and whose zeros are known."""

    shape: tuple[int, int]
    bits: bytes  # which entries of the whole A are held, in a form that can be hashed
    tied: tuple[int, ...] = ()  # as in `Structure.find`

    shared: ClassVar[bool] = True

    @classmethod
    def of(cls, groups: tuple[Group, ...], A: Float[np.ndarray, "m raw"]) -> Storage:
        """A plain `Storage` if the zeros are of no use, since its programs serve any pattern."""
        if len(A) < LEAST_CONSTRAINTS or A.all():
            return Storage()
        space, tied = Space(groups), []
        if space.has_squares and any(isinstance(kind, RealMatrices) for kind, *_ in groups):
            packed = _packed(space, A)
            for index, part in enumerate(parts(space)):
                if tie := find_tie(space, part, packed != 0):
                    own, squares = (packed[k, tie.rows] for k in (part.entries[:, 0], tie.squares))
                    weights = abs(own / squares)
                    tied = tied + [index] * bool(np.ptp(weights) <= _EQUAL_WEIGHTS * weights.max())
        storage = cls((len(A), A.shape[1]), (A != 0).tobytes(), tuple(tied))
        return storage if storage.structure(groups) else Storage()

    @property
    def held(self) -> np.ndarray:
        return np.frombuffer(self.bits, bool).reshape(self.shape)

    def structure(self, groups: tuple[Group, ...]) -> Structure | None:
        return _structure(self, Space(tuple(Group(kind, blocks) for kind, blocks, *_ in groups)))


@dataclass(frozen=True)
class Pattern(Zeros):
    """A as `[..., m, width]`. Each constraint has its entries in order, and then zeros."""

    shared: ClassVar[bool] = False

    @classmethod
    def build(cls, held: np.ndarray) -> "Pattern":
        return cls((len(held), held.shape[1]), held.astype(bool).tobytes())

    @property
    def width(self) -> int:
        return max(int(self.held.sum(1).max()), 1)

    @property
    def columns(self) -> Int[np.ndarray, "m raw"]:
        """Where each entry that is held lies in its row of the operand."""
        return self.held.cumsum(1) - 1

    @property
    def _places(self) -> Int[np.ndarray, "m width"]:
        """Where each of the operand's numbers lies in its constraint."""
        return np.argsort(~self.held, 1, kind="stable")[:, : self.width]

    def whole(self, A: AnyArray) -> AnyArray:
        flat = A.reshape(len(A) * self.width, *A.shape[2:])
        starts = np.arange(len(A))[:, None] * self.width
        source = np.where(self.held, starts + self.columns, len(flat))
        if isinstance(A, np.ndarray):
            return np.concatenate([flat, np.zeros_like(flat[:1])])[source]
        return take(xp.concatenate([flat, xp.zeros_like(flat[:1])]), source)

    def packed(
        self, space: Space, A: Float[Array, "m width tile"], places: Places | None
    ) -> AnyMatrix:
        if places is None:
            return super().packed(space, A, places)
        constraint, raw = np.nonzero(self.held)
        weights, entries = (table[raw] for table in _packing(space))
        number, colour = np.nonzero(weights)
        targets = places.numbers[entries[number, colour], constraint[number]]
        sources = (constraint * self.width + self.columns[constraint, raw])[number]
        shape = len(places.row), len(A) * self.width
        packing = Sparse(xp.asarray(weights[number, colour, None]), Places(shape, targets, sources))
        return Sparse(matvec(packing, A.reshape(-1, A.shape[-1])), places)

    def _whole_if_shared(self, A: Array, other: Array) -> Array | None:
        """Problems that share an A are served by one product, with no array of terms for each."""
        if math.prod(A.shape[:-2]) >= math.prod(other.shape[:-1]):
            return None
        return xp.moveaxis(self.whole(xp.moveaxis(A, (-2, -1), (0, 1))), (0, 1), (-2, -1))

    def apply(self, A: Array, X: Array) -> Array:
        if (whole := self._whole_if_shared(A, X)) is not None:
            return super().apply(whole, X)
        return (A * take(X, (..., self._places))).sum(-1)

    def combine(self, A: Array, y: Array) -> Array:
        if (whole := self._whole_if_shared(A, y)) is not None:
            return super().combine(whole, y)
        terms = A * y[..., None]
        # Unlike new zeros, these keep the batch's sharding.
        zeros = terms[..., :0].sum((-2, -1))[..., None] * np.ones(self.shape[1], A.dtype)
        return zeros.at[..., self._places].add(terms, mode="promise_in_bounds")
