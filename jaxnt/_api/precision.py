"""The precision of a call. It is the format of its inputs and outputs, and the work is float64."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from .._common import AnyArray, forked, is_traced, staging, warn
from .._linalg import on_either
from .._runtime import check_within_reach, on_host, with_x64


def readable(array: AnyArray) -> bool:
    """Whether NumPy can have all of an array's values, from the host or from one device."""
    return not is_traced(array) and getattr(array, "is_fully_replicated", True)


def as_array(name: str, value: Any) -> AnyArray:
    """An array of numbers, NumPy's if its values can be read. Errors call it `name`."""
    expected = f"{name} must be an array of numbers"
    if hasattr(value, "toarray"):
        value = value.toarray()
    check_within_reach(name, value)
    if is_traced(value) and getattr(value, "shape", None) == ():
        # Its value or its tangent may be a Python number, which any operation makes an array.
        array = jnp.copy(value)
    elif isinstance(value, jax.Array):
        # Under `jit`, JAX's operations would turn a known value into a traced one.
        free = on_host(value) and (forked() or not value.committed)
        array = np.asarray(value) if free or (readable(value) and staging()) else value
    else:
        try:
            array = (jnp if is_traced(value) else np).asarray(value)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{expected}, got a ragged {type(value).__name__}. "
                "For several blocks, pass `cones`."
            ) from error
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        raise TypeError(f"{expected}, got {type(value).__name__} with dtype {array.dtype}")
    return array


def _is_weak(value: Any) -> bool:
    """Whether a value has no precision of its own, like a list of Python numbers."""
    if isinstance(value, list | tuple):
        return all(map(_is_weak, jax.tree.leaves(value)))
    return not hasattr(value, "dtype") or getattr(value, "weak_type", False)


def _bits(array: AnyArray) -> int:
    return jnp.finfo(array.dtype).bits if jnp.issubdtype(array.dtype, jnp.inexact) else 0


def cast(array: AnyArray, dtype: DTypeLike) -> AnyArray:
    """`array` in the precision of the real `dtype`. Complex stays complex."""
    if jnp.iscomplexobj(array):
        dtype = np.result_type(dtype, np.complex64)
    with np.errstate(over="ignore"):
        return array if array.dtype == dtype else array.astype(dtype)


def convert(named: Mapping[str, Any], traced: bool) -> tuple[dict[str, AnyArray], np.dtype]:
    """Arrays of one precision, and its real dtype. `traced` is whether any other input is.

    Precisions promote as in JAX. With x64 off, data that is all NumPy float64 stays float64.
    """
    arrays = {name: as_array(name, value) for name, value in named.items()}
    bits = {name: _bits(x) for name, x in arrays.items() if _bits(x) and not _is_weak(named[name])}
    if jax.dtypes.canonicalize_dtype(np.float64) == np.float64:
        wide = max(bits.values(), default=64) >= 64
    else:
        traced = traced or is_traced(arrays)
        # Python floats are float64 too, and lose digits like any other.
        found = list(bits.values()) or [_bits(x) for x in arrays.values() if _bits(x)]
        wide = not traced and min(found, default=32) >= 64
        for name in () if wide else (name for name in bits if bits[name] >= 64):
            if not np.array_equal(cast(arrays[name], np.float32), arrays[name], equal_nan=True):
                warn(
                    f"{name} is float64 and is rounded to float32, because JAX's x64 mode is off "
                    "and other inputs are float32 or traced. Cast it to float32 yourself, or "
                    "enable x64."
                )
    dtype = np.dtype(np.float64 if wide else np.float32)
    return {name: cast(array, dtype) for name, array in arrays.items()}, dtype


def widened(tree: Any) -> Any:
    return jax.tree.map(lambda x: cast(x, np.float64), tree)


def _rounded(tree: Any, dtype: np.dtype) -> Any:
    return jax.tree.map(lambda x: cast(x, dtype) if _bits(x) else x, tree)


# Under a plain `jax.grad`, each array on its own would be compiled.
_rounded_compiled = jax.jit(_rounded, static_argnums=1)


def in_float64(dtype: np.dtype, function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)` with float64 at hand, and its results rounded to the real `dtype`.

    It must close over no traced value.
    """

    @on_either()
    def rounded(*arguments: Any) -> Any:
        results = function(*arguments)
        narrow = dtype != np.float64 and is_traced(results)
        return (_rounded_compiled if narrow else _rounded)(results, dtype)

    if jax.dtypes.canonicalize_dtype(dtype) == dtype:
        return with_x64(rounded, *arguments)
    # The data is float64 with x64 off, so it is known. Any use of such a JAX array would round it.
    with jax.enable_x64(True), jax.ensure_compile_time_eval():
        return jax.tree.map(np.asarray, rounded(*arguments))
