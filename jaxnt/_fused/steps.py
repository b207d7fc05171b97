"""Control flow: a kernel as nested lists of steps, each of which stores one array.

All threads of a block work on one problem. Each holds its own copy of every scalar, so they take
every branch together, and a problem takes only its own iterations.
"""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from .values import Buffer, Shape, Stored, Value


@dataclass(frozen=True, eq=False)
class Assign:
    """Overwrite a whole buffer."""

    target: Stored
    value: Value

    @property
    def copied(self) -> Buffer | None:
        """The buffer of which the target becomes an exact copy, if there is one."""
        source, target = self.value, self.target
        if not isinstance(source, Stored) or source.shift or source.buffer.size == 1:
            return None
        same_size = source.buffer.size == target.buffer.size
        return source.buffer if same_size and np.array_equal(source.places, target.places) else None


@dataclass(frozen=True, eq=False)
class Loop:
    test: list["Step"]
    going: Value  # a scalar, which is read after `test`
    body: list["Step"]


@dataclass(frozen=True, eq=False)
class Branch:
    taken: Value
    if_true: list["Step"]
    if_false: list["Step"]


Step: TypeAlias = Assign | Loop | Branch
Values: TypeAlias = list[Value]


def new_array(shape: Shape, dtype: Any, common: bool) -> Stored:
    """In a buffer of its own.

    Threads that read a column take turns if its elements lie in one bank of shared memory. So a
    stride that is a multiple of four is made odd.
    """
    places, size = np.zeros((), int), 1
    for length in reversed(shape):
        stride = size + (size % 4 == 0)
        places = np.add.outer(stride * np.arange(length), places)
        size = stride * (length - 1) + size
    dtype = np.dtype(dtype)
    return Stored(shape, dtype, Buffer(dtype, size, common), places.ravel())


def operand(shape: Shape, dtype: Any, common: bool) -> Stored:
    """An array that is laid out as XLA's are."""
    dtype, size = np.dtype(dtype), math.prod(shape)
    return Stored(shape, dtype, Buffer(dtype, size, common), np.arange(size))


class Program:
    """The steps so far. Those that are common to all problems go to `setup`, which runs once."""

    def __init__(self) -> None:
        self.setup: list[Step] = []
        self.main: list[Step] = []
        self._open = {True: self.setup, False: self.main}

    def copy(self, value: Value) -> Stored:
        """The value in a new buffer."""
        target = new_array(value.shape, value.dtype, value.common)
        self.assign([target], [value])
        return target

    def stored(self, value: Value) -> Value:
        """The value, in a form that is cheap to read again."""
        return self.copy(value) if value.is_computed else value

    def assign(self, targets: Sequence[Stored], values: Sequence[Value]) -> None:
        """All at once, so a target is written only when no other value needs its old contents."""
        pending = dict(zip(targets, values, strict=True))

        def is_needed(target: Stored) -> bool:
            others = (value for other, value in pending.items() if other is not target)
            return any(target.buffer in value.buffers for value in others)

        while pending:
            ready = next((target for target in pending if not is_needed(target)), None)
            if ready is not None:
                self._open[ready.buffer.common].append(Assign(ready, pending.pop(ready)))
                continue
            # They need each other in a circle, which a copy breaks.
            first, *_ = pending
            for target, value in pending.items():
                if target is not first and first.buffer in value.buffers:
                    pending[target] = self.copy(value)

    @contextlib.contextmanager
    def _nested(self, common: bool) -> Iterator[list[Step]]:
        outer, self._open[common] = self._open[common], []
        yield self._open[common]
        self._open[common] = outer

    def loop(
        self,
        going: Callable[[Values], Value],
        step: Callable[[Values], Values],
        start: Values,
        common: bool,
    ) -> Values:
        state = [new_array(value.shape, value.dtype, common) for value in start]
        self.assign(state, start)
        with self._nested(common) as test:
            is_going = going([*state])
        with self._nested(common) as body:
            self.assign(state, step([*state]))
        self._open[common].append(Loop(test, is_going, body))
        return [*state]

    def branch(
        self,
        taken: Value,
        sides: Sequence[Callable[[], Values]],
        types: Sequence[Any],
        common: bool,
    ) -> Values:
        """The results, with these shapes and dtypes, of the second side if `taken` is not zero."""
        results, blocks = [new_array(x.shape, x.dtype, common) for x in types], []
        for side in sides:
            with self._nested(common) as block:
                self.assign(results, side())
            blocks.append(block)
        if_false, if_true = blocks
        self._open[common].append(Branch(taken, if_true, if_false))
        return [*results]
