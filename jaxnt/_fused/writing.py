"""Writing a kernel: the instructions of each step, and the barriers between them."""

import contextlib
import itertools
import zlib
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from . import functions
from .functions import Number, of_parts, part_types, parts, partwise
from .instructions import WARP, Code, Register
from .memory import REGISTER, SHARED, Layout, Liveness
from .steps import Assign, Branch, Loop, Step
from .threads import arrange
from .values import Buffer, Constant, DoesNotFit, Joined, Mapped, Picked, Reduced, Stored, Value

_WARP_BARRIER = "bar.warp.sync -1;"
# The assembler takes half a minute for this many instructions, as long as XLA does for a solve.
_MOST_LINES = 150_000
# So many of the last results stay in registers, for steps that read them in the same thread.
_KEPT_RESULTS = 16
# An H100's multiprocessor has this much shared memory, of which each block takes 1 kB extra,
_SHARED_BYTES = 228 * 2**10
# and leaves 128 registers for each of this many threads. With fewer the assembler spills them.
_RESIDENT_THREADS = 512


class Parameter(NamedTuple):
    """An array in global memory."""

    stride: int  # the bytes from one problem's part to the next
    written: bool


class _Extent(NamedTuple):
    space: str
    start: int
    stop: int

    def meets(self, others: set["_Extent"]) -> bool:
        return any(
            x.space == self.space and x.start < self.stop and self.start < x.stop for x in others
        )


