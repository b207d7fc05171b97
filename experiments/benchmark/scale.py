"""One very large batch: its cost a problem, and its peak memory."""

import multiprocessing
import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import jax
import numpy as np

import jaxnt

from ..generators.families import family
from .timing import timed, warm_way

# The batch repeats this many problems, since making them all would set the peak itself.
_DISTINCT = 10_000


class Cost(NamedTuple):
    microseconds: float
    data_bytes: int  # inputs plus outputs
    peak_bytes: int  # of the whole process
    worst_error: float


def _measure(name: str, count: int, seed: int) -> Cost:
    jax.config.update("jax_enable_x64", True)
    C, A, b = family(name)(np.random.default_rng(seed), min(count, _DISTINCT))
    with jaxnt.execution(warm_way()):
        jaxnt.solve(C, A, b)
        C, b = (x[np.arange(count) % len(x)] for x in (C, b))
        seconds, solution = timed(lambda: jaxnt.solve(C, A, b))
    size = sum(x.nbytes for x in jax.tree.leaves((C, A, b, solution)))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= 1 if sys.platform == "darwin" else 1024
    return Cost(1e6 * seconds / count, size, peak, float(solution.error.max()))


def measure(name: str, count: int, seed: int) -> Cost:
    """In a process of its own, because a process's peak memory never falls.

    A spawned process would inherit this one's peak.
    """
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(_measure, name, count, seed).result()
