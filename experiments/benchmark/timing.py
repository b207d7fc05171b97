"""Timing one solver on a contest."""

import contextlib
import time
from collections.abc import Callable
from typing import Any

import jax
from threadpoolctl import threadpool_limits

from jaxnt._runtime import cores

from .contest import Peer, Prepare, Result, Run


class Timing:
    """A solver on `count` problems. It is prepared and called once, which `first_call` times."""

    def __init__(
        self,
        prepare: Callable[[], Run],
        count: int,
        setting: Callable[[], contextlib.AbstractContextManager[Any]],
        credit: int = 1,
    ) -> None:
        self.count, self.setting, self.credit = count, setting, credit
        self.best = self.latest = float("inf")
        with setting():
            start = time.perf_counter()
            self.run = prepare()
            self.result = self._call()
            self.first_call = time.perf_counter() - start

    def _call(self) -> Result:
        start = time.perf_counter()
        result = jax.block_until_ready(self.run())
        self.latest = time.perf_counter() - start
        self.best = min(self.best, result.seconds or self.latest)
        return result

    def take_turn(self, seconds: float) -> None:
        """One call, and as many more as fit into `seconds`."""
        with self.setting():
            end = time.perf_counter() + seconds
            self._call()
            while time.perf_counter() + self.latest < end:
                self._call()

    @property
    def microseconds(self) -> float:
        """For one problem."""
        return 1e6 * self.best / self.count / self.credit


def _of_peer(peer: Peer, form: Prepare, count: int) -> Timing:
    # A peer's own threads, if it has any, are not BLAS's.
    return Timing(lambda: form(count), count, lambda: threadpool_limits(1, "blas"), peer.credit)


def on_sample(peer: Peer, batch: int, seconds: float) -> Timing:
    """The peer in its fastest form, on as much of the batch as it solves in about `seconds`."""
    few = min(cores() if peer.threaded else 1, batch)
    trials = {form: _of_peer(peer, form, few) for form in peer.forms}
    for trial in trials.values():
        # A first call can be mostly set-up.
        if trial.best < seconds:
            trial.take_turn(seconds / 10)
    form = min(trials, key=lambda form: trials[form].best)
    count = min(few * int(seconds / trials[form].latest), batch)
    return _of_peer(peer, form, count) if count > few else trials[form]


def on_whole(peer: Peer, batch: int) -> Timing:
    """The peer in the form that first has answers for the whole batch."""
    return min((_of_peer(peer, form, batch) for form in peer.forms), key=lambda x: x.first_call)