class Writer:
    """Writes the steps that `liveness` found to be needed."""

    def __init__(
        self, threads: int, liveness: Liveness, layout: Layout, parameters: Mapping[str, Parameter]
    ) -> None:
        self.code, self.needed = Code(threads), liveness.needed
        self.layout, self.parameters = layout, parameters
        self._problem = self.code.write("mov.u32", "s32", "%ctaid.x")
        self._shared = self.code.write("mov.u32", "s32", "memory")
        self._variables = {
            buffer: of_parts(*map(self.code.variable, part_types(buffer.dtype)))
            for buffer, place in layout.places.items()
            if place.space == REGISTER
        }
        self._labels = (f"L{number}" for number in itertools.count())
        self._lanes = 1
        # The memory that has been used since the last barrier.
        self._read: set[_Extent] = set()
        self._written: set[_Extent] = set()
        # Results by their buffer and places. A buffer that is read only so need not be written.
        self._kept: dict[tuple[Buffer, bytes], Number] = {}
        self._stores: dict[str, Buffer] = {}  # the lines that write to shared memory
        self._loaded: set[Buffer] = set()

    def text(self, steps: list[Step]) -> tuple[str, str]:
        """The kernel's name, which no other kernel has, and its PTX."""
        self._steps(steps)
        code, shared_bytes = self.code, self.layout.shared_bytes
        dropped = {line for line, buffer in self._stores.items() if buffer not in self._loaded}
        table = np.frombuffer(code.table + bytes(8), np.uint64).tolist()
        blocks = min(_SHARED_BYTES // (shared_bytes + 2**10), _RESIDENT_THREADS // code.threads)
        body = "\n".join(line for line in code.lines if line not in dropped)
        name = f"jaxnt_{zlib.crc32(body.encode() + code.table):08x}"
        return name, "\n".join(
            [
                ".version 7.0\n.target sm_80\n.address_size 64",
                f".global .align 128 .u64 table[{len(table)}] = {{{', '.join(map(hex, table))}}};",
                ".extern .shared .align 16 .b8 memory[];",
                f".visible .entry {name}({', '.join(f'.param .u64 {x}' for x in self.parameters)})",
                f".maxntid {code.threads}, 1, 1\n.minnctapersm {blocks}\n{{",
                *(f".reg .{type_} %{type_}_<{count}>;" for type_, count in code.registers.items()),
                body,
                "ret;\n}\n",
            ]
        )

    # Control flow

    def _steps(self, steps: list[Step]) -> None:
        for step in steps:
            if isinstance(step, Branch):
                self._branch(step)
            elif isinstance(step, Loop):
                self._loop(step)
            elif step in self.needed:
                self._assign(step)

    def _branch(self, branch: Branch) -> None:
        otherwise, end = next(self._labels), next(self._labels)
        self._jump(otherwise, unless=branch.taken)
        self._steps(branch.if_true)
        self._jump(end)
        self._label(otherwise)
        self._steps(branch.if_false)
        self._label(end)

    def _loop(self, loop: Loop) -> None:
        head, end = next(self._labels), next(self._labels)
        is_innermost = all(isinstance(step, Assign) for step in loop.test + loop.body)
        with self.code.hoisting() if is_innermost else contextlib.nullcontext():
            self._label(head)
            self._steps(loop.test)
            self._jump(end, unless=loop.going)
            self._steps(loop.body)
            self._jump(head)
        self._label(end)

    def _jump(self, label: str, unless: Value | None = None) -> None:
        guard = ""
        if unless is not None:
            ((_, test),) = self._computed(unless)
            guard = f"@!{parts(test)[0].to('pred')} "
        self._barrier()
        self.code.lines.append(f"{guard}bra.uni {label};")

    def _label(self, label: str) -> None:
        self._barrier()
        self._kept.clear()
        self.code.lines.append(f"{label}:")

    def _barrier(self) -> None:
        if self._read or self._written:
            self.code.lines.append(_WARP_BARRIER if self.code.threads == WARP else "bar.sync 0;")
        self._read, self._written = set(), set()

    # Memory

    def _extent(self, buffer: Buffer) -> _Extent:
        space, start = self.layout.places[buffer]
        return _Extent(space, start, start + buffer.bytes)

    def _addresses(self, buffer: Buffer, places: np.ndarray, shift: Register | None) -> list[str]:
        """Of each part of the number at each thread's place."""
        code, (space, start), size = self.code, self.layout.places[buffer], buffer.dtype.itemsize
        first = int(places.min())
        offset = code.row(((places - first) * size).astype(np.int32))
        offset = offset if shift is None else shift * size + offset
        if space == SHARED:
            base = self._shared + offset
        else:
            base = code.write("ld.param.u64", "u64", f"[{space}]")
            base = code.write("cvta.to.global.u64", "u64", base)
            if stride := self.parameters[space].stride:
                base = code.write("mad.wide.s32", "u64", self._problem, stride, base)
            base = code.write("mad.wide.s32", "u64", offset, 1, base)
        step = size // len(part_types(buffer.dtype))
        return [f"[{base}+{start + first * size + part}]" for part in range(0, size, step)]

    def _load(self, buffer: Buffer, places: np.ndarray, shift: Register | None) -> Number:
        if buffer in self._variables:
            # A copy, since the variable may change while this is kept.
            copy = self.code.write
            return partwise(lambda x: copy(f"mov.{x.type}", x.type, x), self._variables[buffer])
        if shift is None and (kept := self._kept.get((buffer, places.tobytes()))):
            return kept
        extent = self._extent(buffer)
        if extent.space != SHARED and not self.parameters[extent.space].written:
            space = "global.nc"
        else:
            space = SHARED if extent.space == SHARED else "global"
            if extent not in self._read and extent.meets(self._written):
                self._barrier()
            self._read.add(extent)
            self._loaded.add(buffer)
        addresses = self._addresses(buffer, places, shift)
        pairs = zip(part_types(buffer.dtype), addresses, strict=True)
        number = of_parts(*(self.code.load(space, *pair) for pair in pairs))
        if shift is None:
            self._keep(buffer, places, number)
        return number

    def _store(self, buffer: Buffer, places: np.ndarray, number: Number) -> None:
        space = SHARED if self.layout.places[buffer].space == SHARED else "global"
        for address, part in zip(self._addresses(buffer, places, None), parts(number), strict=True):
            line = self.code.store(space, address, part)
            if space == SHARED:
                self._stores[line] = buffer
        self._keep(buffer, places, number)

    def _keep(self, buffer: Buffer, places: np.ndarray, number: Number) -> None:
        self._kept[buffer, places.tobytes()] = number
        if len(self._kept) > _KEPT_RESULTS:
            del self._kept[next(iter(self._kept))]

    def _assign(self, step: Assign) -> None:
        target, buffer, places = step.target, step.target.buffer, self.layout.places
        if buffer in self._variables:
            ((_, number),) = self._computed(step.value)
            for variable, part in zip(parts(self._variables[buffer]), parts(number), strict=True):
                self.code.lines.append(f"mov.{part.type} {variable}, {part};")
            return
        results = self._computed(step.value)
        if step.copied and places[step.copied] == places[buffer]:
            self._loaded.add(step.copied)
            results = []
        elif any(self._extent(x).meets({self._extent(buffer)}) for x in step.value.buffers):
            # All of the old contents must be read before any of them is overwritten.
            results = list(results)
        self._kept = {key: x for key, x in self._kept.items() if key[0] is not buffer}
        for count, (index, number) in enumerate(results):
            if not count and self._extent(buffer).meets(self._read | self._written):
                self._barrier()
            self._store(buffer, target.places[index], number)
            self._written.add(self._extent(buffer))

    # Values. An index has a row for each slot, with the element that each thread wants.

    def _computed(self, value: Value) -> Iterator[tuple[np.ndarray, Number]]:
        """All its elements: those that the threads hold, and their register."""
        rounds, self._lanes = arrange(value, self.code.threads)
        for index in rounds:
            self.code.forget()
            if value.terms and len(rounds) > 1:
                # This keeps the assembler from loading for all rounds at once, and then spilling.
                self.code.lines.append(_WARP_BARRIER)
            yield from zip(index, self._evaluate(value, index), strict=True)
            if len(self.code.lines) > _MOST_LINES:
                raise DoesNotFit(f"it would take more than {_MOST_LINES:,} instructions")

    def _evaluate(self, value: Value, index: np.ndarray) -> list[Number]:
        match value:
            case Constant(data=data):
                halves = (np.real(data), np.imag(data)) if value.dtype.kind == "c" else (data,)
                return [of_parts(*(self.code.row(half[row]) for half in halves)) for row in index]
            case Stored(buffer=buffer, places=places, shift=None):
                return [self._load(buffer, places[row], None) for row in index]
            case Stored(buffer=buffer, places=places, shift=Value() as shift):
                pairs = zip(index, self._evaluate(shift, index), strict=True)
                return [self._load(buffer, places[row], parts(x)[0]) for row, x in pairs]
            case Picked(source=source):
                return self._evaluate(source, value.index[index])
            case Joined():
                return self._join(value, index)
            case Reduced():
                return self._reduce(value, index)
            case Mapped(operation="add", arguments=(first, second)):
                first, second = (second, first) if _is_product(first) else (first, second)
                return self._combine("add", self._evaluate(first, index), second, index)
        assert isinstance(value, Mapped)
        arguments = zip(*(self._evaluate(x, index) for x in value.arguments), strict=True)
        return [functions.apply(value.operation, value.dtype, *each) for each in arguments]

    def _combine(
        self, operation: str, totals: list[Number], value: Value, index: np.ndarray
    ) -> list[Number]:
        if operation == "add" and _is_product(value):
            left, right = (self._evaluate(factor, index) for factor in value.parts)
            return list(map(functions.times_plus, left, right, totals))
        pairs = zip(totals, self._evaluate(value, index), strict=True)
        return [functions.apply(operation, value.dtype, *pair) for pair in pairs]

    def _join(self, value: Joined, index: np.ndarray) -> list[Number]:
        """A slot computes each source that one of its threads wants, and the threads choose."""
        which, own, found = value.which[index], value.index[index], {}
        for number in np.unique(which):
            wants = which == number
            (slots,) = np.nonzero(wants.any(1))
            stand_in = own[slots, wants[slots].argmax(1), None]
            numbers = self._evaluate(
                value.sources[number], np.where(wants[slots], own[slots], stand_in)
            )
            for slot, new in zip(slots, numbers, strict=True):
                old = found.get(slot)
                found[slot] = functions.select(self.code.row(wants[slot]), new, old) if old else new
        return [found[slot] for slot in range(len(index))]

    def _reduce(self, value: Reduced, index: np.ndarray) -> list[Number]:
        """Lanes take the terms in turn, and then exchange totals until each has the whole."""
        operation, source, count = value.operation, value.source, value.terms
        lanes = min(self._lanes, 1 << count.bit_length() - 1)
        lane = np.arange(self.code.threads) % lanes
        totals = self._evaluate(source, value.index[lane, index])
        for start in range(lanes, count, lanes):
            term = np.minimum(start + lane, count - 1)
            new = self._combine(operation, totals, source, value.index[term, index])
            if start + lanes > count:
                has_term = self.code.row(start + lane < count)
                new = [functions.select(has_term, *pair) for pair in zip(new, totals, strict=True)]
            totals = new
        for distance in (2**k for k in range(lanes.bit_length() - 1)):
            others = [partwise(lambda x, d=distance: x.exchanged(d), total) for total in totals]
            pairs = zip(totals, others, strict=True)
            totals = [functions.apply(operation, value.dtype, *pair) for pair in pairs]
        return totals


def _is_product(value: Value) -> bool:
    return isinstance(value, Mapped) and value.operation == "mul"
