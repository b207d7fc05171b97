"""Tensors as arrays and arrays as tensors, so that both stand on the same memory."""

import contextlib
import functools
import os
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
import torch
from torch import Tensor

from .._common import AnyArray, forked, refuse_if_forked
from .._runtime import numpy_results

HOST = torch.device("cpu")
# Copying this many takes less time than an exchange by DLPack.
_COPIED_NUMBERS = 2**13
# XLA's GPU programs refuse an argument whose address is no multiple of this.
_ALIGNMENT = 16
# JAX's settings for a GPU's memory. The first says whether it takes most of that at once.
_MEMORY_SETTINGS = (
    "XLA_PYTHON_CLIENT_PREALLOCATE",
    "XLA_PYTHON_CLIENT_MEM_FRACTION",
    "XLA_CLIENT_MEM_FRACTION",
    "XLA_PYTHON_CLIENT_ALLOCATOR",
)


def leave_memory_to_torch() -> None:
    """Have JAX take a GPU's memory only as it needs it, unless the user has chosen a setting."""
    if not any(map(os.environ.get, _MEMORY_SETTINGS)):
        os.environ[_MEMORY_SETTINGS[0]] = "false"


@functools.cache
def _jax_device(device: torch.device) -> Any:
    """JAX's name for a device, or None if it cannot use that device."""
    if device.type not in ("cpu", "cuda"):
        return None
    try:
        known = jax.local_devices(backend="cpu" if device.type == "cpu" else "gpu")
    except RuntimeError:
        return None
    if device.type == "cpu":
        return known[0]
    return next((own for own in known if own.local_hardware_id == device.index), None)


def solving_device(device: torch.device) -> torch.device:
    """Where tensors on `device` are solved: there if JAX can use it, and otherwise on the host."""
    if device != HOST:
        refuse_if_forked(f"use the device {device}")
    return HOST if device == HOST or _jax_device(device) is None else device


@contextlib.contextmanager
def jax_on(device: torch.device) -> Iterator[None]:
    """JAX with float64, on `device`. These settings hold for this thread and this block only."""
    own = None if forked() else _jax_device(device)
    with jax.enable_x64(True), jax.default_device(own), numpy_results():
        yield


def _is_lazy(tensor: Tensor) -> bool:
    """DLPack would drop a pending conjugation or negation, and lazy zeros have no memory."""
    return tensor.is_conj() or tensor.is_neg() or not tensor.data_ptr()


def _copied(tensor: Tensor) -> Tensor:
    fresh = torch.empty_like(tensor, memory_format=torch.contiguous_format)
    if tensor.device != HOST or _is_lazy(tensor):
        return fresh.copy_(tensor)
    # After a copy by PyTorch, its threads spin for milliseconds on the cores that the solver needs.
    np.copyto(fresh.numpy(), tensor.numpy())
    return fresh


def to_array(tensor: Tensor, copy: bool = False) -> AnyArray:
    """On the host this is a NumPy array, whose zeros the solver can see and which needs no jit."""
    tensor = tensor.detach()
    if tensor.device == HOST and not _is_lazy(tensor):
        return tensor.numpy().copy() if copy else tensor.numpy()
    tensor = _copied(tensor) if copy or _is_lazy(tensor) else tensor
    return tensor.numpy() if tensor.device == HOST else _exported(_aligned(tensor))


def _aligned(tensor: Tensor) -> Tensor:
    """A slice can start anywhere in its storage. New memory is aligned."""
    fits = tensor.is_contiguous() and tensor.data_ptr() % _ALIGNMENT == 0
    return tensor if fits else _copied(tensor)


def _exported(tensor: Tensor) -> jax.Array:
    """PyTorch hands over a CUDA tensor only while that tensor's device is the current one."""
    with torch.cuda.device(tensor.device):
        return jax.dlpack.from_dlpack(tensor)


def in_jax(arrays: Iterable[AnyArray]) -> list[jax.Array]:
    return [x if isinstance(x, jax.Array) else jax.device_put(x) for x in arrays]


def as_tensors(
    arrays: Sequence[AnyArray], others: Iterable[Tensor], device: torch.device, copy: bool
) -> list[Tensor]:
    """Tensors that may be written to: none shares its memory with another, or with `others`."""
    taken, tensors = {tensor.data_ptr() for tensor in others}, []
    for array in arrays:
        # Either way this waits for JAX, which must have read its inputs before they can change.
        if not isinstance(array, jax.Array) or (device == HOST and array.size <= _COPIED_NUMBERS):
            tensor = torch.from_numpy(np.array(array, order="C"))
            tensors.append(tensor if device == HOST else tensor.to(device))
            continue
        tensor = torch.from_dlpack(array.block_until_ready())
        is_copied = copy or device != HOST or tensor.data_ptr() in taken
        tensors.append(_copied(tensor) if is_copied else tensor)
        taken.add(tensor.data_ptr())
    if device != HOST:
        # JAX reuses its memory as soon as that is dropped, without waiting for PyTorch's stream. So
        # PyTorch keeps none of it, and the arrays live until they have been copied.
        torch.cuda.current_stream(device).synchronize()
    return tensors
