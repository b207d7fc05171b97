"""Timing jaxnt and its peers side by side, and checking what they return."""

import contextlib
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from threadpoolctl import threadpool_limits

import jaxnt
from jaxnt._runtime.allowance import cores
from jaxnt._runtime.modes import Choice, execution_mode

from ..generators.families import Batch, dimacs_error
from .peers import PEERS, Result, Run


def warm_way() -> Choice:
    """For warm calls outside `jit`, where "auto" might still be on NumPy. A choice stands."""
    return "numpy" if execution_mode() == "numpy" else "compiled"


class Timing:
    """A function that solves `count` problems. Its first call, which compiles, is timed apart."""

    def __init__(self, name: str, run: Callable[[], Any], count: int, jitted: bool = False) -> None:
        self.way: Choice | None = None if jitted else warm_way()
        self.name, self.run, self.count, self.best = name, run, count, np.inf
        self.first_call, self.result = self._call()

    def _call(self) -> tuple[float, Any]:
        with jaxnt.execution(self.way) if self.way else contextlib.nullcontext():
            return timed(self.run)

    def repeat(self) -> None:
        self.best = min(self.best, self._call()[0])

    @property
    def microseconds(self) -> float:
        """For one problem."""
        return 1e6 * self.best / self.count

    @property
    def compile_seconds(self) -> float:
        return max(self.first_call - self.best, 0)


class Entry(Timing):
    """One solver on one task. `credit` counts cores that it is given the benefit of, unused."""

    def __init__(
        self, name: str, run: Run, data: Batch, credit: int = 1, jitted: bool = False
    ) -> None:
        self.data = data
        super().__init__(name, run, credit * len(data[0]), jitted)

    def _call(self) -> tuple[float, Result]:
        with threadpool_limits(1 if self.name in PEERS else None, "blas"):
            seconds, result = super()._call()
        return result.seconds or seconds, result

    @property
    def error(self) -> float:
        return float(dimacs_error(*self.data, *self.result.point).max())


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def race(entries: Sequence[Timing], rounds: int) -> None:
    """Take turns, so that a slow spell of the machine falls on all alike."""
    for _ in range(rounds):
        for entry in entries:
            entry.repeat()


def ours(
    name: str, data: Batch, cotangent: np.ndarray | None = None, jit: bool = False, **options: Any
) -> Entry:
    C, A, b = data

    def solve(C: Any, b: Any, cotangent: Any) -> tuple[Any, Any]:
        def point(C: Any, b: Any) -> tuple[Any, Any]:
            found = jaxnt.solve(C, A, b, **options)
            return found.X, (found.X, found.y, found.S)

        if cotangent is None:
            return point(C, b)[1], None
        _, pullback, found = jax.vjp(point, C, b, has_aux=True)
        return found, pullback(cotangent)

    function, arguments = jax.jit(solve) if jit else solve, jax.device_put((C, b, cotangent))
    return Entry(name, lambda: Result(*function(*arguments)), data, jitted=jit)


def peer(name: str, data: Batch, cotangent: np.ndarray | None, seconds: float) -> Entry:
    """The peer in its faster form, on as much of the batch as it solves in about `seconds`."""
    solver, (C, A, b) = PEERS[name], data

    def entry(form: str, count: int) -> Entry:
        part = C[:count], A, b[:count]
        run = solver.prepare(*part, form, None if cotangent is None else cotangent[:count])
        return Entry(name, run, part, 1 if solver.threaded else cores())

    probe = cores() if solver.threaded else 1
    costs = {}
    for form in solver.forms:
        trial = entry(form, probe)
        if trial.first_call < seconds:
            race([trial], 2)
        costs[form] = min(trial.first_call, trial.best) / probe
    form = min(costs, key=costs.__getitem__)
    return entry(form, probe * max(int(seconds / costs[form] / probe), 1))
