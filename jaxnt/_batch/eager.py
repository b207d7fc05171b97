"""A job on NumPy, a tile at a time, with nothing traced or compiled."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .._linalg import STOCK, on_numpy, trips
from .contract import Job
from .last_seen import LastSeen
from .tiles import rows
from .workers import blas

# Python's own time is the same for any tile, so a tile is as wide as memory and stragglers allow.
_TILE_NUMBERS, _WIDEST, _WIDEST_UNEVEN = 2**19, 512, 32


def _tile(job: Job, operands: Sequence[Any]) -> int:
    numbers = job.sizes(job.constraint_count(operands))[1]
    return min(max(_TILE_NUMBERS // numbers, 1), _WIDEST_UNEVEN if job.uneven else _WIDEST)


def is_brief(job: Job, operands: Sequence[Any]) -> bool:
    """Whether NumPy does all the work in one tile, and so far sooner than a compiler could."""
    count, numbers = math.prod(job.batch(operands)), job.sizes(job.constraint_count(operands))[1]
    return count <= _tile(job, operands) and numbers <= _TILE_NUMBERS


class Eager:
    """A job's work on any operands that are shaped like these."""

    def __init__(self, job: Job, operands: Sequence[Any]) -> None:
        self.job = job.with_settings(np.array(job.setting_values(), float))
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
        job, batch, before = self.job, self.batch, trips()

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
        return trips() - before
