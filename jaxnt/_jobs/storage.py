"""How a job's operand holds A: whole, or as only the entries that can be nonzero.

The second matters when each problem has its own A. A batch of whole ones, and their gradient, can
take longer to write to memory than to solve.
"""

import math
from dataclasses import dataclass

import numpy as np
from jax import lax
from jaxtyping import Array, Int

from .._common import AnyArray
from .._linalg import take, xp


@dataclass(frozen=True)
class Storage:
    """A as `[..., m, raw]`. Batch axes broadcast."""

    @property
    def held(self) -> np.ndarray | None:
        """Which entries can be nonzero, if that is known."""
        return None

    def whole(self, A: AnyArray) -> AnyArray:
        """`[m, raw, ...]` from `[m, width, ...]`, in NumPy or JAX. The batch axes are last."""
        return A

    def apply(self, A: Array, X: Array) -> Array:
        """A(X)."""
        return xp.einsum("...kn,...n->...k", A, X, precision=lax.Precision.HIGHEST)

    def combine(self, A: Array, y: Array) -> Array:
        """Σ y_i A_i."""
        return xp.einsum("...kn,...k->...n", A, y, precision=lax.Precision.HIGHEST)


@dataclass(frozen=True)
class Pattern(Storage):
    """A as `[..., m, width]`. Each constraint has its entries in order, and then zeros."""

    shape: tuple[int, int]
    bits: bytes  # which entries of the whole A are held, in a form that can be hashed

    @classmethod
    def build(cls, held: np.ndarray) -> "Pattern":
        return cls((len(held), held.shape[1]), held.astype(bool).tobytes())

    @property
    def held(self) -> np.ndarray:
        return np.frombuffer(self.bits, bool).reshape(self.shape)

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
