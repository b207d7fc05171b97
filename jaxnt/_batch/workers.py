"""Spreading calls over the cores."""

import contextlib
import functools
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

from threadpoolctl import ThreadpoolController

from .._common import after_fork
from .allowance import cores, most_threads, visible_cores

# A call moves on to XLA's own pool. A second one in waiting keeps that pool from going idle.
_THREADS_A_CORE = 2
# Batches that use all cores take turns.
_ALL_CORES = threading.Lock()


@functools.cache
def _blas(lapack_loaded: bool) -> ThreadpoolController:
    """The libraries are looked for again once JAX has loaded SciPy's."""
    return ThreadpoolController().select(user_api="blas")


class _Blas:
    """Holds the process's BLAS to one thread for as long as any solve asks for that."""

    def __init__(self) -> None:
        self.lock, self.users, self.limits = threading.Lock(), set(), contextlib.ExitStack()

    def renew(self) -> None:
        """For a forked child, in which the threads that held BLAS are gone."""
        self.limits.close()
        self.__init__()

    @contextlib.contextmanager
    def on_one_thread(self) -> Iterator[None]:
        # Unlike a count, a set stays right wherever an interrupt falls.
        user = object()
        try:
            with self.lock:
                first = not self.users
                self.users.add(user)
                if first:
                    self.limits.enter_context(_blas("scipy.linalg" in sys.modules).limit(limits=1))
            yield
        finally:
            with self.lock:
                self.users.discard(user)
                if not self.users:
                    self.limits.close()

    def within_allowance(self) -> contextlib.AbstractContextManager[None]:
        """BLAS takes every core that it sees, so it has its threads only if a solve may too."""
        return self.on_one_thread() if cores() < visible_cores() else contextlib.nullcontext()


blas = _Blas()
after_fork(blas.renew)


@functools.cache
def _pool(size: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(size, "jaxnt")


def _take_turns(work: Callable[[int], None], waiting: deque[int]) -> None:
    while True:
        try:
            item = waiting.popleft()
        except IndexError:
            return
        try:
            work(item)
        except BaseException:
            waiting.clear()
            raise


def spread(work: Callable[[int], None], items: Sequence[int]) -> None:
    """Call `work` on each item. However this ends, no call is still running."""
    if len(items) == 1 or cores() == 1:
        with blas.within_allowance():
            for item in items:
                work(item)
        return
    waiting, helpers, most = deque(items), [], int(min(_THREADS_A_CORE * cores(), most_threads()))
    # LAPACK's own threads would fight ours, which can triple the time.
    with _ALL_CORES, blas.on_one_thread():
        try:
            # While Python shuts down, the pool takes no more work, and this thread does it all.
            with contextlib.suppress(RuntimeError):
                for _ in range(min(len(items), most) - 1):
                    helpers.append(_pool(most).submit(_take_turns, work, waiting))
            _take_turns(work, waiting)
            for helper in helpers:
                helper.result()
        except BaseException:
            waiting.clear()
            # The helpers may be writing to a jitted program's memory, which an error frees.
            while not all(helper.done() for helper in helpers):
                with contextlib.suppress(BaseException):
                    for helper in helpers:
                        helper.exception()
            raise
