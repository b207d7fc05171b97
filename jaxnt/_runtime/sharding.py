"""Splitting a batch over devices with `shard_map`. Each device loops on its own problems."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, PartitionSpec
from jaxtyping import Array

from .._common import is_traced, staging, unstable
from .job import Job
from .modes import execution_mode

# A batch that was not sharded is spread over CPU devices once each would get this many problems.
_LEAST_SHARE = 64


class BatchSplit(NamedTuple):
    """How a batch is divided among devices."""

    mesh: Any
    spec: tuple[Any, ...]  # for each batch axis, the mesh axes that it is split over


def _off_mesh(x: Any) -> bool:
    """Whether `x` is known to be on no mesh. Its type may still name one that it was moved from."""
    known = isinstance(x, jax.Array) and not is_traced(x)
    return known and not isinstance(x.sharding, jax.NamedSharding)


def _along(batch: tuple[int, ...], names: tuple[Any, ...], devices: int) -> tuple[Any, ...]:
    """Split the first batch axis that divides evenly, or else the longest."""
    even = [axis for axis, size in enumerate(batch) if size % devices == 0]
    chosen = even[0] if even else int(np.argmax(batch))
    return tuple(names if axis == chosen else None for axis in range(len(batch)))


def choose_split(job: Job, operands: Sequence[Any]) -> BatchSplit | None:
    """How to divide this batch, or None to leave it whole."""
    batch = job.batch(operands)
    context = jax.sharding.get_abstract_mesh()
    if context.manual_axes or math.prod(batch) <= 1:
        return None
    shardings = [jax.typeof(x).sharding for x in operands if not _off_mesh(x)]
    mesh = next((mesh for mesh in (context, *(s.mesh for s in shardings)) if not mesh.empty), None)
    if mesh is not None:
        # Explicit mesh axes say how the batch is sharded. Automatic ones leave it to us.
        specs = [(*s.spec, *(None,) * len(batch)) for s in shardings]
        spec = tuple(next((s[axis] for s in specs if s[axis]), None) for axis in range(len(batch)))
        if any(spec):
            return BatchSplit(mesh, spec)
        automatic = all(kind == AxisType.Auto for kind in mesh.axis_types)
        if job.spreads and automatic and max(batch) >= mesh.size > 1:
            return BatchSplit(mesh, _along(batch, mesh.axis_names, mesh.size))
        return None

    # CPU devices stand in for cores. Accelerators are the caller's to assign, with a mesh.
    devices = [device for device in jax.local_devices() if device.platform == "cpu"]
    has_default = unstable.option("jax_default_device") is not None
    worthwhile = job.spreads and len(devices) > 1 and max(batch) >= _LEAST_SHARE * len(devices)
    if has_default or not worthwhile or execution_mode() == "numpy" or not staging():
        return None
    return BatchSplit(
        Mesh(np.array(devices), ("problems",)), _along(batch, ("problems",), len(devices))
    )


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def run_split(
    run: Callable[..., list[Array]], job: Job, split: BatchSplit, *operands: Array
) -> list[Array]:
    """`run(job, *operands)` on each device's share of the batch."""
    batch, mesh = job.batch(operands), split.mesh
    names = [() if s is None else s if isinstance(s, tuple) else (s,) for s in split.spec]
    extra = [
        -size % math.prod(mesh.shape[n] for n in axes)
        for size, axes in zip(batch, names, strict=True)
    ]

    def padded(x: Array, own: tuple[int, ...]) -> Array:
        widths = [(0, pad * (size > 1)) for pad, size in zip(extra, own, strict=True)]
        return jnp.pad(x, widths + [(0, 0)] * (x.ndim - len(own)), mode="edge") if any(extra) else x

    owns = job.batches(operands)
    specs = [
        PartitionSpec(*(s if size > 1 else None for s, size in zip(split.spec, own, strict=True)))
        for own in owns
    ]
    operands = tuple(map(padded, operands, owns))
    if AxisType.Explicit in mesh.axis_types:
        operands = tuple(
            jax.reshard(x, jax.NamedSharding(mesh, spec))
            for x, spec in zip(operands, specs, strict=True)
        )
    results = jax.shard_map(
        functools.partial(run, job),
        mesh=mesh,
        in_specs=tuple(specs),
        out_specs=PartitionSpec(*split.spec),
        check_vma=False,
    )(*operands)
    return [result[tuple(map(slice, batch))] for result in results] if any(extra) else results
