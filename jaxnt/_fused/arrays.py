"""JAX's operations on arrays, as `Value`s. What is made of constants alone is computed now."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .steps import Program, Values
from .values import (
    Constant,
    DoesNotFit,
    Joined,
    Mapped,
    Reduced,
    Shape,
    Stored,
    Value,
    numbering,
)

# An elementwise value is computed again for each reader of an element, up to this many.
_MOST_READERS = 2
_ON_CONSTANTS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "neg": np.negative,
    "abs": np.abs,
    "sqrt": np.sqrt,
    "conj": np.conj,
    "max": np.maximum,
    "min": np.minimum,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "not": np.invert,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "select_n": lambda which, *cases: np.choose(which, cases),
    "convert_element_type": np.asarray,
}


def _broadcast(x: np.ndarray, shape: Shape, broadcast_dimensions: Shape, **_: Any) -> np.ndarray:
    new_axes = tuple(axis for axis in range(len(shape)) if axis not in broadcast_dimensions)
    return np.broadcast_to(np.expand_dims(x, new_axes), shape)


def _reshape(x: np.ndarray, new_sizes: Shape, dimensions: Shape | None, **_: Any) -> np.ndarray:
    return (x.transpose(dimensions) if dimensions else x).reshape(new_sizes)


def _slice(x: np.ndarray, start_indices: Shape, limit_indices: Shape, strides: Any) -> np.ndarray:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _pad(x: np.ndarray, filler: np.ndarray, padding_config: Sequence[Shape]) -> np.ndarray:
    if any(low < 0 or high < 0 or between for low, high, between in padding_config):
        raise DoesNotFit("it pads between elements, or by a negative amount")
    return np.pad(x, [ends[:2] for ends in padding_config], constant_values=filler)


# The operations that only move elements, as they act on tables of those elements' numbers.
MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "slice": _slice,
    "pad": _pad,
    "squeeze": lambda x, dimensions: x.squeeze(dimensions),
    "transpose": lambda x, permutation: x.transpose(permutation),
    "rev": lambda x, dimensions: np.flip(x, dimensions),
    "tile": lambda x, reps: np.tile(x, reps),
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "unstack": lambda x, axis: list(np.moveaxis(x, axis, 0)),
}


def picked(program: Program, value: Value, index: np.ndarray) -> Value:
    """The elements with these numbers. The value is stored first if that saves work."""
    index = np.asarray(index)
    if index.size == value.size and np.array_equal(index.ravel(), np.arange(index.size)):
        return value.reshaped(index.shape)
    if value.is_computed:
        most_readers = 1 if value.terms or value.size == 1 else _MOST_READERS
        if index.size > most_readers * np.count_nonzero(np.bincount(index.ravel())):
            value = program.stored(value)
    return value.picked(index)


def joined(program: Program, sources: Values, index: np.ndarray) -> Value:
    """The same, for numbers that run on from each source to the next."""
    starts = np.cumsum([0, *(source.size for source in sources)])
    numbers, which = np.unique(np.searchsorted(starts, index, "right") - 1, return_inverse=True)
    used, which = [sources[number] for number in numbers], which.reshape(index.shape)
    own = index - starts[numbers][which]
    if len(used) == 1:
        return picked(program, used[0], own)
    constants = [source.data for source in sources if isinstance(source, Constant)]
    if len(constants) == len(sources):
        return Constant.of(np.concatenate(constants)[index])
    return Joined(index.shape, used[0].dtype, tuple(used), which.ravel(), own.ravel())


def moved(program: Program, move: Callable[..., Any], sources: Values) -> Values:
    """The results of a function that rearranges NumPy's arrays, and gives one or a list of them."""
    starts = np.cumsum([0, *(source.size for source in sources)])
    found = move(*(start + numbering(x.shape) for start, x in zip(starts, sources, strict=False)))
    tables = found if isinstance(found, list) else [found]
    if len(tables) > 1:
        sources = [program.stored(source) for source in sources]
    if len(sources) == 1:
        return [picked(program, sources[0], table) for table in tables]
    return [joined(program, sources, table) for table in tables]


def mapped(program: Program, operation: str, dtype: Any, *arguments: Value) -> Value:
    """The arguments broadcast against each other."""
    dtype, shape = np.dtype(dtype), np.broadcast_shapes(*(x.shape for x in arguments))
    constants = [x.array for x in arguments if isinstance(x, Constant)]
    if len(constants) == len(arguments) and operation in _ON_CONSTANTS:
        with np.errstate(all="ignore"):
            return Constant.of(np.asarray(_ON_CONSTANTS[operation](*constants)).astype(dtype))
    first, *others = spread = [
        x if x.shape == shape else picked(program, x, np.broadcast_to(numbering(x.shape), shape))
        for x in arguments
    ]
    if operation == "select_n" and isinstance(first, Constant):
        return joined(program, others, first.array * first.size + numbering(shape))
    return Mapped(shape, dtype, operation, tuple(spread))


