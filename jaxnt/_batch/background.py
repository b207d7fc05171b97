"""Compiling on a thread of its own, which the caller can stop waiting for.

XLA cannot be interrupted, and crashes if Python is torn down beneath it. So a process that ends
first waits for what is still being compiled.

Nothing in this package takes a lock. A signal's handler runs between any two instructions of the
main thread, and may itself solve, or raise and leave a lock held. Threads therefore share only
what one operation on a builtin changes at once, and wait on a `SimpleQueue`, which is reentrant.
"""

import atexit
import contextlib
import signal
import sys
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError
from queue import SimpleQueue
from typing import Any

from .._common import after_fork

_running: set["Task"] = set()
_ending = threading.Event()


class Task:
    """Work that is done once, however many threads start it or wait for it."""

    def __init__(self, work: Callable[[], Any]) -> None:
        self._unclaimed = [work]
        self._waiters: list[SimpleQueue] = []
        self._value: Any = None
        self.error: BaseException | None = None
        self.done = False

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
