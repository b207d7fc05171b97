"""The compiled programs that the threads run, and the device that they run on.

That device belongs to a second CPU client, which shares no thread pool and no queue with JAX's. A
jitted program can thus wait for these programs from any of its threads: they never wait for it.
"""

import contextlib
import functools
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax
import numpy as np

from .._common import unstable
from .._linalg import Kernels
from . import background, store
from .allowance import cores, visible_cores
from .cache import cached, is_cached
from .contract import Job
from .execution import logger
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

_COMPILING, _LOADING = ("compiling", "compiled"), ("loading", "loaded")

_Function = tuple[Callable[..., Any], tuple[Any, ...]]  # and its arguments' shapes

_devices: list[Any] = []
_device_lock = threading.Lock()


def _device() -> Any:
    with _device_lock:
        if not _devices:
            _devices.append(unstable.new_cpu_device(cores() if cores() < visible_cores() else None))
    return _devices[0]


@contextlib.contextmanager
def running_modes() -> Iterator[None]:
    """Set aside the caller's modes that act on a call. Unfinished problems may hold NaN."""
    with (
        jax.enable_x64(True),
        jax.transfer_guard("allow"),
        jax.debug_nans(False),
        jax.debug_infs(False),
    ):
        yield


def _placed(x: Any) -> jax.ShapeDtypeStruct:
    sharding = unstable.on_device(_device())
    return jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding)


def _options(threaded: bool) -> dict[str, Any]:
    # With no call to a thread pool in it, XLA can make a whole loop into one kernel.
    return COMPILER_OPTIONS | {"xla_cpu_multi_thread_eigen": threaded}


def _make(build: Callable[..., _Function], threaded: bool, *key: Any) -> jax.stages.Compiled:
    options, folder = _options(threaded), store.folder()

    def lower() -> jax.stages.Lowered:
        function, arguments = build(*key)
        if folder:
            # Under this name it is never found in JAX's own cache.
            function.__name__ += "_to_store"
        # With every argument kept, the text says all that there is to the program.
        lowered = jax.jit(function, keep_unused=True).lower(*jax.tree.map(_placed, arguments))
        background.stop_if_ending()
        return lowered

    if folder:
        return store.fetch(folder, (build, *key), lower, options, _device())
    return unstable.compile_with(lower(), options)


def _start(build: Callable[..., _Function], threaded: bool, *key: Any) -> Future:
    """Load or compile `build(*key)` on a new thread, where no mesh, trace or mode is the caller's.

    Its matrix products may use several threads if it is `threaded`.

    The future is there at once, so threads that want the same program share one compilation.
    """
    logged = unstable.options().get("jax_log_compiles", False)

    def work() -> jax.stages.Compiled:
        with (
            running_modes(),
            jax.disable_jit(False),
            jax.log_compiles(logged),
            jax.default_device(_device()),
        ):
            return _make(build, threaded, *key)

    return background.start(work)


@functools.partial(jax.jit, static_argnums=(0, 1), inline=True)
def _prepared(prepare: Any, kernels: Kernels, A: jax.Array) -> Any:
    """Jitted so that it is traced once, for its own program and for its results' shapes."""
    return prepare_shared(prepare, kernels, A)


def _preparation(prepare: Any, kernels: Kernels, A: Any) -> _Function:
    def preparation(A: jax.Array) -> list[jax.Array]:
        return jax.tree.leaves(_prepared(prepare, kernels, A))

    return preparation, (A,)


def _chunk(job: Job, plan: Plan, operands: tuple[Any, ...]) -> _Function:
    A, *_ = operands
    prepared = _prepared.eval_shape(job.prepare, plan.kernels, A) if A.shape[0] == 1 else None
    leaves, structure = jax.tree.flatten(prepared)

    def chunk(numbers: jax.Array, shared: list[jax.Array], *operands: jax.Array) -> list[jax.Array]:
        used, set_job = numbers[0].astype(np.int32), job.with_settings(numbers[1:])
        return run_tiles(set_job, plan, operands, used, structure.unflatten(shared))

    return chunk, (np.zeros(1 + len(job.settings)), leaves, *operands)


_program = cached(_start)


class Programs(NamedTuple):
    preparation: jax.stages.Compiled | None  # of a shared A
    # Its arguments: the count of problems in use followed by the job's settings, the preparation's
    # results, and the operands.
    chunk: jax.stages.Compiled


class Shape(NamedTuple):
    """All that tells one chunk's program from another."""

    job: Job  # without its settings
    plan: Plan
    operands: tuple[jax.ShapeDtypeStruct, ...]

    @property
    def in_memory(self) -> bool:
        return is_cached(_start, _chunk, self.plan.threaded, *self)

    @property
    def on_disk(self) -> bool:
        folder = store.folder()
        return bool(folder) and store.holds(folder, (_chunk, *self), _options(self.plan.threaded))

    def __str__(self) -> str:
        return f"{self.job.describe(self.operands)}, in tiles of {self.plan.tile}"


def programs(shape: Shape, why: str) -> Programs:
    """`why` they are wanted is for the log."""
    (job, plan, (A, *_)), start = shape, time.perf_counter()
    verbs = None if shape.in_memory else _LOADING if shape.on_disk else _COMPILING
    if verbs:
        logger.info("%s %s, because %s", verbs[0], shape, why)
    shared, threaded = A.shape[0] == 1, plan.threaded
    first = _program(_preparation, threaded, job.prepare, plan.kernels, A) if shared else None
    chunk = _program(_chunk, threaded, *shape)
    found = Programs(first.result() if first else None, chunk.result())
    if verbs:
        logger.info("%s %s in %.1f s", verbs[1], shape, time.perf_counter() - start)
    return found
