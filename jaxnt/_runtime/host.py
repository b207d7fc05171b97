"""A job on data in host memory: on NumPy, or as a compiled program on the threads."""

import functools
import math
from collections.abc import Sequence
from typing import Any, cast

import jax
import numpy as np

from .._common import forked, is_traced, logger, refuse_if_forked, unstable
from .cache import NoRoom
from .execution import Mode
from .executors import OnNumPy, Threads, is_brief
from .job import Job
from .programs import Programs, Shape, in_memory, programs
from .threshold import account
from .workers import most_threads

# JAX takes over a NumPy array without a copy if it is aligned to this many bytes.
_ALIGNMENT = 64
# The passes of this many recent calls are kept, each with its presolved A.
_KEPT_PASSES = 16


def default_device() -> Any:
    device = unstable.option("jax_default_device")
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
    return forked() or default_device().platform == "cpu"


def prefers_host(job: Job, way: Mode, operands: Sequence[Any]) -> bool:
    """Whether to run on the CPU, for known operands that are committed to no device."""
    if forked() or default_device().platform == "cpu":
        return True
    return way != "compiled" and is_brief(job, operands)


def check_within_reach(name: str, x: Any) -> None:
    """Refuse what a forked child could have only with the help of JAX's threads."""
    if not forked():
        return
    if is_traced(x):
        refuse_if_forked("run under jit, grad or vmap")
    if isinstance(x, jax.Array) and not (on_host(x) and cast(Any, x).is_ready()):
        refuse_if_forked(f"read {name}, which is on a device or still being computed,")


def _aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + size].view(dtype).reshape(shape)


def _if_room(shape: Shape, why: str) -> Programs | None:
    try:
        return programs(shape, why)
    except NoRoom as error:
        logger.info("staying on NumPy. %s", error)
        return None


class Pass:
    """A job's work on `count` problems of a batch, for any operands that are shaped like these."""

    def __init__(self, job: Job, way: Mode, operands: Sequence[Any], count: int) -> None:
        self.way: Mode = way
        self.count = count
        self.eager, self.threads = OnNumPy(job, operands), Threads(job, operands, count)
        self.held: Programs | None = None
        self.job, self.careful = job, job.rescue
        self.results = jax.tree.structure(job.results(1, np.float32))

    def hold(self, why: str) -> None:
        """Compile it now, and keep the program for as long as this pass lives."""
        find = programs if self.way == "compiled" else _if_room
        self.held = find(self.threads.shape, why)

    def fill(
        self,
        operands: Sequence[np.ndarray],
        outputs: Sequence[np.ndarray],
        chosen: np.ndarray | None = None,
    ) -> None:
        """Write the results of all problems, or of those whose flat numbers are `chosen`."""
        shape, tile = self.threads.shape, self.eager.tile
        way = "numpy" if forked() else self.way
        if way == "compiled" or (self.held and way != "numpy"):
            found = self.held or in_memory(shape) or programs(shape, "that way was chosen")
            return self.threads.fill(found, operands, outputs, chosen)
        if way != "numpy" and (found := in_memory(shape)):
            return self.threads.fill(found, operands, outputs, chosen)
        problems = np.arange(self.count) if chosen is None else chosen
        ledger = None if way == "numpy" else account(shape)
        for start in range(0, self.count, tile):
            left = problems[start:]
            if ledger and (why := ledger.reason(-(-len(left) // tile), len(left))):
                found = _if_room(shape, why)
                ledger.settle()
                if found:
                    return self.threads.fill(found, operands, outputs, left if start else chosen)
                ledger = None
            trips = self.eager.fill(operands, outputs, left[:tile])
            if ledger:
                ledger.charge(len(left[:tile]), trips)

    def rescue(self, operands: Sequence[np.ndarray], outputs: Sequence[np.ndarray]) -> None:
        """Write the rescue's results over those that are unfinished."""
        if self.careful is None:
            return
        unfinished = self.job.unfinished(self.results.unflatten(outputs))
        if unfinished.any():
            left = np.flatnonzero(unfinished)
            _pass(self.careful, self.way, operands, len(left)).fill(operands, outputs, left)


@functools.lru_cache(_KEPT_PASSES)
def _kept(job: Job, way: Mode, types: tuple[tuple[Any, Any], ...], count: int) -> Pass:
    return Pass(job, way, [jax.ShapeDtypeStruct(*pair) for pair in types], count)


def _pass(job: Job, way: Mode, operands: Sequence[np.ndarray], count: int) -> Pass:
    return _kept(job, way, tuple((x.shape, x.dtype) for x in operands), count)


def run_on_host(job: Job, way: Mode, operands: Sequence[Any]) -> list[np.ndarray]:
    most_threads()  # A bad value is refused in every way, and not only once threads are used.
    batch = job.batch(operands)
    outputs = [_aligned(batch + result.shape, result.dtype) for result in job.results_for(operands)]
    if count := math.prod(batch):
        operands = list(map(np.asarray, operands))
        quick = _pass(job, way, operands, count)
        quick.fill(operands, outputs)
        quick.rescue(operands, outputs)
    return outputs
