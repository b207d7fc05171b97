"""A long batch, solved in slices so that it can show progress."""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from tqdm import tqdm

Arrays = dict[str, np.ndarray]

# No slice is shorter, so all of them take the solver's program for batches.
_FIRST_SLICE = 256
# Slices double until they take this long, which hides the cost of starting one.
_SLICE_SECONDS = 0.5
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
    if count < 2 * _FIRST_SLICE:
        return solve(*data)
    results: Arrays = {}
    start, size = 0, _FIRST_SLICE
    with tqdm(desc=label, total=count, unit="problem", delay=_BAR_DELAY_SECONDS) as bar:
        while start < count:
            stop = start + size if start + size + _FIRST_SLICE <= count else count
            index, began = np.unravel_index(np.arange(start, stop), batch), time.perf_counter()
            part = [_take(x, rank, batch, index) for x, rank in zip(data, _RANKS, strict=True)]
            for name, array in solve(*part).items():
                if name not in results:
                    results[name] = np.empty(batch + array.shape[1:], array.dtype)
                results[name][index] = array
            bar.update(stop - start)
            start = stop
            if time.perf_counter() - began < _SLICE_SECONDS:
                size *= 2
    return results
