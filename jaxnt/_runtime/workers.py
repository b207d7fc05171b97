"""How many threads a solve may use, and spreading calls over them.

Nothing here takes a lock, for the reason that cache.py gives.
"""

import contextlib
import functools
import math
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path, PurePosixPath
from queue import SimpleQueue
from typing import Any

from threadpoolctl import ThreadpoolController

from .._common import after_fork


def visible_cores() -> int:
    """Those that the process may be run on, by which libraries size their pools."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _cpu_groups(process: Path) -> Iterator[Path]:
    """The folders of the control groups that can limit this process's CPU time."""
    groups = {}
    for line in (process / "cgroup").read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or "cpu" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in (process / "mountinfo").read_text().splitlines():
        mount, _, system = line.partition(" - ")
        root, place = mount.split()[3:5]
        kind, *_, options = system.split()
        if kind in groups and (kind == "cgroup2" or "cpu" in options.split(",")):
            # A container may be told its group's name on the host, and see only that group.
            inside = groups[kind].is_relative_to(root) and ".." not in groups[kind].parts
            own = groups[kind].relative_to(root) if inside else PurePosixPath()
            yield from (Path(place, group) for group in (own, *own.parents))


def _share(group: Path) -> float:
    """A group's quota in cores, by version 2 of the interface or by version 1."""
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        try:
            time, period = map(int, " ".join((group / x).read_text() for x in names).split())
        except (OSError, ValueError):
            continue
        if time > 0 and period > 0:
            return time / period
    return math.inf


@functools.cache
def quota(process: Path = Path("/proc/self")) -> float:
    """The cores' worth of time that a container allows, or infinity."""
    try:
        return min(map(_share, _cpu_groups(process)), default=math.inf)
    except (OSError, ValueError):
        return math.inf


def most_threads() -> float:
    """What JAXNT_THREADS says, or infinity."""
    text = os.environ.get("JAXNT_THREADS", "").strip()
    if text and not (text.isascii() and text.isdigit() and int(text) > 0):
        raise ValueError(f"JAXNT_THREADS must be a positive integer, got {text!r}")
    return int(text) if text else math.inf


def cores() -> int:
    """How many a solve may use."""
    return math.ceil(min(visible_cores(), quota(), most_threads()))


# A call moves on to XLA's own pool. A second one in waiting keeps that pool from going idle.
_THREADS_A_CORE = 2

_requests: SimpleQueue[Callable[[], None]] = SimpleQueue()
_helpers: list[threading.Thread] = []


@functools.cache
def _blas(lapack_loaded: bool) -> list[Any]:
    """The libraries are looked for again once JAX has loaded SciPy's."""
    return ThreadpoolController().select(user_api="blas").lib_controllers


def _set_threads(library: Any, threads: int) -> None:
    """From any thread, and with no lock.

    Since threadpoolctl 3.8, the public method gives OpenBLAS to the first thread that calls it, and
    ignores all others while that one lives: later solves, and the user's own limits.
    """
    getattr(library, "_real_set_num_threads", library.set_num_threads)(threads)


class _Blas:
    """Holds the process's BLAS to one thread for as long as any solve asks for that.

    If one solve ends just as another begins, the second may run with BLAS's usual threads.
    """

    def __init__(self) -> None:
        self.users: set[object] = set()
        self.usual: dict[Any, int] = {}  # the threads that each library had

    def _hold(self) -> None:
        for library in _blas("scipy.linalg" in sys.modules):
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
        """For a forked child, in which the threads that held BLAS are gone."""
        self.users.clear()
        self._release()

    @contextlib.contextmanager
    def on_one_thread(self) -> Iterator[None]:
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

    def within_limit(self) -> contextlib.AbstractContextManager[None]:
        """BLAS takes every core that it sees, so it has its threads only if a solve may too."""
        return self.on_one_thread() if cores() < visible_cores() else contextlib.nullcontext()


blas = _Blas()
after_fork(blas.renew)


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