def reduced(program: Program, operation: str, value: Value, axes: Sequence[int]) -> Value:
    index = np.moveaxis(numbering(value.shape), axes, range(len(axes)))
    shape = index.shape[len(axes) :]
    index = index.reshape(-1, *shape)
    if len(index) == 1:
        return picked(program, value, index[0])
    # A reduction of reductions would have one thread do the work of many.
    source = program.stored(value) if value.terms else value
    return Reduced(shape, value.dtype, operation, source, index.reshape(len(index), -1))


def product(program: Program, left: Value, right: Value, dimension_numbers: Any, **_: Any) -> Value:
    """`lax.dot_general`. Its terms have the summed axes first, and then those of the result."""
    summed, batched = dimension_numbers
    tables = []
    for value, *named in zip((left, right), summed, batched, strict=True):
        first = [*named[0], *named[1]]
        tables.append(np.moveaxis(numbering(value.shape), first, range(len(first))))
    shared = len(summed[0]) + len(batched[0])
    own_left, own_right = (table.ndim - shared for table in tables)
    left = picked(program, left, np.expand_dims(tables[0], tuple(range(-own_right, 0))))
    right = picked(program, right, np.expand_dims(tables[1], (*range(shared, shared + own_left),)))
    terms = mapped(program, "mul", left.dtype, left, right)
    return reduced(program, "add", terms, range(len(summed[0])))


def windows(
    program: Program, value: Value, index: np.ndarray, sizes: Shape, starts: dict[int, Value]
) -> Value:
    """The elements `index` of a window of `sizes`, moved along each axis to that axis's start.

    The starts broadcast against `index`. As in XLA, a window that would stick out is moved back.
    """
    compute = functools.partial(mapped, program)
    steps: dict[int, Value] = {}
    for axis, start in starts.items():
        last = value.shape[axis] - sizes[axis]
        if isinstance(start, Constant):
            index = index + np.clip(start.array, 0, last) * int(np.prod(value.shape[axis + 1 :]))
        elif last:
            start = compute("convert_element_type", np.int32, start)
            start = compute("max", np.int32, start, Constant.of(np.int32(0)))
            steps[axis] = compute("min", np.int32, start, Constant.of(np.int32(last)))
    if not steps:
        return picked(program, value, index)

    # A step along an axis must move every element equally far, as it does in a buffer of its own.
    source = value if _is_strided(value) else program.copy(value)
    assert isinstance(source, Stored)
    places = source.places.reshape(value.shape)
    strides = {axis: np.int32(np.diff(places, axis=axis).flat[0]) for axis in steps}
    shifts = (compute("mul", np.int32, steps[k], Constant.of(strides[k])) for k in steps)
    shift = program.stored(functools.reduce(functools.partial(compute, "add", np.int32), shifts))
    shift = picked(program, shift, np.broadcast_to(numbering(shift.shape), index.shape))
    return Stored(index.shape, value.dtype, source.buffer, source.places[index.ravel()], shift)


def _is_strided(value: Value) -> bool:
    if not isinstance(value, Stored) or value.shift or value.buffer.size == 1:
        return False
    places = value.places.reshape(value.shape)
    return not any(np.ptp(np.diff(places, axis=k)) for k, n in enumerate(value.shape) if n > 1)


def dynamic_slice(program: Program, value: Value, *starts: Value, slice_sizes: Shape) -> Value:
    index = numbering(value.shape)[tuple(map(slice, slice_sizes))]
    return windows(program, value, index, slice_sizes, dict(enumerate(starts)))


def gather(
    program: Program,
    value: Value,
    starts: Value,
    dimension_numbers: Any,
    slice_sizes: Shape,
    **_: Any,
) -> Value:
    """`lax.gather`, for windows that lie inside the array."""
    axes, batch = dimension_numbers, starts.shape[:-1]

    def along_batch(table: np.ndarray) -> np.ndarray:
        return np.expand_dims(table, axes.offset_dims)

    window = numbering(value.shape)[tuple(map(slice, slice_sizes))]
    window = window.squeeze((*axes.collapsed_slice_dims, *axes.operand_batching_dims))
    rank = len(batch) + window.ndim
    index = np.expand_dims(window, tuple(k for k in range(rank) if k not in axes.offset_dims))
    index = index + along_batch(np.zeros(batch, int))
    starts, numbers = program.stored(starts), numbering(starts.shape)
    by_axis = {
        axis: picked(program, starts, along_batch(numbers[..., k]))
        for k, axis in enumerate(axes.start_index_map)
    }
    for axis, k in zip(axes.operand_batching_dims, axes.start_indices_batching_dims, strict=True):
        by_axis[axis] = Constant.of(along_batch(np.indices(batch)[k]))
    return windows(program, value, index, slice_sizes, by_axis)
