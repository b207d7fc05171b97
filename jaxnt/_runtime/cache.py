"""Compiling in the background, and keeping no more programs than the process can hold.

XLA cannot be interrupted, and crashes if Python is torn down beneath it. So it compiles on a thread
that the caller can stop waiting for, and a process that ends first waits for that thread.

XLA's CPU backend takes a few memory mappings for each kernel, and so about a thousand for a solve.
Linux allows a process 65,530 by default, and XLA crashes when it is refused one.

Nothing in this package takes a lock. A signal's handler runs between any two instructions of the
main thread, and may itself solve, or raise and leave a lock held. Threads therefore share only
what one operation on a builtin changes at once, and wait on a `SimpleQueue`, which is reentrant.
"""

import atexit
import contextlib
import functools
import gc
import signal
import sys
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable
from concurrent.futures import CancelledError
from pathlib import Path
from queue import SimpleQueue
from typing import Any

from .._common import after_fork

_running: set["BackgroundTask"] = set()
_ending = threading.Event()


class BackgroundTask:
    """Work that is done once, however many threads start it or wait for it."""

    def __init__(self, work: Callable[[], Any]) -> None:
        self._unclaimed = [work]
        self._waiters: list[SimpleQueue] = []
        self._value: Any = None
        self.error: BaseException | None = None
        self.done = False
        self.is_awaited = False  # unlike `done`, this does not depend on timing

    def _run(self) -> None:
        try:
            work = self._unclaimed.pop()
        except IndexError:
            return
        _running.add(self)
        try:
            stop_if_ending()
            self._value = work()
        except BaseException as error:
            self.error = error
        finally:
            self.done = True
            _running.discard(self)
            for waiter in self._waiters:
                waiter.put(None)

    def start(self) -> None:
        if not self._unclaimed:
            return
        try:
            threading.Thread(target=self._run, name="jaxnt-compile", daemon=True).start()
        except RuntimeError:
            # Python is shutting down, or the system has no thread to give.
            self._run()

    def result(self) -> Any:
        """Start it if need be, and wait for its value or its exception."""
        self.is_awaited = True
        if not self.done:
            self._waiters.append(waiter := SimpleQueue())
            self.start()
            if not self.done:
                waiter.get()
        if self.error is not None:
            raise self.error
        return self._value


def stop_if_ending() -> None:
    """For work to call between its stages."""
    if _ending.is_set():
        raise CancelledError("the process is ending")


@atexit.register
def _finish() -> None:
    """While this waits, Ctrl-C ends the process at once, as it would any program."""
    if not _running:
        return
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(AttributeError, OSError, ValueError):
            stream.flush()
    handler = signal.getsignal(signal.SIGINT)
    if callable(handler):
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    _ending.set()
    while _running:
        with contextlib.suppress(BaseException):
            _running.copy().pop().result()
    _ending.clear()
    if callable(handler):
        signal.signal(signal.SIGINT, handler)


after_fork(_running.clear)


_MOST_PROGRAMS = 256
# Programs may take this share of the mappings that the rest of the process leaves. The remainder is
# for the program about to be compiled, which may hold several solves and their fallbacks.
_MAPPINGS_SHARE = 0.6
# With fewer free mappings than this, XLA might crash on one solve.
_LEAST_FREE = 2500

# The tasks that make programs, with the one that was used least recently first.
_programs: OrderedDict[Hashable, BackgroundTask] = OrderedDict()
# The mappings that dropping programs would not give back, or None before the first look.
_others: int | None = None


class NoRoom(MemoryError):
    """Another program would take more memory mappings than the process has left."""


class Key(tuple):
    """A tuple that is hashed only once. Hashing a job takes as long as a step of a small solve."""

    def __init__(self, parts: Iterable[Hashable]) -> None:
        self.hash = super().__hash__()

    def __hash__(self) -> int:
        return self.hash


@functools.lru_cache(4 * _MOST_PROGRAMS)
def shared_key(*parts: Hashable) -> Key:
    """Equal keys are one object, which spares a table comparing them."""
    return Key(parts)


def _mappings() -> int:
    return Path("/proc/self/maps").read_bytes().count(b"\n")


def _mapping_limit() -> int:
    return int(Path("/proc/sys/vm/max_map_count").read_text())


def _drop_oldest() -> None:
    with contextlib.suppress(KeyError):  # Another thread may have dropped the last.
        _programs.popitem(last=False)


def _free_mappings() -> None:
    """Drop the programs that were used least recently, until ours have only their share."""
    global _others
    limit, taken = _mapping_limit(), _mappings()
    _others = taken if _others is None else min(_others, taken)
    allowed = min(_others + _MAPPINGS_SHARE * (limit - _others), limit - _LEAST_FREE)
    while taken > allowed and _programs:
        _drop_oldest()
        gc.collect()
        taken = _mappings()
    if taken > allowed:
        # What is left is not ours to drop.
        _others = taken
    if limit - taken < _LEAST_FREE:
        raise NoRoom(
            f"jaxnt cannot compile a program: this process holds {taken:,} of the {limit:,} memory "
            "mappings that it may have. Call jax.clear_caches(), raise vm.max_map_count, or set "
            "JAXNT_EXECUTION=numpy."
        )


def make_room() -> None:
    """Drop our own programs until another can be compiled."""
    # Only Linux tells of its mappings, and only there is the limit so low.
    with contextlib.suppress(OSError):
        _free_mappings()


def kept(key: Hashable) -> BackgroundTask | None:
    """The result for a function and its arguments. A failure is forgotten, to be tried again."""
    try:
        _programs.move_to_end(key)
        task = _programs[key]
    except KeyError:
        return None
    if task.error is not None:
        _programs.pop(key, None)
        return None
    return task


def cached(plan: Callable[..., BackgroundTask]) -> Callable[..., BackgroundTask]:
    """Start the tasks that a function makes, and keep their programs while there is room."""

    @functools.wraps(plan)
    def find(*arguments: Hashable) -> BackgroundTask:
        key = plan, *arguments
        if (task := kept(key)) is None:
            make_room()
            task = _programs.setdefault(key, plan(*arguments))
            if len(_programs) > _MOST_PROGRAMS:
                _drop_oldest()
        task.start()
        return task

    return find
