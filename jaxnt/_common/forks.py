"""Knowing whether this process was forked from one in which JAX had started its threads.

A fork copies no thread but the caller's. Whatever JAX then hands to its pools waits for ever, so
such a child works on NumPy alone, and returns NumPy's arrays.
"""

import contextlib
import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from . import unstable

# Linux marks a process that was forked and has not replaced its program since: PF_FORKNOEXEC.
_FORKED_FLAG = 0x40


def _threads_are_lost() -> bool:
    """For a child that is the first to import jaxnt. A running JAX has threads named for XLA."""
    if not unstable.has_started(unknown=False):
        return False
    try:
        # The flags are the seventh field after the program's name, which may hold any character.
        flags = int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6])
        threads = list(Path("/proc/self/task").iterdir())
    except (OSError, IndexError, ValueError):
        return False
    return (len(threads) == 1 or bool(flags & _FORKED_FLAG)) and not any(map(_is_xlas, threads))


def _is_xlas(thread: Path) -> bool:
    with contextlib.suppress(OSError):  # It may just have ended.
        return b"XLA" in (thread / "comm").read_bytes()
    return False


_forked, _had_started = _threads_are_lost(), False


def forked() -> bool:
    return _forked


def refuse_if_forked(what: str) -> None:
    if _forked:
        raise RuntimeError(
            f"jaxnt cannot {what} in a process that was forked after JAX had started, since JAX's "
            "threads do not survive a fork. Here it can only solve, on known data in host memory. "
            "Start workers with multiprocessing.get_context('spawn'), or give a DataLoader "
            "multiprocessing_context='spawn'."
        )


def after_fork(reset: Callable[[], None]) -> None:
    """Have each child call `reset` before anything else."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=reset)


def _look() -> None:
    global _had_started
    _had_started = _forked or unstable.has_started(unknown=True)


def _enter_child() -> None:
    global _forked
    _forked = _had_started


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_look, after_in_child=_enter_child)


class _CachedProperty:
    """As `functools.cached_property`. In Python 3.11 that has a lock, which a fork can strand."""

    def __init__(self, compute: Callable[[Any], Any]) -> None:
        self.compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        if instance is None:
            return self
        return vars(instance).setdefault(self.compute.__name__, self.compute(instance))


if TYPE_CHECKING:
    cached_property = functools.cached_property
else:
    cached_property = _CachedProperty
