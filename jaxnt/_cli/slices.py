"""A long batch, solved in slices so that it can show progress."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from tqdm import tqdm

from .._runtime import foreseeing

Arrays = dict[str, np.ndarray]

# No slice is shorter, so all of them take the solver's program for batches.
_LEAST_SLICE = 256
# Enough for a bar to move. Their sizes follow no clock, since they can change the last bits.
_MOST_SLICES = 32
# A batch that ends sooner needs no bar.
_BAR_DELAY_SECONDS = 1.0
# The axes of C, A and b that belong to one problem.
_RANKS = (2, 3, 1)


def batch_shape(*data: np.ndarray) -> tuple[int, ...]:
    return np.broadcast_shapes(*(x.shape[:-rank] for x, rank in zip(data, _RANKS, strict=True)))


def _take(x: np.ndarray, rank: int, batch: tuple[int, ...], index: Any) -> np.ndarray:
    own = x.shape[-rank:]
    if math.prod(x.shape[:-rank]) == 1:
        return x.reshape(own)
    return np.broadcast_to(x, batch + own)[index]


def solve_in_slices(solve: Callable[..., Arrays], data: list[np.ndarray], label: str) -> Arrays:
    """The same as `solve(C, A, b)`, whose results have the batch axes first."""
    batch = batch_shape(*data)
    count = math.prod(batch)
    slices = min(count // _LEAST_SLICE, _MOST_SLICES)
    if slices < 2:
        return solve(*data)
    results: Arrays = {}
    with tqdm(desc=label, total=count, unit="problem", delay=_BAR_DELAY_SECONDS) as bar:
        for start, stop in itertools.pairwise(count * i // slices for i in range(slices + 1)):
            index = np.unravel_index(np.arange(start, stop), batch)
            part = [_take(x, rank, batch, index) for x, rank in zip(data, _RANKS, strict=True)]
            with foreseeing(count - stop):
                found = solve(*part)
            for name, array in found.items():
                if name not in results:
                    results[name] = np.empty(batch + array.shape[1:], array.dtype)
                results[name][index] = array
            bar.update(stop - start)
    return results
