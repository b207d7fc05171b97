"""Arrays that may be NumPy's or JAX's, known or traced, and living with the caller's JAX modes."""

import contextlib
from collections.abc import Iterator
from typing import Any, TypeAlias

import jax
import numpy as np

from . import unstable
from .unstable import Tracer, guards_transfers

# A NumPy or a JAX array. A union of the two would not survive their arithmetic's annotations.
AnyArray: TypeAlias = Any
# An `AnyArray` for a single cone, or a sequence with one for each cone.
Blocks: TypeAlias = Any

# The spacing of float64's and of float32's numbers at 1.
EPS, SINGLE_EPS = (float(np.finfo(dtype).eps) for dtype in (np.float64, np.float32))
# Products and factorisations of matrices of moderate order leave up to this many roundings.
ROUNDINGS = 16


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(trees))


_probe = unstable.define_probe("jaxnt_probe")


def staging() -> bool:
    """Whether operations are being recorded, as under `jit`. A plain `grad` or `vmap` runs them."""
    return isinstance(_probe(), Tracer)


def own_transfers() -> contextlib.AbstractContextManager[None]:
    """Set aside the caller's transfer guard, which is for their own arrays."""
    return jax.transfer_guard("allow") if guards_transfers() else contextlib.nullcontext()


def readable_value(x: AnyArray | None) -> np.ndarray | None:
    """The value of `x`, if this process can read it now. Under `jit` or `vmap` it cannot."""
    if isinstance(x, np.ndarray):
        return x
    known = unstable.known_value(x)
    if known is None or not getattr(known, "is_fully_addressable", True):
        return None
    with own_transfers():
        return np.asarray(known)


@contextlib.contextmanager
def usual_promotion() -> Iterator[None]:
    """Set aside the caller's strict rules for ranks and dtypes, which are for their own code."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield
