"""A job's compiled program on data in host memory, on all cores.

One CPU device runs these small operations on one core. So the batch is cut into chunks of a fixed
size, and threads run one compiled program on them, on all cores. The fixed size also means that
a new batch size needs no new compilation, and that memory beyond the results is bounded.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from . import plan as plans
from .allowance import cores
from .contract import Job
from .last_seen import LastSeen
from .programs import Programs, Shape, is_scalar, placed, running_modes
from .tiles import rows
from .workers import blas, spread

# A chunk holds about this many of the numbers that `Job.sizes` counts: milliseconds of work,
# which hides the cost of a call and still lets the threads finish together.
_CHUNK_NUMBERS = 2**18
# Problems that go one at a time are few or slow, and a chunk is copied whole however few it holds.
_MOST_UNTILED = 8
# Fewer numbers than this are done before another thread would have started on them.
_LEAST_SHARE = 2**11
# Where costs differ widely, a core's work comes in this many shares, so that all end together.
_UNEVEN_SHARES = 4


def _chunk_size(job: Job, plan: plans.Plan, operands: Sequence[Any]) -> int:
    """Whole tiles, and at least two problems, or each chunk's own A would look shared."""
    # With a history, a problem's results can be far larger than what it works on.
    results = sum(math.prod(result.shape) for result in job.results_for(operands))
    numbers = max(job.sizes(job.constraint_count(operands))[1], results)
    size = max(_CHUNK_NUMBERS // numbers // plan.tile * plan.tile, plan.tile, 2)
    return min(size, _MOST_UNTILED) if plan.tile == 1 else size


class Threads:
    """A job's work on `count` problems of a batch, for any operands that are shaped like these.

    All that does not depend on their values is done here, since a jitted loop calls it often.
    """

    def __init__(self, job: Job, operands: Sequence[Any], count: int) -> None:
        self.count = count
        self.batch, self.owns = job.batch(operands), job.batches(operands)
        m = job.constraint_count(operands)
        plan = plans.choose("cpu", job, m, count)
        self.size = _chunk_size(job, plan, operands)
        self.flat_shapes = [
            (math.prod(own), *x.shape[len(own) :])
            for x, own in zip(operands, self.owns, strict=True)
        ]
        # Only A is kept shared, so that one program serves every other way of broadcasting.
        (A_count, *_), *others = self.flat_shapes
        self.lengths = [1 if A_count == 1 else self.size] + [self.size] * len(others)
        shapes = (
            jax.ShapeDtypeStruct((length, *shape[1:]), x.dtype)
            for length, shape, x in zip(self.lengths, self.flat_shapes, operands, strict=True)
        )
        self.shape = Shape(job.without_settings(), plan, tuple(shapes))
        scalar = [is_scalar(x.shape, x.dtype) for x in job.results_for(operands)]
        self.order = sorted(range(len(scalar)), key=lambda i: not scalar[i])
        self.settings, self.eps = job.setting_values(), np.array(job.eps)
        # Every core gets a share of a batch that one chunk could hold.
        even = max(-(-count // cores()), _LEAST_SHARE // job.sizes(m)[1])
        share = -(-count // (cores() * _UNEVEN_SHARES)) if job.uneven else even
        self.stride = min(self.size, -(-share // plan.tile) * plan.tile)
        self.last_A = LastSeen()

    def _shared(self, programs: Programs, A: np.ndarray) -> tuple[Any, list[jax.Array]]:
        """A shared A is put on the device once, where each chunk would get a copy."""
        if (preparation := programs.preparation) is None:
            return A, []

        def prepare(A: np.ndarray) -> tuple[jax.Array, list[jax.Array]]:
            with running_modes(), blas.within_allowance():
                return placed(A), preparation(A, self.eps)

        return self.last_A.result(prepare, A)

    def fill(
        self,
        programs: Programs,
        operands: Sequence[np.ndarray],
        outputs: Sequence[np.ndarray],
        chosen: np.ndarray | None = None,
    ) -> None:
        """Write the results of all problems, or of those whose flat numbers are `chosen`."""
        batch, size, count = self.batch, self.size, self.count if chosen is None else len(chosen)
        flat = list(map(np.ndarray.reshape, operands, self.flat_shapes))
        places = [outputs[i] for i in self.order]
        if len(batch) != 1:
            places = [x.reshape(math.prod(batch), *x.shape[len(batch) :]) for x in places]
        flat[0], shared = self._shared(programs, flat[0])

        def work(start: int) -> None:
            used = min(self.stride, count - start)
            problems = np.minimum(np.arange(start, start + size), start + used - 1)
            problems = problems if chosen is None else chosen[problems]

            def part(x: np.ndarray, own: tuple[int, ...], length: int) -> np.ndarray:
                if length == 1:
                    return x
                whole = chosen is None and own == batch and used == size
                return x[start : start + size] if whole else x[rows(problems, batch, own)]

            chunk = map(part, flat, self.owns, self.lengths)
            with running_modes():
                results = programs.chunk(np.array([used, *self.settings], float), shared, *chunk)
                scalars, *others = map(np.asarray, results)
            where = slice(start, start + used) if chosen is None else problems[:used]
            for place, result in zip(places, [*scalars, *others], strict=True):
                place[where] = result[:used]

        spread(work, range(0, count, self.stride))
