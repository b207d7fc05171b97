"""A job inside a jitted program on one CPU device, as a call back into the threads.

It then has all cores, and its programs serve every batch size and every jitted function.
"""

import math
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax import lax
from jaxtyping import Array

from .._common import logger, unstable
from . import plan as plans
from .cache import make_room
from .execution import Mode
from .host import Pass
from .job import Job
from .tiles import run_tiles

# Work on this few of the numbers that `Job.sizes` counts takes little longer than a call back. In a
# loop of the caller's that would tell, so there the work is compiled into the program instead.
_BRIEF_NUMBERS = 2**13

_Fill = Callable[[list[np.ndarray], list[np.ndarray]], None]


def _call(fill: _Fill, job: Job, operands: Sequence[Array], *more: Array) -> list[Array]:
    batch = job.batch(operands)
    results = [jax.ShapeDtypeStruct(batch + x.shape, x.dtype) for x in job.results_for(operands)]
    return unstable.call_host(fill, [*operands, *more], results)


def _in_line(job: Job, plan: plans.Plan, quick: Pass, operands: Sequence[Array]) -> list[Array]:
    """The quick pass as part of the program, which calls back only for a rescue."""

    def fill(inputs: list[np.ndarray], outputs: list[np.ndarray]) -> None:
        for output, result in zip(outputs, inputs[-len(outputs) :], strict=True):
            output[...] = result
        quick.rescue(inputs[: -len(outputs)], outputs)

    logger.info("compiling %s into a jitted loop, because it is brief", job.describe(operands))
    make_room()
    results = run_tiles(job, plan, operands)
    if job.rescue is None:
        return results
    needed = job.unfinished(job.name_results(results)).any()
    return lax.cond(needed, lambda: _call(fill, job, operands, *results), lambda: results)


def call_threads(job: Job, way: Mode, operands: Sequence[Array]) -> list[Array]:
    """The job's results, for a batch that is not empty. A quick pass is compiled now."""
    m, count = job.constraint_count(operands), math.prod(job.batch(operands))
    plan = plans.choose("cpu", job, m, count)
    compiled = way == "compiled" or (way == "auto" and not job.uneven)
    brief = plan.tile == 1 and count * job.sizes(m)[1] <= _BRIEF_NUMBERS
    quick = Pass(job, way, operands, count)
    if compiled and brief and unstable.lowering_a_loop():
        return _in_line(job, plan, quick, operands)
    if compiled:
        quick.hold("it is called under jit")

    def fill(inputs: list[np.ndarray], outputs: list[np.ndarray]) -> None:
        quick.fill(inputs, outputs)
        quick.rescue(inputs, outputs)

    return _call(fill, job, operands)
