"""Living with the caller's JAX transformations and modes."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax

from . import unstable
from .unstable import Tracer, guards_transfers


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(trees))


_probe = unstable.define_probe("jaxnt_probe")


def staging() -> bool:
    """Whether operations are being recorded, as under `jit`. A plain `grad` or `vmap` runs them."""
    return isinstance(_probe(), Tracer)


def own_transfers() -> contextlib.AbstractContextManager[None]:
    """Set aside the caller's transfer guard, which is for their own arrays."""
    return jax.transfer_guard("allow") if guards_transfers() else contextlib.nullcontext()


@contextlib.contextmanager
def usual_promotion() -> Iterator[None]:
    """Set aside the caller's strict rules for ranks and dtypes, which are for their own code."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield
