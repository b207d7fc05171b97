"""Keeping compiled programs, but no more of them than the process can hold.

XLA's CPU backend takes a few memory mappings for each kernel, and so about a thousand for a solve.
Linux allows a process 65,530 by default, and XLA crashes when it is refused one.
"""

import functools
import gc
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

import jax

_MOST_PROGRAMS = 256
# The rest is for the program about to be compiled, which may hold several solves and their rescues.
_MAPPINGS_SHARE = 0.6

_programs: OrderedDict[Hashable, Any] = OrderedDict()  # the last is the most recently used
_lock = threading.RLock()


def _mappings() -> int:
    return Path("/proc/self/maps").read_bytes().count(b"\n")


def _mapping_limit() -> int:
    return int(Path("/proc/sys/vm/max_map_count").read_text())


def _crowded() -> bool:
    try:
        return _mappings() > _MAPPINGS_SHARE * _mapping_limit()
    except OSError:
        return False


def make_room() -> None:
    """Drop programs until another can be compiled: our own first, and at last all of JAX's."""
    with _lock:
        while len(_programs) >= _MOST_PROGRAMS or (_programs and _crowded()):
            _programs.popitem(last=False)
            gc.collect()
    if _crowded():
        jax.clear_caches()
        gc.collect()


def is_cached(compile_: Callable[..., Any], *arguments: Hashable) -> bool:
    return (compile_, *arguments) in _programs


def cached(compile_: Callable[..., Any]) -> Callable[..., Any]:
    """Keep a function's results, which are compiled programs, for as long as there is room."""

    @functools.wraps(compile_)
    def find(*arguments: Hashable) -> Any:
        key = compile_, *arguments
        with _lock:
            if key in _programs:
                _programs.move_to_end(key)
                return _programs[key]
        make_room()
        program = compile_(*arguments)
        with _lock:
            return _programs.setdefault(key, program)

    return find
