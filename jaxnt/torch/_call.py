"""Calling one of jaxnt's functions with tensors anywhere among its arguments."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import torch
from torch import Tensor

from .._api import Call, Moves, as_array
from .._common import AnyArray
from ._autograd import AsCall, apply, needs_gradient
from ._memory import HOST, solving_device


def _is_inexact(tensor: Tensor) -> bool:
    return tensor.is_floating_point() or tensor.is_complex()


def _in_precision(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """`tensor` in the precision of the real `dtype`. Complex stays complex, and whole whole."""
    if tensor.is_complex():
        return tensor.to(torch.promote_types(dtype, torch.complex64))
    return tensor.to(dtype) if tensor.is_floating_point() else tensor


class Placement(NamedTuple):
    """Where results go, and in which real dtype. Without a dtype, the solver's choice stands."""

    device: torch.device
    dtype: torch.dtype | None

    @classmethod
    def of(cls, *data: Any) -> "Placement":
        """The problem's tensors decide. Those on the host go along with any device."""
        tensors = [leaf for leaf in jax.tree.leaves(data) if isinstance(leaf, Tensor)]
        devices = {tensor.device for tensor in tensors} - {HOST}
        if len(devices) > 1:
            names = " and ".join(sorted(map(str, devices)))
            raise ValueError(f"the tensors must be on one device, got {names}")
        dtypes = [tensor.dtype.to_real() for tensor in tensors if _is_inexact(tensor)]
        dtype = functools.reduce(torch.promote_types, dtypes) if dtypes else None
        return cls(devices.pop() if devices else HOST, dtype)

    def data(self, leaf: Any) -> Any:
        """An array that is no tensor takes the tensors' precision, as a Python number would."""
        if self.dtype is None or isinstance(leaf, Tensor) or not hasattr(leaf, "dtype"):
            return leaf
        if not jnp.issubdtype(leaf.dtype, jnp.inexact):
            return leaf
        if isinstance(leaf, np.generic):
            return leaf.item()
        dtype = np.float64 if self.dtype == torch.float64 else np.float32
        dtype = np.result_type(dtype, np.complex64) if leaf.dtype.kind == "c" else dtype
        return np.asarray(as_array("data", leaf), dtype)

    def result(self, tensor: Tensor) -> Tensor:
        if tensor.dtype in (self.dtype, torch.int32) and tensor.device == self.device:
            return tensor
        return (tensor if self.dtype is None else _in_precision(tensor, self.dtype)).to(self.device)


def _readable(tensor: Tensor, device: torch.device) -> Tensor:
    """`tensor` as the solver takes it: dense, in single precision at least, and within reach."""
    if tensor.layout != torch.strided:
        tensor = tensor.to_dense()
    if _is_inexact(tensor) and tensor.dtype.to_real() != torch.float64:
        tensor = _in_precision(tensor, torch.float32)
    return tensor.to(device) if needs_gradient(tensor) or tensor.device != HOST else tensor


class WithRepeats(NamedTuple):
    """A function whose calls can go as jitted programs, once they are repeated."""

    function: Callable[..., Any]
    as_call: AsCall  # takes `moves`, and then the function's arguments

    def __call__(self, *data: Any, **options: Any) -> Any:
        return self.function(*data, **options)


def detached(tree: Any) -> Any:
    return jax.tree.map(lambda x: x.detach() if isinstance(x, Tensor) else x, tree)


def call(
    function: Callable[..., Any], data: Sequence[Any], options: Mapping[str, Any], place: Placement
) -> Any:
    """`function(*data, **options)`, with tensors in place of the arrays that it returns."""
    # The answer does not depend on the start, whose own graph may have been freed long ago.
    options = {name: detached(x) if name == "warm_start" else x for name, x in options.items()}
    leaves, structure = jax.tree.flatten((data, options))
    leaves = list(map(place.data, leaves))
    device = solving_device(place.device)
    tensors = {i: _readable(x, device) for i, x in enumerate(leaves) if isinstance(x, Tensor)}
    positions = list(tensors)
    recorded = any(map(needs_gradient, tensors.values()))
    # The backward pass must not see a later change to a NumPy array either.
    constants = {
        i: x.copy() if recorded and isinstance(x, np.ndarray) else x
        for i, x in enumerate(leaves)
        if i not in tensors
    }

    def of_arrays(function: Callable[..., Any], *arrays: AnyArray) -> Any:
        given = constants | dict(zip(positions, arrays, strict=True))
        data, options = jax.tree.unflatten(structure, [given[i] for i in range(len(given))])
        return function(*data, **options)

    def as_call(moves: Moves, *arrays: AnyArray) -> Call | None:
        if isinstance(function, WithRepeats):
            return of_arrays(functools.partial(function.as_call, moves), *arrays)

    results = apply(functools.partial(of_arrays, function), device, list(tensors.values()), as_call)
    return jax.tree.map(place.result, results)
