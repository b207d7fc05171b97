"""A job on data in host memory, outside `jit`, on all cores.

One CPU device runs these small operations on one core. So the batch is cut into chunks of a fixed
size, and a thread for each core runs one compiled program on them. The fixed size also means that
a new batch size needs no new compilation, and that memory beyond the results is bounded.
"""

import contextlib
import functools
import math
import os
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from threadpoolctl import ThreadpoolController

from .._tracing import is_traced
from . import plan as plans
from .job import Job
from .tiles import rows, run_tiles

# A chunk holds about this many of the numbers that `Job.sizes` counts: milliseconds of work,
# which hides the cost of a call and still lets the threads finish together.
_CHUNK_NUMBERS = 2**17
_LEAST_CHUNK = 8
_COMPILER_OPTIONS: dict[str, Any] = {
    # XLA uses half of an AVX-512 register unless told otherwise. Other processors ignore this.
    "xla_cpu_prefer_vector_width": 512,
    # Higher levels take longer to compile these simple loops, and run them no faster.
    "xla_backend_optimization_level": 1,
}
# JAX takes over a NumPy array without a copy if it is aligned to this many bytes.
_ALIGNMENT = 64
# Batches that use all cores take turns, so that each restores the BLAS setting that it found.
_ALL_CORES = threading.Lock()


def _default_device() -> Any:
    device = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
    return (
        jax.local_devices(backend=device)[0]
        if device is None or isinstance(device, str)
        else device
    )


def on_host(x: Any) -> bool:
    """Whether `x` is a known value that NumPy can read in place, and belongs on one CPU device."""
    if is_traced(x):
        return False
    if isinstance(x, jax.Array):
        return len(x.sharding.device_set) == 1 and next(iter(x.devices())).platform == "cpu"
    return _default_device().platform == "cpu"


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def _one_blas_thread() -> Iterator[None]:
    """Keep LAPACK's own threads from fighting ours, which can triple the time."""
    with _ALL_CORES, _blas().limit(limits=1):
        yield


def _aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + size].view(dtype).reshape(shape)


@functools.lru_cache(maxsize=256)
def _program(job: Job, plan: plans.Plan, operands: tuple[jax.ShapeDtypeStruct, ...]) -> Any:
    def chunk(used: jax.Array, *operands: jax.Array) -> list[jax.Array]:
        return run_tiles(job, plan, operands, used)

    with jax.enable_x64(True), jax.default_device(jax.local_devices(backend="cpu")[0]):
        return jax.jit(chunk).lower(np.int32(0), *operands).compile(_COMPILER_OPTIONS)


def run_threads(job: Job, operands: Sequence[Any]) -> list[np.ndarray]:
    batch, owns = job.batch(operands), job.batches(operands)
    count, m = math.prod(batch), operands[0].shape[-2]
    outputs = [
        _aligned((count, *result.shape), result.dtype) for result in job.results_for(operands)
    ]
    flat = [
        np.asarray(x).reshape(math.prod(own), *x.shape[len(own) :])
        for x, own in zip(operands, owns, strict=True)
    ]
    if count:
        plan, numbers = plans.choose("cpu", job, m, count), job.sizes(m)[1]
        size = plan.tile * max(_CHUNK_NUMBERS // (numbers * plan.tile), 1)
        size = max(size, _LEAST_CHUNK) if numbers < _CHUNK_NUMBERS else size
        # Only A is kept shared, so that one program serves every other way of broadcasting.
        shared = len(flat[0]) == 1
        shapes = [(1 if shared and i == 0 else size, *x.shape[1:]) for i, x in enumerate(flat)]
        structs = tuple(
            jax.ShapeDtypeStruct(shape, x.dtype) for shape, x in zip(shapes, flat, strict=True)
        )
        program = _program(job, plan, structs)

        workers = min(_cores(), -(-count // plan.tile))
        # Every worker gets a share of a batch that one chunk could hold.
        stride = min(size, -(-count // (workers * plan.tile)) * plan.tile)

        def work(start: int) -> None:
            used = min(stride, count - start)
            problems = np.minimum(np.arange(start, start + size), start + used - 1)
            chunk = [
                x if shape[0] == len(x) == 1 else x.take(rows(problems, batch, own), 0)
                for x, own, shape in zip(flat, owns, shapes, strict=True)
            ]
            with jax.enable_x64(True):
                for output, result in zip(outputs, program(np.int32(used), *chunk), strict=True):
                    output[start : start + used] = np.asarray(result)[:used]

        starts = range(0, count, stride)
        if workers == 1:
            for start in starts:
                work(start)
        else:
            with _one_blas_thread(), ThreadPoolExecutor(workers) as pool:
                list(pool.map(work, starts))
    return [output.reshape(batch + output.shape[1:]) for output in outputs]
