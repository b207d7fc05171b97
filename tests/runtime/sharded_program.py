"""A solve and its gradient on four CPU devices: MODE [COORDINATOR PROCESS].

A mode may end with " in float32", which turns x64 off.

It is a program of its own because JAX fixes its devices when it starts.
"""

import re
import sys

import jax
import numpy as np
from jax.sharding import AxisType

import jaxnt

from ..problems import eigenvector, least_projector

COLLECTIVES = r" (all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter)(-start)?\("


def main(mode, coordinator=None, process=None):
    mode, _, single = mode.partition(" in ")
    jax.config.update("jax_enable_x64", not single)
    jax.config.update("jax_num_cpu_devices", 2 if coordinator else 4)
    if coordinator:
        jax.distributed.initialize(
            coordinator,
            2,
            int(process),
            cluster_detection_method="deactivate",
            coordinator_bind_address=coordinator,
        )
    C, A, b = (x.astype(single or float) for x in eigenvector(256, n=2))
    # In float32 the reference loses digits where the eigenvalues are close.
    tolerance = 1e-3 if single else 1e-8

    def with_gradient(projector, C):
        X, pullback = jax.vjp(projector, C)
        return X, pullback(X * C)[0]

    def solve(C):
        return with_gradient(lambda C: jaxnt.solve(C, A, b).X, C)

    kind = AxisType.Explicit if mode == "explicit" else AxisType.Auto
    sharding = jax.NamedSharding(jax.make_mesh((4,), ("batch",), (kind,)), jax.P("batch"))
    given = C if mode == "plain" else jax.make_array_from_callback(C.shape, sharding, C.__getitem__)
    if mode == "manual":
        solve = jax.shard_map(
            solve, mesh=sharding.mesh, in_specs=jax.P("batch"), out_specs=jax.P("batch")
        )

    program = jax.jit(solve).lower(given).compile()
    assert not re.search(COLLECTIVES, program.as_text())
    for found, expected in zip(program(given), with_gradient(least_projector, C), strict=True):
        assert len(found.sharding.device_set) == 4
        for shard in found.addressable_shards:
            assert shard.data.shape == (64, 2, 2)
            np.testing.assert_allclose(
                shard.data, np.asarray(expected)[shard.index], atol=tolerance
            )

    if mode == "explicit" and not coordinator:
        whole = jax.device_put(C[:3], jax.NamedSharding(sharding.mesh, jax.P()))
        X = jax.jit(lambda C: jaxnt.solve(C, A, b).X)(whole)
        np.testing.assert_allclose(X, least_projector(C[:3]), atol=tolerance)

    if mode == "auto":
        moved = jax.device_put(given * 1, jax.devices()[-1])
        np.testing.assert_allclose(jaxnt.solve(moved, A, b).X, least_projector(C), atol=tolerance)


if __name__ == "__main__":
    main(*sys.argv[1:])
