"""Spreading calls over threads. Nothing here takes a lock, for the reason that cache.py gives."""

import contextlib
import threading
from collections import deque
from collections.abc import Callable, Sequence
from queue import SimpleQueue

from . import blas
from .allowance import cores, most_threads

# A call moves on to XLA's own pool. A second one in waiting keeps that pool from going idle.
_THREADS_A_CORE = 2

_requests: SimpleQueue[Callable[[], None]] = SimpleQueue()
_helpers: list[threading.Thread] = []


def _serve() -> None:
    while True:
        _requests.get()()


def _ask_for_help(request: Callable[[], None], count: int) -> None:
    # While Python shuts down no thread can start, and the caller does all the work itself.
    with contextlib.suppress(RuntimeError):
        while len(_helpers) < count:
            helper = threading.Thread(target=_serve, name="jaxnt", daemon=True)
            helper.start()
            _helpers.append(helper)
    for _ in _helpers[:count]:
        _requests.put(request)


class _Shared:
    """Items that threads take in turn. A helper that comes late finds none, and is not awaited."""

    def __init__(self, work: Callable[[int], None], items: Sequence[int]) -> None:
        self.work, self.waiting = work, deque(items)
        self.busy: set[int] = set()  # the helpers' threads
        self.ended: SimpleQueue[None] = SimpleQueue()
        self.errors: list[BaseException] = []

    def take_turns(self) -> None:
        while True:
            try:
                item = self.waiting.popleft()
            except IndexError:
                return
            self.work(item)

    def help(self) -> None:
        self.busy.add(threading.get_ident())
        try:
            with blas.alone_in_this_thread():
                self.take_turns()
        except BaseException as error:
            self.waiting.clear()
            self.errors.append(error)
        finally:
            self.busy.discard(threading.get_ident())
            self.ended.put(None)

    def wait(self) -> None:
        while self.busy:
            self.ended.get()


def spread(work: Callable[[int], None], items: Sequence[int]) -> None:
    """Call `work` on each item. However this ends, no call is still running."""
    if len(items) == 1 or cores() == 1:
        with blas.within_limit():
            for item in items:
                work(item)
        return
    shared = _Shared(work, items)
    threads = int(min(_THREADS_A_CORE * cores(), most_threads(), len(items)))
    # LAPACK's own threads would fight ours, which can triple the time.
    with blas.on_one_thread():
        try:
            _ask_for_help(shared.help, threads - 1)
            shared.take_turns()
            shared.wait()
        except BaseException:
            shared.waiting.clear()
            # The helpers may be writing to a jitted program's memory, which an error frees.
            while shared.busy:
                with contextlib.suppress(BaseException):
                    shared.wait()
            raise
    if shared.errors:
        raise shared.errors[0]
