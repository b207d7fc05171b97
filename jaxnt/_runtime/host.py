"""A job on data in host memory: on NumPy, or as a compiled program on the threads."""

import functools
import math
import threading
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import jax
import numpy as np

from .._common import forked, is_traced, logger, refuse_if_forked, unstable
from .allowance import most_threads
from .cache import NoRoom
from .executors import OnNumPy, Threads, is_brief
from .gather import with_fallback
from .job import Job
from .modes import START_SHARE, WAIT_SHARE, CompileThreshold, Mode, threshold_for
from .programs import Programs, Shape, in_use, programs, start_compiling

Result = TypeVar("Result")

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


def prefers_host(job: Job, mode: Mode, operands: Sequence[Any]) -> bool:
    """Whether to run on the CPU, for known operands that are committed to no device."""
    if forked() or default_device().platform == "cpu":
        return True
    return mode != "compiled" and is_brief(job, operands)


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


def _if_room(find: Callable[[Shape, str], Result], shape: Shape, why: str) -> Result | None:
    try:
        return find(shape, why)
    except NoRoom as error:
        logger.info("staying on NumPy. %s", error)
        return None


class Pass:
    """A job's work on `count` problems of a batch, for any operands that are shaped like these.

    It chooses between NumPy and the compiled program. With a `head_start`, that is compiled in the
    background before it is needed.
    """

    def __init__(
        self, job: Job, mode: Mode, operands: Sequence[Any], count: int, head_start: bool = False
    ) -> None:
        self.job, self.count, self.has_fallback = job, count, job.fallback is not None
        self.head_start = head_start
        self.mode: Mode = mode
        self.on_numpy = OnNumPy(job, operands)
        self.threads = Threads(job, operands, count)
        self.held: Programs | None = None

    def hold(self, why: str) -> None:
        """Compile it now, and keep the program for as long as this pass lives."""
        shape = self.threads.shape
        is_needed = self.mode == "compiled"
        self.held = programs(shape, why) if is_needed else _if_room(programs, shape, why)

    def run(self, operands: Sequence[np.ndarray], outputs: Sequence[np.ndarray]) -> None:
        """Write the results of all problems, and then the fallback's over those that need it."""
        self.fill(operands, outputs)
        if self.has_fallback:
            self.fall_back(operands, outputs)

    def fall_back(self, operands: Sequence[np.ndarray], outputs: Sequence[np.ndarray]) -> None:
        """Write the fallback's results over those of the first pass that need it."""

        def redo(_: Any, fallback: Job, pending: np.ndarray) -> Sequence[np.ndarray]:
            chosen = np.flatnonzero(pending)
            _pass(fallback, self.mode, operands, len(chosen)).fill(operands, outputs, chosen)
            return outputs

        with_fallback(self.job, outputs, redo)

    def fill(
        self,
        operands: Sequence[np.ndarray],
        outputs: Sequence[np.ndarray],
        chosen: np.ndarray | None = None,
    ) -> None:
        """Write the results of all problems, or of those whose flat numbers are `chosen`."""
        shape, tile = self.threads.shape, self.on_numpy.tile
        mode = "numpy" if forked() else self.mode
        found = None if mode == "numpy" else self.held or in_use(shape)
        if found or mode == "compiled":
            found = found or programs(shape, "that was chosen")
            return self.threads.fill(found, operands, outputs, chosen)

        # On NumPy, a tile at a time, until compiling pays.
        problems = np.arange(self.count) if chosen is None else chosen
        threshold = None if mode == "numpy" else threshold_for(shape)
        for start in range(0, self.count, tile):
            left = problems[start:]
            if threshold and (found := self._if_it_pays(threshold, len(left))):
                return self.threads.fill(found, operands, outputs, left if start else chosen)
            steps = self.on_numpy.fill(operands, outputs, left[:tile])
            if threshold:
                threshold.charge(len(left[:tile]), steps)

    def _if_it_pays(self, threshold: CompileThreshold, problems: int) -> Programs | None:
        """The programs for the `problems` that are left, unless NumPy is to go on."""
        shape, tiles = self.threads.shape, -(-problems // self.on_numpy.tile)
        if why := threshold.reason(tiles, problems, WAIT_SHARE if self.head_start else 1):
            found = _if_room(programs, shape, why)
            threshold.reset()
            return found
        is_repeated = threshold.spent >= START_SHARE * threshold.price
        if self.head_start and is_repeated and not threshold.has_started:
            threshold.has_started = True
            _if_room(start_compiling, shape, "a jitted gradient is being repeated on NumPy")
        return None


@functools.lru_cache(_KEPT_PASSES)
def _kept(job: Job, mode: Mode, types: tuple[tuple[Any, Any], ...], count: int) -> Pass:
    return Pass(job, mode, [jax.ShapeDtypeStruct(*pair) for pair in types], count)


def _pass(job: Job, mode: Mode, operands: Sequence[np.ndarray], count: int) -> Pass:
    return _kept(job, mode, tuple((x.shape, x.dtype) for x in operands), count)


class _Latest(threading.local):
    shape: Shape | None = None


_latest = _Latest()


def solver_is_compiled() -> bool:
    """Whether the job that this thread last ran outside `jit` has left NumPy for a program."""
    return _latest.shape is not None and _latest.shape.in_use


def run_on_host(job: Job, mode: Mode, operands: Sequence[Any]) -> list[np.ndarray]:
    """The job's results as NumPy arrays, with its fallback done."""
    most_threads()  # A bad value is refused in every mode, and not only once threads are used.
    batch = job.batch(operands)
    outputs = [_aligned(batch + result.shape, result.dtype) for result in job.results_for(operands)]
    _latest.shape = None
    if count := math.prod(batch):
        operands = list(map(np.asarray, operands))
        first = _pass(job, mode, operands, count)
        first.run(operands, outputs)
        _latest.shape = None if mode == "numpy" else first.threads.shape
    return outputs
