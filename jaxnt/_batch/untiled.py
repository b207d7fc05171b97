"""Eigendecompositions for code that runs outside a job.

There a batch may be sharded, or hidden by `vmap`, so it cannot go to LAPACK one matrix at a time.
On the versions of JAX that need that, the decomposition is a job of its own.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from .._linalg import BATCHES_DEADLOCK, STOCK, Kernels, product
from .job import Job
from .primitive import run_job


def _unchanged(kernels: Kernels, M: Array) -> Array:
    return M


@dataclass(frozen=True)
class _EighJob(Job):
    """The matrix takes A's place. Results: eigenvalues and eigenvectors."""

    spreads = False

    @property
    def ranks(self) -> tuple[int, ...]:
        return (2,)

    def sizes(self, m: int) -> tuple[int, int]:
        return m, m * m

    def results(self, m: int, dtype: Any) -> list[jax.ShapeDtypeStruct]:
        real = jnp.finfo(dtype).dtype
        return [jax.ShapeDtypeStruct((m,), real), jax.ShapeDtypeStruct((m, m), dtype)]

    @property
    def prepare(self) -> Callable[[Kernels, Array], Any]:
        return _unchanged

    def run(self, constraints: Any, *operands: Array) -> list[Array]:
        vectors, values = STOCK.eigh(constraints)
        return [values, vectors]

    def jvp(
        self, operands: Sequence[Array], results: Sequence[Array], tangents: Sequence[Any]
    ) -> list[Any]:
        values, V = results
        rotated = product(V.mT.conj(), product(tangents[0], V))
        diagonal = jnp.eye(V.shape[-1], dtype=bool)
        gaps = jnp.where(diagonal, jnp.inf, values[..., None, :] - values[..., None])
        return [jnp.where(diagonal, rotated.real, 0).sum(-1), product(V, rotated * (1 / gaps))]


def eigh(M: Inexact[Array, "*batch n n"]) -> Sequence[Array]:
    """As `jnp.linalg.eigh`, for a Hermitian M."""
    return run_job(_EighJob(), M) if BATCHES_DEADLOCK else jnp.linalg.eigh(M)


class _Untiled(Kernels):
    def eigh(self, M: Array, guess: Array | None = None) -> tuple[Array, Float[Array, "n *batch"]]:
        values, vectors = eigh(jnp.moveaxis(M, (0, 1), (-2, -1)))
        return jnp.moveaxis(vectors, (-2, -1), (0, 1)), jnp.moveaxis(values, -1, 0)


UNTILED_KERNELS = _Untiled(0, 0, 0, 0, 0) if BATCHES_DEADLOCK else STOCK
