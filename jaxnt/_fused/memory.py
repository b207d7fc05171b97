"""Memory: which steps are needed, and where each buffer lies.

A scalar lies in a register of each thread. Arrays lie in the block's shared memory, where two may
overlap unless both are live at once. If they do not all fit, the largest go to global memory.
"""

import collections
import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from .steps import Assign, Branch, Loop, Step
from .values import Buffer

# Every NVIDIA card since the A100 gives a block at least this much, and an H100 holds two blocks.
MOST_SHARED_BYTES = 99 * 2**10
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
        self.needed: dict[Assign, None] = {}  # ordered, so that a kernel's text is reproducible
        self.conflicts: dict[Buffer, set[Buffer]] = collections.defaultdict(set)
        self.inputs = self._before(steps, set(results))

    def _before(self, steps: list[Step], live: set[Buffer]) -> set[Buffer]:
        """The buffers whose contents are needed before the steps, given those needed after."""
        live = set(live)
        for step in reversed(steps):
            if isinstance(step, Loop):
                live = self._before_loop(step, live)
            elif isinstance(step, Branch):
                sides = (self._before(side, live) for side in (step.if_true, step.if_false))
                live = set(step.taken.buffers).union(*sides)
            elif (target := step.target.buffer) in live:
                self.needed[step] = None
                live.remove(target)
                live.update(step.value.buffers)
                if target.size > 1:
                    self.conflicts[target].update(live - {target, step.copied})
        return live

    def _before_loop(self, loop: Loop, after: set[Buffer]) -> set[Buffer]:
        leaving = after | loop.going.buffers
        at_head = self._before(loop.test, leaving)
        while True:
            more = self._before(loop.test, leaving | self._before(loop.body, at_head))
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

        by_size = sorted(conflicts, key=lambda buffer: -buffer.bytes)
        spilled = 0
        while (shared := _packed(by_size[spilled:], conflicts)).bytes > MOST_SHARED_BYTES:
            spilled = sum(buffer.bytes >= by_size[spilled].bytes for buffer in by_size)
        scratch = _packed(by_size[:spilled], conflicts)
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


class _Packing(NamedTuple):
    starts: dict[Buffer, int]
    bytes: int


def _packed(buffers: list[Buffer], conflicts: dict[Buffer, set[Buffer]]) -> _Packing:
    """Each in turn takes the first gap among those that it conflicts with."""
    extents: dict[Buffer, tuple[int, int]] = {}
    for buffer in buffers:
        start = 0
        for begin, end in sorted(extents[x] for x in conflicts[buffer] if x in extents):
            if start + buffer.bytes <= begin:
                break
            start = max(start, end)
        extents[buffer] = start, start + _aligned(buffer.bytes)
    size = max((end for _, end in extents.values()), default=0)
    return _Packing({buffer: start for buffer, (start, _) in extents.items()}, size)
