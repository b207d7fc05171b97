"""Keeping compiled programs, but no more of them than the process can hold.

XLA's CPU backend takes a few memory mappings for each kernel, and so about a thousand for a solve.
Linux allows a process 65,530 by default, and XLA crashes when it is refused one.
"""

import functools
import gc
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable
from concurrent.futures import Future
from pathlib import Path

import jax

_MOST_PROGRAMS = 256
# Programs may take this share of the mappings that the rest of the process leaves. The remainder is
# for the program about to be compiled, which may hold several solves and their rescues.
_MAPPINGS_SHARE = 0.6
# The caller's own programs are dropped only when this share of all mappings is taken.
_SHORTAGE = 0.75
# With fewer free mappings than this, XLA might crash on one solve.
_LEAST_FREE = 2500

_programs: OrderedDict[Hashable, Future] = OrderedDict()  # the last is the most recently used
_lock = threading.RLock()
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


def _free_mappings() -> None:
    global _others
    limit, taken = _mapping_limit(), _mappings()
    _others = taken if _others is None else min(_others, taken)
    allowed = min(_others + _MAPPINGS_SHARE * (limit - _others), limit - _LEAST_FREE)
    while taken > allowed and _programs:
        _programs.popitem(last=False)
        gc.collect()
        taken = _mappings()
    if taken > allowed:
        # Unless they have grown since JAX's caches were last cleared, that would gain nothing.
        if taken > _SHORTAGE * limit and taken - _others > _MAPPINGS_SHARE * (limit - _others):
            jax.clear_caches()
            gc.collect()
            taken = _mappings()
        _others = taken
    if limit - taken < _LEAST_FREE:
        raise NoRoom(
            f"jaxnt cannot compile a program: this process holds {taken:,} of the {limit:,} memory "
            "mappings that it may have. Raise vm.max_map_count, or set JAXNT_EXECUTION=numpy."
        )


def make_room() -> None:
    """Drop programs until another can be compiled: our own first, and at last all of JAX's."""
    with _lock:
        while len(_programs) >= _MOST_PROGRAMS:
            _programs.popitem(last=False)
        try:
            _free_mappings()
        except OSError:
            return  # Only Linux tells, and only there is the limit so low.


def kept(key: Hashable) -> Future | None:
    """The result for a function and its arguments. A failure is forgotten, to be tried again."""
    with _lock:
        future = _programs.get(key)
        if future is None:
            return None
        if future.done() and future.exception():
            del _programs[key]
            return None
        _programs.move_to_end(key)
        return future


def cached(start: Callable[..., Future]) -> Callable[..., Future]:
    """Keep a function's results, which are programs to come, for as long as there is room."""

    @functools.wraps(start)
    def find(*arguments: Hashable) -> Future:
        key = start, *arguments
        with _lock:
            if (future := kept(key)) is None:
                make_room()
                future = _programs[key] = start(*arguments)
            return future

    return find
