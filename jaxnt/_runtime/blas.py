"""Holding BLAS to one thread, where its own threads would only get in the way.

The OpenBLAS that comes with NumPy's wheels has one limit for the process. MKL, and an OpenBLAS that
is built on OpenMP, have one for each thread.
"""

import contextlib
import functools
import sys
import threading
from collections.abc import Iterator
from typing import Any

from threadpoolctl import ThreadpoolController

from .._common import after_fork
from .allowance import cores, visible_cores


@functools.cache
def _libraries(per_thread: bool, has_lapack: bool) -> list[Any]:
    """They are looked for again once JAX has loaded SciPy's."""
    found: list[Any] = ThreadpoolController().select(user_api="blas").lib_controllers
    return [x for x in found if per_thread == _has_limit_per_thread(x)]


def _has_limit_per_thread(library: Any) -> bool:
    return library.internal_api == "mkl" or getattr(library, "threading_layer", "") == "openmp"


def _set_threads(library: Any, threads: int) -> None:
    """From any thread, and with no lock.

    Since threadpoolctl 3.8, OpenBLAS's public method takes a lock, on which a signal's handler that
    solves could wait for ever. It also ignores all threads but the first, the user's included.
    """
    getattr(library, "_real_set_num_threads", library.set_num_threads)(threads)


class _Limit:
    """Holds some libraries to one thread for as long as anyone asks for that.

    If one solve ends just as another begins, the second may run with the usual threads.
    """

    def __init__(self, per_thread: bool) -> None:
        self.per_thread = per_thread
        self.users: set[object] = set()
        self.usual: dict[Any, int] = {}  # the threads that each library had

    def _hold(self) -> None:
        for library in _libraries(self.per_thread, "scipy.linalg" in sys.modules):
            if (threads := library.get_num_threads() or 1) > 1:
                try:
                    _set_threads(library, 1)
                finally:
                    self.usual[library] = threads

    def _release(self) -> None:
        for library, threads in self.usual.copy().items():
            self.usual.pop(library, None)
            _set_threads(library, threads)

    def renew(self) -> None:
        """For a forked child, in which the threads that held the limit are gone."""
        self.users.clear()
        self._release()

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        # Unlike a count, a set stays right wherever an interrupt falls.
        user = object()
        try:
            self.users.add(user)
            self._hold()
            yield
        finally:
            self.users.discard(user)
            if not self.users:
                self._release()


class _ThreadLimit(_Limit, threading.local):
    pass


_of_process, _of_thread = _Limit(per_thread=False), _ThreadLimit(per_thread=True)
after_fork(_of_process.renew)


def alone_in_this_thread() -> contextlib.AbstractContextManager[None]:
    """For a thread that helps one which is `on_one_thread`."""
    return _of_thread.held()


@contextlib.contextmanager
def on_one_thread() -> Iterator[None]:
    with _of_process.held(), _of_thread.held():
        yield


def within_limit() -> contextlib.AbstractContextManager[None]:
    """BLAS takes every core that it sees, so it has its threads only if a solve may too."""
    return on_one_thread() if cores() < visible_cores() else contextlib.nullcontext()
