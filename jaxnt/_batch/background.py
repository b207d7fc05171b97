"""Compiling on a thread of its own, which the caller can stop waiting for.

XLA cannot be interrupted, and crashes if Python is torn down beneath it. So a process that ends
first waits for what is still being compiled.
"""

import atexit
import contextlib
import signal
import sys
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, Future, wait
from typing import Any

from .._common import after_fork

_running: set[Future] = set()
_ending = threading.Event()


def start(work: Callable[[], Any]) -> Future:
    future = Future()

    def run() -> None:
        _running.add(future)
        try:
            stop_if_ending()
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)
        finally:
            _running.discard(future)

    try:
        threading.Thread(target=run, name="jaxnt-compile", daemon=True).start()
    except RuntimeError:
        # Python is shutting down, or the system has no thread to give.
        run()
    return future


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
            wait(list(_running))
    _ending.clear()
    if callable(handler):
        signal.signal(signal.SIGINT, handler)


after_fork(_running.clear)
