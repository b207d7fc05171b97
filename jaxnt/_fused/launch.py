"""Launch: running a `Fused` function on a batch, from inside a jitted program."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._common import unstable
from .kernel import Fused, Kernel

# A batch whose scratch memory would be larger goes in several launches.
_MOST_SCRATCH_BYTES = 2**30


def _bytes(count: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((max(count, 1),), np.uint8)


def run_kernel(
    kernel: Kernel, blocks: int, inputs: Sequence[Array], outputs: Sequence[jax.ShapeDtypeStruct]
) -> list[Array]:
    outputs = [*outputs, _bytes(blocks * kernel.scratch_bytes)]
    shape = blocks, kernel.threads, kernel.shared_bytes
    *results, _ = unstable.launch_ptx(kernel.ptx, kernel.name, *shape, inputs, outputs)
    return results


def launch(fused: Fused, common: Sequence[Array], own: Sequence[Array]) -> list[Array]:
    """Each of `own`, and each result, has a leading axis with an entry for each problem."""
    if fused.setup is None:
        pool = jnp.zeros(1, np.uint8)
    else:
        (pool,) = run_kernel(fused.setup, 1, common, [_bytes(fused.pool_bytes)])

    def run(own: Sequence[Array]) -> list[Array]:
        count = len(own[0])
        results = [jax.ShapeDtypeStruct((count, *x.shape), x.dtype) for x in fused.results]
        return run_kernel(fused.main, count, [*common, pool, *own], results)

    count = len(own[0])
    launches = -(-count * fused.main.scratch_bytes // _MOST_SCRATCH_BYTES)
    if launches <= 1:
        return run(own)
    problems = np.arange(launches * -(-count // launches)).reshape(launches, -1).clip(max=count - 1)
    results = lax.map(lambda some: run([x[some] for x in own]), problems)
    return [x.reshape(-1, *x.shape[2:])[:count] for x in results]
