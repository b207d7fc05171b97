"""Threads: which of a step's elements each of them computes."""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .instructions import WARP
from .values import Reduced, Shape, Stored, Value, numbering

# Shared memory holds a few copies of a problem's numbers. With this many for each thread, it fills
# a multiprocessor about when the threads' registers do.
_NUMBERS_A_THREAD = 48
# More threads than this could not each have all 255 registers.
MOST_THREADS = 256
# A thread holds at most this many sums at once. In float64, with their factors, they take a third
# of its registers.
_MOST_SUMS = 25
# Adding up across threads takes about as long for each halving as this many more terms do.
_TERMS_A_HALVING = 2
# An arithmetic instruction's cost beside a load's: four schedulers share one path to memory.
_ARITHMETIC = 0.25


def threads_for(numbers: int) -> int:
    """The size of a block that works on this many numbers at once."""
    threads = 1 << (-(-numbers // _NUMBERS_A_THREAD) - 1).bit_length()
    return min(max(threads, WARP), MOST_THREADS)


class Arrangement(NamedTuple):
    """A thread works on all its slots at once, so that they share what it loads."""

    # [rounds, slots, threads]. A thread with nothing to do repeats another's work.
    elements: np.ndarray
    lanes: int = 1  # so many neighbours share an element, and each takes some of a sum's terms


def arrange(value: Value, threads: int) -> Arrangement:
    if 2 * value.size <= threads:
        sharing = 1 << (threads // value.size).bit_length() - 1
        choices = (2**k for k in range(min(sharing, WARP).bit_length()))
        lanes = min(choices, key=lambda n: -(-value.terms // n) + _TERMS_A_HALVING * math.log2(n))
        index = np.minimum(np.arange(threads) // sharing, value.size - 1)
        return Arrangement(index[None, None], lanes)
    shape = tuple(length for length in value.shape if length > 1)
    tile = (1,) * len(shape)
    if value.size > threads:
        loads = list(_loads(value, np.arange(value.size), 1))
        if any(len(np.unique(np.frombuffer(x.places, int))) < value.size for x in loads):
            tile = _best_tile(shape, threads, tuple(loads))
    return Arrangement(_tiled(shape, tile, threads))


class _Load(NamedTuple):
    buffer: int  # its size, which tells buffers apart well enough
    places: bytes  # one for each element of the step; in a sum, that of its first term
    terms: int


def _loads(value: Value, index: np.ndarray, terms: int) -> Iterator[_Load]:
    if isinstance(value, Stored) and value.buffer.size > 1:
        yield _Load(value.buffer.size, value.places[index].tobytes(), terms)
    for part, needed in value.needs(index):
        yield from _loads(part, needed, value.terms if isinstance(value, Reduced) else terms)


def _tiled(shape: Shape, tile: Shape, threads: int) -> np.ndarray:
    """Each thread has a tile of elements, spaced out so that neighbours read side by side."""
    counts = [-(-length // side) for length, side in zip(shape, tile, strict=True)]
    ranges = map(
        lambda n, side, count: np.minimum(np.arange(side * count), n - 1), shape, tile, counts
    )
    index = numbering(shape)[np.ix_(*ranges)]
    index = index.reshape([length for pair in zip(tile, counts, strict=True) for length in pair])
    index = index.transpose([*range(0, index.ndim, 2), *range(1, index.ndim, 2)])
    index = index.reshape(math.prod(tile), -1)
    tiles = index.shape[1]
    index = index[:, np.minimum(np.arange(-(-tiles // threads) * threads), tiles - 1)]
    return index.reshape(len(index), -1, threads).swapaxes(0, 1)


@functools.lru_cache(256)
def _best_tile(shape: Shape, threads: int, loads: tuple[_Load, ...]) -> Shape:
    """The one whose loads and arithmetic cost least. Slots that load the same places share that."""
    longest = max(load.terms for load in loads)

    def cost(tile: Shape) -> float:
        index = _tiled(shape, tile, threads)
        rounds, slots, _ = index.shape
        different = {
            (load.buffer, row.tobytes()): load.terms
            for load in loads
            for row in np.frombuffer(load.places, int)[index[0]]
        }
        return rounds * (sum(different.values()) + slots * (1 + _ARITHMETIC * longest))

    most = min(_MOST_SUMS, 2 * -(-math.prod(shape) // threads))
    sides = ({-(-n // parts) for parts in range(1, n + 1)} & {*range(most + 1)} for n in shape)
    tiles = itertools.product(*map(sorted, sides))
    return min((tile for tile in tiles if math.prod(tile) <= most), key=cost)
