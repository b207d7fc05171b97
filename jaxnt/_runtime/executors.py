"""The two ways to run a job on data in host memory: on NumPy, or compiled and on all cores.

On NumPy, a tile is solved at a time, and nothing is traced or compiled.

A compiled program runs these small operations on one core. So the batch is cut into chunks of a
fixed size, and several threads run the same program on them. The fixed size also means that a new
batch size needs no new compilation, and that the memory beyond the results is bounded.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from .._linalg import STOCK, loop_steps, on_numpy
from . import blas
from . import plan as plans
from .allowance import cores
from .job import Job
from .programs import Programs, Shape, is_scalar, placed, running_modes
from .tiles import rows
from .workers import spread

Result = TypeVar("Result")


def _bits(x: np.ndarray) -> np.ndarray:
    """A complex number has two words, along a new axis, so any strides will do."""
    return x[..., None].view(f"u{np.real(x).itemsize}")


class LastSeen:
    """What was last made of a shared A. A loop passes the same one call after call."""

    def __init__(self) -> None:
        self._kept: tuple[np.ndarray, Any] | None = None

    def result(self, function: Callable[[np.ndarray], Result], x: np.ndarray) -> Result:
        """The function gets a copy, since the caller may later write to `x`."""
        kept = self._kept
        if kept is None or not np.array_equal(_bits(kept[0]), _bits(x)):
            copy = x.copy()
            kept = self._kept = copy, function(copy)
        return kept[1]


# Python's own time is the same for any tile, so a tile is as wide as memory and stragglers allow.
_TILE_NUMBERS, _WIDEST, _WIDEST_FALLBACK = 2**19, 512, 32


def _tile(job: Job, operands: Sequence[Any]) -> int:
    numbers = job.sizes(job.constraint_count(operands))[1]
    return min(max(_TILE_NUMBERS // numbers, 1), _WIDEST_FALLBACK if job.is_fallback else _WIDEST)


def is_brief(job: Job, operands: Sequence[Any]) -> bool:
    """Whether NumPy does all the work in one tile, and so far sooner than a compiler could."""
    count = math.prod(job.batch(operands))
    numbers = job.sizes(job.constraint_count(operands))[1]
    return count <= _tile(job, operands) and numbers <= _TILE_NUMBERS


class OnNumPy:
    """A job's work on any operands that are shaped like these."""

    def __init__(self, job: Job, operands: Sequence[Any]) -> None:
        self.job = job.with_scalars(np.array(job.scalar_values(), float))
        self.batch, self.owns = job.batch(operands), job.batches(operands)
        self.tile = _tile(job, operands)
        self.last_A = LastSeen()

    def _prepared(self, A: np.ndarray) -> Any:
        def prepare(A: Any) -> Any:
            return self.job.prepare(STOCK, A, self.job.eps)

        return prepare(A) if math.prod(self.owns[0]) > 1 else self.last_A.result(prepare, A)

    def fill(
        self, operands: Sequence[np.ndarray], outputs: Sequence[np.ndarray], problems: np.ndarray
    ) -> int:
        """Write the results of the tile with these flat numbers. Returns the steps that it took."""
        job, batch, before = self.job, self.batch, loop_steps()

        def part(x: np.ndarray, own: tuple[int, ...], problems: np.ndarray) -> np.ndarray:
            chosen = x.reshape(math.prod(own), *x.shape[len(own) :])[rows(problems, batch, own)]
            return np.ascontiguousarray(np.moveaxis(chosen, 0, -1))

        (all_A, own), *others = zip(operands, self.owns, strict=True)
        A = part(all_A, own, problems if math.prod(own) > 1 else problems[:1])
        tile = job.name_operands([A, *(part(x, own, problems) for x, own in others)])
        # On small matrices, BLAS's threads cost more than they save.
        with on_numpy(), blas.on_one_thread():
            results = jax.tree.leaves(job.run(self._prepared(A), tile))
            for output, result in zip(outputs, results, strict=True):
                place = output.reshape(math.prod(batch), *output.shape[len(batch) :])
                place[problems] = np.moveaxis(result, -1, 0)
        return loop_steps() - before


# A chunk holds about this many of the numbers that `Job.sizes` counts: milliseconds of work,
# which hides the cost of a call and still lets the threads finish together.
_CHUNK_NUMBERS = 2**18
# Problems that go one at a time are few or slow, and a chunk is copied whole however few it holds.
_MOST_UNTILED = 8
# Fewer numbers than this are done before another thread would have started on them.
_LEAST_SHARE = 2**11
# Where costs differ widely, a core's work comes in this many shares, so that all end together.
_FALLBACK_SHARES = 4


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
        # Only A is kept shared, so that one program serves every other mode of broadcasting.
        (A_count, *_), *others = self.flat_shapes
        self.lengths = [1 if A_count == 1 else self.size] + [self.size] * len(others)
        shapes = (
            jax.ShapeDtypeStruct((length, *shape[1:]), x.dtype)
            for length, shape, x in zip(self.lengths, self.flat_shapes, operands, strict=True)
        )
        self.shape = Shape(job.without_scalars(), plan, tuple(shapes))
        scalar = [is_scalar(x.shape, x.dtype) for x in job.results_for(operands)]
        self.order = sorted(range(len(scalar)), key=lambda i: not scalar[i])
        self.scalars, self.eps = job.scalar_values(), np.array(job.eps)
        # Every core gets a share of a batch that one chunk could hold.
        even = max(-(-count // cores()), _LEAST_SHARE // job.sizes(m)[1])
        share = -(-count // (cores() * _FALLBACK_SHARES)) if job.is_fallback else even
        self.stride = min(self.size, -(-share // plan.tile) * plan.tile)
        self.last_A = LastSeen()

    def _shared(self, programs: Programs, A: np.ndarray) -> tuple[Any, list[jax.Array]]:
        """A shared A is put on the device once, where each chunk would get a copy."""
        if (preparation := programs.preparation) is None:
            return A, []

        def prepare(A: np.ndarray) -> tuple[jax.Array, list[jax.Array]]:
            with running_modes(), blas.within_limit():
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
        batch = self.batch
        size = self.size
        count = self.count if chosen is None else len(chosen)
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
                results = programs.chunk(np.array([used, *self.scalars], float), shared, *chunk)
                numbers, *others = map(np.asarray, results)
            where = slice(start, start + used) if chosen is None else problems[:used]
            for place, result in zip(places, [*numbers, *others], strict=True):
                place[where] = result[:used]

        spread(work, range(0, count, self.stride))
