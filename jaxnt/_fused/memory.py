"""Memory: which steps are needed, and where each buffer lies.

A scalar lies in a register of each thread. Arrays lie in the block's shared memory, where two may
overlap unless both are live at once. If they do not all fit, the least used go to global memory.
"""

import collections
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from .steps import Assign, Branch, Loop, Step
from .values import Buffer

# Every NVIDIA card since the A100 gives a block at least this much, and an H100 holds two blocks.
MOST_SHARED_BYTES = 99 * 2**10
# A loop is taken to have this many trips: a few of refinement, or about ten of the method.
_USUAL_TRIPS = 4
# That of the widest element, a complex128.
_ALIGNMENT = 16
REGISTER, SHARED, SCRATCH = "register", "shared", "scratch"


class Place(NamedTuple):
    space: str  # one of the three above, or the name of another parameter of the kernel
    start: int = 0  # in bytes


def _aligned(size: int) -> int:
    return -(-size // _ALIGNMENT) * _ALIGNMENT


def end_to_end(buffers: Sequence[Buffer], space: str) -> tuple[dict[Buffer, Place], int]:
    """Places that do not overlap, and the bytes that they take."""
    *starts, end = itertools.accumulate((_aligned(x.bytes) for x in buffers), initial=0)
    return {x: Place(space, start) for x, start in zip(buffers, starts, strict=True)}, end


class Liveness:
    """What a backward walk through some steps finds, given the buffers that must be left."""

    def __init__(self, steps: list[Step], results: Iterable[Buffer]) -> None:
        self.needed: dict[Assign, int] = {}  # with the number of loops around each
        self.conflicts: dict[Buffer, set[Buffer]] = collections.defaultdict(set)
        self.inputs = self._before(steps, set(results), 0)

    def _before(self, steps: list[Step], live: set[Buffer], depth: int) -> set[Buffer]:
        """The buffers whose contents are needed before the steps, given those needed after."""
        live = set(live)
        for step in reversed(steps):
            if isinstance(step, Loop):
                live = self._before_loop(step, live, depth + 1)
            elif isinstance(step, Branch):
                sides = (self._before(side, live, depth) for side in (step.if_true, step.if_false))
                live = set(step.taken.buffers).union(*sides)
            elif (target := step.target.buffer) in live:
                self.needed[step] = depth
                live.remove(target)
                live.update(step.value.buffers)
                if target.size > 1:
                    self.conflicts[target].update(live - {target, step.copied})
        return live

    def _before_loop(self, loop: Loop, after: set[Buffer], depth: int) -> set[Buffer]:
        leaving = after | loop.going.buffers
        at_head = self._before(loop.test, leaving, depth)
        while True:
            at_body = self._before(loop.body, at_head, depth)
            more = self._before(loop.test, leaving | at_body, depth)
            if more == at_head:
                return at_head
            at_head = more


class Layout(NamedTuple):
    places: dict[Buffer, Place]
    shared_bytes: int
    scratch_bytes: int  # of global memory, for each problem

    @classmethod
    def build(cls, liveness: Liveness, given: Mapping[Buffer, Place]) -> "Layout":
        """`given` has the places of the kernel's operands and results."""
        written = dict.fromkeys(step.target.buffer for step in liveness.needed)
        own = [buffer for buffer in written if buffer not in given]
        places = {**given, **{buffer: Place(REGISTER) for buffer in own if buffer.size == 1}}
        leaders, conflicts = _merged(liveness, [buffer for buffer in own if buffer.size > 1])

        # The largest first pack best.
        by_size = sorted(conflicts, key=lambda buffer: -buffer.bytes)
        shared = _packed(by_size, conflicts, MOST_SHARED_BYTES)
        if len(shared.starts) < len(by_size):
            uses = _uses(liveness, leaders)
            by_use = sorted(by_size, key=lambda buffer: -uses[buffer] / buffer.bytes)
            shared = _packed(by_use, conflicts, MOST_SHARED_BYTES)
        scratch = _packed([x for x in by_size if x not in shared.starts], conflicts, math.inf)
        for buffer, leader in leaders.items():
            space, packing = (SHARED, shared) if leader in shared.starts else (SCRATCH, scratch)
            places[buffer] = Place(space, packing.starts[leader])
        return cls(places, shared.bytes, scratch.bytes)


def _merged(
    liveness: Liveness, arrays: list[Buffer]
) -> tuple[dict[Buffer, Buffer], dict[Buffer, set[Buffer]]]:
    """Give a copy its source's place, unless they conflict. That spares a loop most of its copies.

    Returns the buffer whose place each array takes, and the conflicts among those.
    """
    conflicts: dict[Buffer, set[Buffer]] = {buffer: set() for buffer in arrays}
    for buffer in arrays:
        for other in liveness.conflicts[buffer] & conflicts.keys():
            conflicts[buffer].add(other)
            conflicts[other].add(buffer)
    leaders = {buffer: buffer for buffer in arrays}
    for step in liveness.needed:
        if step.copied not in leaders or step.target.buffer not in leaders:
            continue
        kept, dropped = leaders[step.copied], leaders[step.target.buffer]
        if kept is dropped or dropped in conflicts[kept]:
            continue
        for other in conflicts.pop(dropped):
            conflicts[other].remove(dropped)
            conflicts[other].add(kept)
            conflicts[kept].add(other)
        leaders = {buffer: kept if old is dropped else old for buffer, old in leaders.items()}
    return leaders, conflicts


def _uses(liveness: Liveness, leaders: dict[Buffer, Buffer]) -> dict[Buffer | None, int]:
    """About how often the place of each leader is read or written."""
    uses = collections.Counter()
    for step, depth in liveness.needed.items():
        count = step.value.size * max(step.value.terms, 1) * _USUAL_TRIPS**depth
        uses.update(
            dict.fromkeys(map(leaders.get, [step.target.buffer, *step.value.buffers]), count)
        )
    return uses


class _Packing(NamedTuple):
    starts: dict[Buffer, int]
    bytes: int


def _packed(buffers: list[Buffer], conflicts: dict[Buffer, set[Buffer]], room: float) -> _Packing:
    """Each in turn takes the first gap among those that it conflicts with, if there is room."""
    extents: dict[Buffer, tuple[int, int]] = {}
    for buffer in buffers:
        start = 0
        for begin, end in sorted(extents[x] for x in conflicts[buffer] if x in extents):
            if start + buffer.bytes <= begin:
                break
            start = max(start, end)
        if start + buffer.bytes <= room:
            extents[buffer] = start, start + _aligned(buffer.bytes)
    size = max((end for _, end in extents.values()), default=0)
    return _Packing({buffer: start for buffer, (start, _) in extents.items()}, size)
