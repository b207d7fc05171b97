"""Eigendecompositions for code that runs outside a job.

There a batch may be sharded, or hidden by `vmap`, so it cannot go to LAPACK one matrix at a time.
On the versions of JAX that need that, the decomposition is a job of its own.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Inexact

from .._linalg import BATCHES_DEADLOCK, STOCK, Kernels, product
from .job import Field, Job
from .primitive import run_job


def _unchanged(kernels: Kernels, M: Array, eps: Any) -> Array:
    return M


class _Matrix(NamedTuple):
    """The matrix takes A's place."""

    M: Field


class Spectrum(NamedTuple):
    """Eigenvalues, and eigenvectors as columns."""

    values: Field
    vectors: Field


@dataclass(frozen=True)
class _EighJob(Job[_Matrix, Spectrum]):
    spreads = False

    @property
    def ranks(self) -> _Matrix:
        return _Matrix(2)

    def sizes(self, m: int) -> tuple[int, int]:
        return m, m * m

    def results(self, m: int, dtype: DTypeLike) -> Spectrum:
        real = jnp.finfo(dtype).dtype
        return Spectrum(jax.ShapeDtypeStruct((m,), real), jax.ShapeDtypeStruct((m, m), dtype))

    @property
    def prepare(self) -> Callable[[Kernels, Array, Any], Any]:
        return _unchanged

    def run(self, prepared: Array, operands: _Matrix) -> Spectrum:
        vectors, values = STOCK.eigh(prepared)
        return Spectrum(values, vectors)

    def jvp(self, operands: _Matrix, results: Spectrum, tangents: _Matrix) -> dict[str, Array]:
        values, V = results
        rotated = product(V.mT.conj(), product(tangents.M, V))
        diagonal = jnp.eye(V.shape[-1], dtype=bool)
        gaps = jnp.where(diagonal, jnp.inf, values[..., None, :] - values[..., None])
        return {
            "values": jnp.where(diagonal, rotated.real, 0).sum(-1),
            "vectors": product(V, rotated * (1 / gaps)),
        }


def eigh(M: Inexact[Array, "*batch n n"]) -> Spectrum:
    """As `jnp.linalg.eigh`, for a Hermitian M."""
    return run_job(_EighJob(), _Matrix(M)) if BATCHES_DEADLOCK else Spectrum(*jnp.linalg.eigh(M))


class _Untiled(Kernels):
    def eigh(self, M: Array, guess: Array | None = None) -> tuple[Array, Float[Array, "n *batch"]]:
        values, vectors = eigh(jnp.moveaxis(M, (0, 1), (-2, -1)))
        return jnp.moveaxis(vectors, (-2, -1), (0, 1)), jnp.moveaxis(values, -1, 0)


UNTILED_KERNELS = _Untiled(0, 0, 0, 0, 0) if BATCHES_DEADLOCK else STOCK
