"""Calling a function with JAX's x64 mode on, from a program that has it off.

`jax.enable_x64` alone is not enough for a function that is traced. `jit`, `grad` and `vmap` come
back to its operations later, with the mode off again, and then round them to float32. So the call
is one primitive, each of whose rules turns the mode on and transforms the whole function. No array
of 64 bits is among that primitive's operands or results.
"""

from collections.abc import Callable, Iterable, Sequence
from itertools import compress
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._common import AnyArray, is_traced, own_transfers, staging, unstable, usual_promotion

_Flat = Callable[..., Sequence[AnyArray]]


def _merged(mask: Iterable[bool], chosen: Iterable[Any], others: Iterable[Any]) -> list[Any]:
    """`others`, with the `chosen` in turn at the places where `mask` holds."""
    chosen = iter(chosen)
    return [next(chosen) if own else x for own, x in zip(mask, others, strict=True)]


def to_words(x: np.ndarray) -> np.ndarray:
    """A float64 array's bits, which can pass through `jit` with x64 off."""
    return np.array(x[..., None]).view(np.uint32)


def from_words(words: AnyArray) -> AnyArray:
    return lax.bitcast_convert_type(words, np.float64)


@jax.custom_jvp
def _exact(rounded: AnyArray, words: AnyArray) -> AnyArray:
    return from_words(words)


_exact.defjvp(lambda primals, tangents: (_exact(*primals), tangents[0].astype(np.float64)))


class _Packed(NamedTuple):
    """A real array of 64 bits: its exact words, and a float32 copy that carries its tangents."""

    rounded: AnyArray | None  # None for integers
    words: AnyArray

    def unpacked(self) -> AnyArray:
        if self.rounded is None:
            return lax.bitcast_convert_type(self.words, np.int64)
        return _exact(*self)


class _PackedComplex(NamedTuple):
    real: _Packed
    imaginary: _Packed

    def unpacked(self) -> AnyArray:
        return lax.complex(self.real.unpacked(), self.imaginary.unpacked())


def _packed(x: AnyArray) -> Any:
    if x.dtype == np.complex128:
        return _PackedComplex(_packed(x.real), _packed(x.imag))
    if x.dtype not in (np.float64, np.int64):
        return x
    words = lax.bitcast_convert_type(lax.stop_gradient(x), np.uint32)
    return _Packed(x.astype(np.float32) if x.dtype == np.float64 else None, words)


@jax.jit
def _pack(arrays: list[AnyArray]) -> list[Any]:
    return list(map(_packed, arrays))


@jax.jit
def _unpack(packed: list[Any]) -> list[AnyArray]:
    return [x.unpacked() if isinstance(x, _Packed | _PackedComplex) else x for x in packed]


class _Function:
    """A function of flat arrays. Once it is traced, that trace stands in for its Python code."""

    def __init__(self, run: _Flat) -> None:
        self.run = run

    def __call__(self, *operands: AnyArray) -> list[AnyArray]:
        with jax.enable_x64(True), usual_promotion(), own_transfers():
            return list(self.run(*operands))

    def types(self, *operands: Any) -> list[Any]:
        with jax.enable_x64(True):
            self.run, results = unstable.as_traced(lambda *x: self(*x), operands)
        return results


def _bind(run: _Flat, *operands: AnyArray) -> list[AnyArray]:
    return _primitive(*operands, function=_Function(run))


def _call(function: Callable[..., Any], *arguments: Any) -> Any:
    """Of a tree of arguments only the traced leaves are operands, so the rest stay known."""
    leaves, structure = jax.tree.flatten(arguments)
    traced, trees = list(map(is_traced, leaves)), []
    constants = [None if own else x for own, x in zip(traced, leaves, strict=True)]

    def flat(*operands: AnyArray) -> list[AnyArray]:
        found = function(*structure.unflatten(_merged(traced, operands, constants)))
        results, tree = jax.tree.flatten(found)
        trees.append(tree)
        return results

    results = _bind(flat, *compress(leaves, traced))
    return trees[0].unflatten(results)


