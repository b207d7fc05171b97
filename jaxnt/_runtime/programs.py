"""A job's compiled programs for the CPU: from memory (cache.py), or through JAX and its cache.

A shared A is prepared by one program, and a chunk of problems is solved by another.
"""

import contextlib
import dataclasses
import functools
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._common import cached_property, logger, own_transfers, unstable
from .._linalg import Kernels
from .cache import BackgroundTask, Key, cached, kept, shared_key, stop_if_ending
from .cpu_client import own_device
from .job import Job
from .plan import Plan
from .tiles import prepare_shared, run_tiles

COMPILER_OPTIONS: dict[str, Any] = {
    # XLA uses half of an AVX-512 register unless told otherwise. Other processors ignore this.
    "xla_cpu_prefer_vector_width": 512,
    # Higher levels take longer to compile these simple loops, and run them no faster.
    "xla_backend_optimization_level": 1,
    # The first cuts each sum of over 32 terms into three kernels, which run no faster than the one.
    # The second splits kernels over threads, while every core already has a chunk of its own.
    "xla_disable_hlo_passes": "tree_reduction_rewriter,cpu-parallel-task-assigner",
    # A chunk's kernels run in turn, so they may share memory, and more of it stays in the cache.
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}

_EPS_TYPE = jax.ShapeDtypeStruct((), np.float64)
_Function = tuple[Callable[..., Any], tuple[Any, ...]]  # and its arguments' shapes


@contextlib.contextmanager
def running_modes() -> Iterator[None]:
    """Set aside the caller's modes that act on a call. Unfinished problems may hold NaN."""
    with jax.enable_x64(True), own_transfers(), jax.debug_nans(False), jax.debug_infs(False):
        yield


def _placed_type(x: Any) -> jax.ShapeDtypeStruct:
    sharding = unstable.on_device(own_device())
    return jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding)


def placed(x: np.ndarray) -> jax.Array:
    return jax.device_put(x, own_device())


def _make(build: Callable[..., _Function], threaded: bool, *key: Any) -> jax.stages.Compiled:
    """Compile `build(*key)`. Its products may use several threads if it is `threaded`."""
    function, arguments = build(*key)
    # With `keep_unused`, JAX 0.12.2 would never free the program.
    lowered = jax.jit(function).lower(*jax.tree.map(_placed_type, arguments))
    stop_if_ending()
    # With no call to a thread pool in it, XLA can make a whole loop into one kernel.
    options = COMPILER_OPTIONS | {"xla_cpu_multi_thread_eigen": threaded}
    return unstable.with_known_options(lowered.compile, options)


def _task(key: Key) -> BackgroundTask:
    """`_make` on a new thread, where no mesh, trace or mode is the caller's."""
    logged = unstable.options().get("jax_log_compiles", False)

    def make() -> jax.stages.Compiled:
        device = jax.default_device(own_device())
        with device, running_modes(), jax.disable_jit(False), jax.log_compiles(logged):
            return _make(*key)

    return BackgroundTask(make)


@functools.partial(jax.jit, static_argnums=(0, 1), inline=True)
def _prepared(prepare: Any, kernels: Kernels, A: jax.Array, eps: jax.Array) -> Any:
    """Jitted so that it is traced once, for its own program and for its results' shapes."""
    return prepare_shared(prepare, kernels, A, eps)


def _preparation(prepare: Any, kernels: Kernels, A: Any) -> _Function:
    def preparation(A: jax.Array, eps: jax.Array) -> list[jax.Array]:
        return jax.tree.leaves(_prepared(prepare, kernels, A, eps))

    return preparation, (A, _EPS_TYPE)


def is_scalar(shape: tuple[int, ...], dtype: np.dtype) -> bool:
    """Such results leave a chunk as the rows of one array, since each array costs a call time."""
    return not shape and (dtype.kind == "f" or dtype.itemsize < 8)


def _chunk(job: Job, plan: Plan, operands: tuple[Any, ...]) -> _Function:
    """The function behind `Programs.chunk`."""
    A, *_ = operands
    prepared = (
        _prepared.eval_shape(job.prepare, plan.kernels, A, _EPS_TYPE) if A.shape[0] == 1 else None
    )
    leaves, structure = jax.tree.flatten(prepared)

    def chunk(numbers: jax.Array, shared: list[jax.Array], *operands: jax.Array) -> list[jax.Array]:
        used = numbers[0].astype(np.int32)
        set_job = job.with_scalars(numbers[1:])
        results = run_tiles(set_job, plan, operands, used, structure.unflatten(shared))
        scalars = [x.astype(np.float64) for x in results if is_scalar(x.shape[1:], x.dtype)]
        others = [x for x in results if not is_scalar(x.shape[1:], x.dtype)]
        return [jnp.stack(scalars) if scalars else jnp.zeros(0), *others]

    return chunk, (np.zeros(1 + len(job.scalars)), leaves, *operands)


_program = cached(_task)


class Programs(NamedTuple):
    """What the threads run for one `Shape`."""

    preparation: jax.stages.Compiled | None  # of a shared A, given it and the job's `eps`
    # Its arguments: the count of problems in use followed by the job's scalars, the preparation's
    # results, and the operands. It returns all that `is_scalar`, and then the other results.
    chunk: jax.stages.Compiled


@dataclasses.dataclass(frozen=True)
class Shape:
    """All that tells one chunk's program from another."""

    job: Job  # without its scalars
    plan: Plan
    operands: tuple[jax.ShapeDtypeStruct, ...]

    @cached_property
    def chunk_key(self) -> Key:
        return shared_key(_chunk, self.plan.threaded, self.job, self.plan, self.operands)

    @cached_property
    def preparation_key(self) -> Key | None:
        (A, *_), kernels, threaded = self.operands, self.plan.kernels, self.plan.threaded
        shared = A.shape[0] == 1
        return shared_key(_preparation, threaded, self.job.prepare, kernels, A) if shared else None

    def __hash__(self) -> int:
        return hash(self.chunk_key)

    def __eq__(self, other: object) -> bool:
        theirs = getattr(other, "chunk_key", None)
        return self.chunk_key is theirs or self.chunk_key == theirs

    @property
    def in_use(self) -> bool:
        """Whether its chunk has been asked for and is kept. A head start does not count."""
        task = kept((_task, self.chunk_key))
        return task is not None and task.is_awaited

    def __str__(self) -> str:
        return f"{self.job.describe(self.operands)}, in tiles of {self.plan.tile}"


def in_use(shape: Shape) -> Programs | None:
    """The programs if all are at hand. Every warm call asks this, so it does no more."""
    keys = shape.preparation_key, shape.chunk_key
    first, chunk = (kept((_task, key)) if key else None for key in keys)
    if not (chunk and chunk.is_awaited) or (keys[0] and not first):
        return None
    return Programs(first.result() if first else None, chunk.result())


def start_compiling(shape: Shape, why: str) -> tuple[BackgroundTask | None, BackgroundTask]:
    """The tasks that make its `Programs`. `why` they are wanted is for the log."""
    if kept((_task, shape.chunk_key)) is None:
        logger.info("compiling %s, because %s", shape, why)
    first = _program(shape.preparation_key) if shape.preparation_key else None
    return first, _program(shape.chunk_key)


def programs(shape: Shape, why: str) -> Programs:
    """Compile them if need be, and wait for them."""
    start, is_new = time.perf_counter(), not shape.in_use
    first, chunk = start_compiling(shape, why)
    found = Programs(chunk=chunk.result(), preparation=first.result() if first else None)
    if is_new:
        logger.info("compiled %s, after waiting %.1f s", shape, time.perf_counter() - start)
    return found
