"""Calling one of jaxnt's functions with tensors anywhere among its arguments."""

import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from numbers import Number
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import torch
from torch import Tensor

from .._api import as_array, checked_smoothing
from .._common import AnyArray, forked
from .._runtime import execution_mode
from ._autograd import apply, needs_gradient
from ._memory import HOST, solving_device, to_array
from ._passes import JittedPasses

# For each layer, and for the solver's own functions. Each serves any shapes.
_KEPT_PASSES = 32
_NUMERIC = Tensor, np.ndarray, jax.Array, Number


def _is_inexact(dtype: torch.dtype) -> bool:
    return dtype.is_floating_point or dtype.is_complex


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
        devices = {tensor.device for tensor in tensors if not tensor.is_cpu}
        if len(devices) > 1:
            names = " and ".join(sorted(map(str, devices)))
            raise ValueError(f"the tensors must be on one device, got {names}")
        dtypes = {x.to_real() for x in {tensor.dtype for tensor in tensors} if _is_inexact(x)}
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
        if tensor.dtype in (self.dtype, torch.int32, torch.bool) and tensor.device == self.device:
            return tensor
        return (tensor if self.dtype is None else _in_precision(tensor, self.dtype)).to(self.device)


def _readable(tensor: Tensor, device: torch.device) -> Tensor:
    """`tensor` as the solver takes it: dense, in single precision at least, and within reach."""
    if tensor.layout != torch.strided:
        tensor = tensor.to_dense()
    if _is_inexact(dtype := tensor.dtype) and dtype.to_real().itemsize < 4:
        tensor = _in_precision(tensor, torch.float32)
    stays = tensor.is_cpu and (device == HOST or not needs_gradient(tensor))
    return tensor if stays else tensor.to(device)


def detached(tree: Any) -> Any:
    return jax.tree.map(lambda x: x.detach() if isinstance(x, Tensor) else x, tree)


def values_of(tree: Any) -> Any:
    """With NumPy's arrays for tensors on the host."""
    return jax.tree.map(
        lambda x: to_array(_readable(x, HOST)) if isinstance(x, Tensor) else x, tree
    )


def is_trained(tree: Any) -> bool:
    return any(isinstance(x, Tensor) and needs_gradient(x) for x in jax.tree.leaves(tree))


def as_argument(name: str, value: Any) -> Any:
    """Data as `jit` should take it: one array for a list of numbers, or another array-like."""
    if isinstance(value, Tensor) or any(isinstance(x, Tensor) for x in jax.tree.leaves(value)):
        return value
    return as_array(name, value)


def smoothing_argument(smoothing: Any) -> Any:
    """As `as_argument`. A constant is checked now, since `jit` would hide that it is 0."""
    if not isinstance(smoothing, Tensor):
        return checked_smoothing(smoothing)
    is_constant = smoothing.ndim == 0 and not needs_gradient(smoothing)
    return checked_smoothing(smoothing.item()) if is_constant else smoothing


def _applied(function: Callable[..., Any], structure: Any, *leaves: Any) -> Any:
    data, varying, options = structure.unflatten(leaves)
    return function(*data, **varying, **options)


def _jitted_passes(
    function: Callable[..., Any], structure: Any, wanted: tuple[bool, ...], mode: str, *options: Any
) -> JittedPasses:
    """`options` are the last of the leaves. The `mode` only tells programs apart."""
    return JittedPasses(lambda *leaves: _applied(function, structure, *leaves, *options), wanted)


def new_cache() -> Callable[..., JittedPasses]:
    return functools.lru_cache(_KEPT_PASSES, typed=True)(_jitted_passes)


def _can_jit(arguments: Sequence[Any], options: Sequence[Any]) -> bool:
    """Bad ones are left to the function, whose error names them."""
    is_numeric = all(isinstance(x, _NUMERIC) for x in arguments)
    is_static = all(isinstance(x, Hashable) and not isinstance(x, Tensor) for x in options)
    return is_numeric and is_static


def call(
    function: Callable[..., Any],
    data: Sequence[Any],
    options: Mapping[str, Any],
    place: Placement | None = None,
    varying: Mapping[str, Any] | None = None,
    cache: Callable[..., JittedPasses] | None = None,
) -> Any:
    """`function(*data, **varying, **options)`, with tensors in place of the arrays that it returns.

    With a `cache`, a call on the host goes through `JittedPasses`, with `options` static.
    On an accelerator that would compile the fallbacks too, and all of it for each size of batch.
    """
    place = place or Placement.of(data)
    leaves, structure = jax.tree.flatten((data, varying or {}, options))
    first, second, _ = (part.num_leaves for part in structure.children())
    device, count = solving_device(place.device), first + second
    leaves = [x if first <= i < count else place.data(x) for i, x in enumerate(leaves)]
    tensors = {i: _readable(x, device) for i, x in enumerate(leaves) if isinstance(x, Tensor)}
    wanted = tuple(i in tensors and needs_gradient(tensors[i]) for i in range(len(leaves)))
    positions, recorded = list(tensors), any(wanted)

    run, linearise = functools.partial(_applied, function, structure), None
    if cache and device == HOST and not forked() and _can_jit(leaves[:count], leaves[count:]):
        passes = cache(function, structure, wanted[:count], execution_mode(), *leaves[count:])
        run, linearise = passes.function if recorded else passes.results, passes.linearise
        leaves = leaves[:count]
    # The backward pass must not see a later change to a NumPy array either.
    constants = [
        None if i in tensors else x.copy() if recorded and isinstance(x, np.ndarray) else x
        for i, x in enumerate(leaves)
    ]

    def of_tensors(of_leaves: Callable[..., Any], *arrays: AnyArray) -> Any:
        given = dict(zip(positions, arrays, strict=True))
        return of_leaves(*map(given.get, range(len(constants)), constants))

    jitted = linearise and functools.partial(of_tensors, linearise)
    run = functools.partial(of_tensors, run)
    results, tree = apply(run, device, list(tensors.values()), jitted)
    return tree.unflatten(map(place.result, results))