def with_x64(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, which must close over no traced value, and return no 64-bit array."""
    if jax.dtypes.canonicalize_dtype(np.float64) == np.float64:
        return function(*arguments)
    if is_traced(arguments) or staging():
        return _call(function, *arguments)
    with jax.enable_x64(True):
        return function(*arguments)


def _evaluate(*operands: AnyArray, function: _Function) -> list[AnyArray]:
    with own_transfers():
        return [x if isinstance(x, jax.Array) else jax.device_put(x) for x in function(*operands)]


def _vmap(
    axis_data: Any, operands: Sequence[AnyArray], axes: Sequence[int | None], *, function: _Function
) -> tuple[list[AnyArray], list[int | None]]:
    if all(axis is None for axis in axes):
        results = _bind(function, *operands)
        return results, [None] * len(results)
    results = _bind(jax.vmap(function, tuple(axes)), *operands)
    return results, [0] * len(results)


def _has_tangent(x: AnyArray) -> bool:
    return jnp.issubdtype(x.dtype, jnp.inexact)


def _jvp(
    operands: Sequence[AnyArray], tangents: Sequence[Any], *, function: _Function
) -> tuple[list[AnyArray], list[Any]]:
    """One call gives the results and what the derivative needs, and a second is linear."""
    moving, trees = [not unstable.is_zero(tangent) for tangent in tangents], []

    def forward(*operands: AnyArray) -> list[AnyArray]:
        def of_moving(*moved: AnyArray) -> tuple[list[AnyArray], list[AnyArray]]:
            results = function(*_merged(moving, moved, operands))
            return list(filter(_has_tangent, results)), results

        _, linear, results = jax.linearize(of_moving, *compress(operands, moving), has_aux=True)
        # Known residuals stay inside `linear`. Others have to leave this call as its results.
        residuals, linear_tree = jax.tree.flatten(linear)
        known = not is_traced(residuals)
        leaves, tree = jax.tree.flatten((results, [] if known else _pack(residuals)))
        trees.extend([tree, linear_tree, residuals if known else []])
        return leaves

    found = _bind(forward, *operands)
    tree, linear_tree, kept = trees
    results, packed = tree.unflatten(found)
    packed, packed_tree = jax.tree.flatten(packed)
    count = len(packed)

    def tangent_map(*arrays: AnyArray) -> list[AnyArray]:
        residuals = _unpack(packed_tree.unflatten(arrays[:count])) if count else kept
        return linear_tree.unflatten(residuals)(*arrays[count:])

    moved = _bind(tangent_map, *packed, *compress(tangents, moving))
    return results, _merged(map(_has_tangent, results), moved, map(unstable.zero_tangent, results))


def _transpose(cotangents: Sequence[Any], *operands: Any, function: _Function) -> list[Any]:
    linear = list(map(unstable.is_linear, operands))
    types = [unstable.linear_type(x) for x in compress(operands, linear)]
    known = [not own for own in linear]
    used = [not unstable.is_zero(x) for x in cotangents]

    def transposed(*arrays: AnyArray) -> Sequence[AnyArray]:
        given = _merged(known, arrays, [None] * len(known))

        def of_linear(*varied: AnyArray) -> list[AnyArray]:
            return list(compress(function(*_merged(linear, varied, given)), used))

        return jax.linear_transpose(of_linear, *types)(list(arrays[sum(known) :]))

    found = _bind(transposed, *compress(operands, known), *compress(cotangents, used))
    return _merged(linear, found, [None] * len(linear))


_primitive = unstable.define_primitive(
    "jaxnt_x64",
    evaluate=_evaluate,
    types=lambda *operands, function: function.types(*operands),
    lower=unstable.lowering(lambda *operands, function: function(*operands)),
    vmap=_vmap,
    jvp=_jvp,
    transpose=_transpose,
)
