"""Checks on a caller's arguments, with errors that name the argument."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._common import AnyArray
from .._cones import Cone, dual_cone

Cones = Cone | Sequence[Cone] | None


def named_blocks(name: str, value: Any, cones: Cones) -> dict[str, Any]:
    if cones is None or isinstance(cones, Cone):
        return {name: value}
    if not isinstance(value, list | tuple) or len(value) != len(cones):
        came = f"{len(value)} blocks" if isinstance(value, list | tuple) else type(value).__name__
        raise ValueError(
            f"{name} must be a list or tuple of {len(cones)} blocks, one for each cone, got {came}"
        )
    return {f"{name}[{index}]": block for index, block in enumerate(value)}


def check_cones(cones: Any) -> None:
    several = isinstance(cones, list | tuple) and cones and all(isinstance(c, Cone) for c in cones)
    if not (cones is None or isinstance(cones, Cone) or several):
        raise TypeError(
            "cones must be a cone or a non-empty list of cones, such as [PSD(3), Nonnegative(2)], "
            f"got {cones!r}"
        )


def dual_cones(cones: Cones) -> Cones:
    """The blocks of the standard form whose S lies in `cones`."""
    check_cones(cones)
    if isinstance(cones, Cone):
        return dual_cone(cones)
    return None if cones is None else [dual_cone(cone) for cone in cones]


def matrix_order(name: str, matrix: AnyArray) -> int:
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2] or matrix.shape[-1] == 0:
        raise ValueError(f"{name} must have shape [..., n, n] with n ≥ 1, got {matrix.shape}")
    return matrix.shape[-1]


def batch_axes(
    name: str, array: AnyArray, own: tuple[int, ...], reason: str, complex_: bool = False
) -> tuple[int, ...]:
    """The axes before `own`, which `array` must end in."""
    lead = array.ndim - len(own)
    if lead < 0 or array.shape[lead:] != own:
        expected = ", ".join(["...", *map(str, own)])
        wanted = f"{name} must have shape [{expected}] {reason}".rstrip()
        raise ValueError(f"{wanted}, got {array.shape}")
    if jnp.iscomplexobj(array) and not complex_:
        raise TypeError(
            f"{name} must be real, got {array.dtype}. Only Hermitian blocks are complex."
        )
    return array.shape[:lead]


def broadcast(batches: Mapping[str, tuple[int, ...]]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*batches.values())
    except ValueError:
        came = ", ".join(f"{name} {batch}" for name, batch in batches.items() if batch)
        raise ValueError(f"batch axes must broadcast against each other, got {came}") from None
