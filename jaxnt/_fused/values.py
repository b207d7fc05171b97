"""The arrays of one problem, as expressions that say how to find any of their elements.

Nothing is computed here. Every shape and nearly every index is known while compiling, so a reshape,
a slice or a transpose only rearranges a NumPy table. Elements are numbered in row-major order.
"""

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from .._common import cached_property

Shape = tuple[int, ...]


class DoesNotFit(Exception):
    """A function cannot be made one kernel. The message gives the reason, for the log."""


def numbering(shape: Shape) -> np.ndarray:
    """Each element's own number."""
    return np.arange(math.prod(shape)).reshape(shape)


@dataclass(frozen=True, eq=False)
class Buffer:
    """Room for `size` elements. memory.py decides where it lies."""

    dtype: np.dtype
    size: int
    common: bool  # whether its contents are the same for all problems

    @property
    def bytes(self) -> int:
        return self.size * self.dtype.itemsize


@dataclass(frozen=True, eq=False)
class Value:
    shape: Shape
    dtype: np.dtype

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def parts(self) -> tuple["Value", ...]:
        """The values that it is made of."""
        return ()

    @property
    def is_computed(self) -> bool:
        """Whether finding an element takes more than one load."""
        return True

    @cached_property
    def buffers(self) -> frozenset[Buffer]:
        """All that it reads."""
        return frozenset().union(*(part.buffers for part in self.parts))

    @property
    def common(self) -> bool:
        return all(buffer.common for buffer in self.buffers)

    @cached_property
    def terms(self) -> int:
        """The length of its longest reduction, or 0 if it has none."""
        return max((part.terms for part in self.parts), default=0)

    def needs(self, index: np.ndarray) -> Iterator[tuple["Value", np.ndarray]]:
        """The elements of its parts that these elements need. Of a reduction, the first terms."""
        return ((part, index) for part in self.parts)

    def reshaped(self, shape: Shape) -> Self:
        return dataclasses.replace(self, shape=shape)

    def picked(self, index: np.ndarray) -> "Value":
        """The array of the elements with these numbers."""
        return Picked(index.shape, self.dtype, self, index.ravel())


@dataclass(frozen=True, eq=False)
class Constant(Value):
    data: np.ndarray  # flat, as are all tables below

    @classmethod
    def of(cls, data: np.ndarray | np.generic) -> "Constant":
        return cls(data.shape, data.dtype, data.ravel())

    @property
    def array(self) -> np.ndarray:
        return self.data.reshape(self.shape)

    @property
    def is_computed(self) -> bool:
        return False

    def picked(self, index: np.ndarray) -> "Constant":
        return Constant.of(self.data[index])


@dataclass(frozen=True, eq=False)
class Stored(Value):
    """Element i lies in `buffer` at `places[i]`, plus `shift[i]` if that is not known yet."""

    buffer: Buffer
    places: np.ndarray
    shift: Value | None = None

    @property
    def parts(self) -> tuple[Value, ...]:
        return () if self.shift is None else (self.shift,)

    @property
    def is_computed(self) -> bool:
        # One shift for all elements lies in a register.
        is_scalar = isinstance(self.shift, Stored) and self.shift.buffer.size == 1
        return self.shift is not None and not is_scalar

    @cached_property
    def buffers(self) -> frozenset[Buffer]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return frozenset([self.buffer]).union(*(part.buffers for part in self.parts))

    def picked(self, index: np.ndarray) -> "Stored":
        shift = self.shift and self.shift.picked(index)
        return Stored(index.shape, self.dtype, self.buffer, self.places[index.ravel()], shift)


@dataclass(frozen=True, eq=False)
class Picked(Value):
    """Element i is element `index[i]` of a computed value."""

    source: Value
    index: np.ndarray

    @property
    def parts(self) -> tuple[Value, ...]:
        return (self.source,)

    def needs(self, index: np.ndarray) -> Iterator[tuple[Value, np.ndarray]]:
        yield self.source, self.index[index]

    def picked(self, index: np.ndarray) -> Value:
        return self.source.picked(self.index[index])


@dataclass(frozen=True, eq=False)
class Joined(Value):
    """Element i is element `index[i]` of the source with the number `which[i]`."""

    sources: tuple[Value, ...]
    which: np.ndarray
    index: np.ndarray

    @property
    def parts(self) -> tuple[Value, ...]:
        return self.sources

    def needs(self, index: np.ndarray) -> Iterator[tuple[Value, np.ndarray]]:
        for number, source in enumerate(self.sources):
            yield source, np.where(self.which[index] == number, self.index[index], 0)


@dataclass(frozen=True, eq=False)
class Mapped(Value):
    """An operation on each element of some arguments of its own size. It has JAX's name."""

    operation: str
    arguments: tuple[Value, ...]

    @property
    def parts(self) -> tuple[Value, ...]:
        return self.arguments


@dataclass(frozen=True, eq=False)
class Reduced(Value):
    """Element i combines the elements `index[:, i]` of `source`, by an operation such as "add"."""

    operation: str
    source: Value
    index: np.ndarray

    @property
    def parts(self) -> tuple[Value, ...]:
        return (self.source,)

    @cached_property
    def terms(self) -> int:  # pyright: ignore[reportIncompatibleVariableOverride]
        return len(self.index)

    def needs(self, index: np.ndarray) -> Iterator[tuple[Value, np.ndarray]]:
        yield self.source, self.index[0, index]
