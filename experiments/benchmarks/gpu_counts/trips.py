"""How often each loop goes round and each branch is taken, from running the GPU's plan on the CPU.

A loop or a branch is named for the calls that led to it, so it has one name on both platforms.
"""

import contextlib
import functools
import hashlib
import inspect
import math
import traceback
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax import lax

import jaxnt
from jaxnt._runtime import plan, primitive, programs, tiles
from jaxnt._runtime.job import Job

SITE = r"site_[0-9a-f]+"
_PACKAGE = Path(jaxnt.__file__).parent
_BATCH = _PACKAGE / "_runtime"

# For a site: how often it was reached, under None, and how often its body or its branch k was run.
Trips = Counter[tuple[str, int | None]]


def _site() -> str:
    calls = []
    for frame, line in traceback.walk_stack(inspect.currentframe()):
        path = Path(frame.f_code.co_filename)
        if path.is_relative_to(_PACKAGE) and path.parent != _BATCH:
            calls.append((path.name, line))
        if frame.f_code.co_name in ("run_tiles", "redo_tiles"):
            calls.append((frame.f_code.co_name, type(frame.f_locals["job"]).__name__))
            break
    return "site_" + hashlib.sha256(repr(calls).encode()).hexdigest()[:12]


@contextlib.contextmanager
def marking(trips: Trips | None = None) -> Iterator[None]:
    """Name the loops and branches that are traced. Given `trips`, they also count themselves."""
    while_loop, cond = lax.while_loop, lax.cond

    def counting(site: str, part: int | None, function: Callable[..., Any]) -> Callable[..., Any]:
        def counted(*arguments: Any) -> Any:
            if (counts := trips) is not None:
                jax.debug.callback(lambda: counts.update([(site, part)]))
            return function(*arguments)

        return counted

    def marked_loop(going: Any, step: Any, start: Any) -> Any:
        with jax.named_scope(site := _site()):
            return counting(site, None, while_loop)(going, counting(site, 0, step), start)

    def marked_cond(test: Any, then: Any, otherwise: Any, *operands: Any) -> Any:
        with jax.named_scope(site := _site()):
            branches = counting(site, 1, then), counting(site, 0, otherwise)
            return counting(site, None, cond)(test, *branches, *operands)

    with mock.patch.multiple(lax, while_loop=marked_loop, cond=marked_cond):
        yield


@contextlib.contextmanager
def counting_on_cpu(trips: Trips, redone: Counter[str]) -> Iterator[None]:
    """Have jobs outside `jit` run as they would inside it on a GPU, and count as they go."""
    jit = functools.partial(jax.jit, compiler_options=programs.COMPILER_OPTIONS)

    def run(job: Job, _way: str, operands: Any) -> list[Any]:
        def gpu_plan(job: Job) -> plan.Plan:
            m, count = job.constraint_count(operands), math.prod(job.batch(operands))
            return plan.choose("gpu", job, m, count)

        with marking(trips):
            results = jit(functools.partial(tiles.run_tiles, job, gpu_plan(job)))(operands)
            left = np.asarray(results[-1]) != 0
            redone[job.noun] += int(left.sum())
            # A fallback that is never counted is one that never ran.
            if job.fallback is not None and left.any():
                redo = functools.partial(tiles.redo_tiles, job.fallback, gpu_plan(job.fallback))
                results = jit(redo)(operands, results, left)
        jax.effects_barrier()
        return results

    with mock.patch.object(primitive, "run_on_host", run):
        yield
