"""Keeping results in NumPy for as long as jaxnt itself works on them.

Outside `jit`, each of JAX's operations is compiled at first, and costs a call ever after.
"""

import contextlib
import threading
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax.typing import DTypeLike

from .._common import forked, own_transfers, staging
from .host import prefers_host
from .job import Job
from .modes import execution_mode

Tree = TypeVar("Tree")


class _Wish(threading.local):
    numpy = False


_wish = _Wish()


@contextlib.contextmanager
def numpy_results() -> Iterator[None]:
    """In this block, a job on NumPy's arrays gives NumPy's where it can."""
    earlier = _wish.numpy
    try:
        _wish.numpy = True
        with own_transfers():
            yield
    finally:
        _wish.numpy = earlier


def stays_in_numpy(job: Job, operands: Sequence[Any]) -> bool:
    if not (_wish.numpy and all(isinstance(x, np.ndarray | np.generic) for x in operands)):
        return False
    is_running = jax.sharding.get_abstract_mesh().empty and not staging()
    return is_running and prefers_host(job, execution_mode(), operands)


def handed_back(results: Tree, dtype: DTypeLike) -> Tree:
    """With JAX's arrays for NumPy's, if JAX can hold the precision `dtype` and they are wanted."""
    if _wish.numpy or forked() or jax.dtypes.canonicalize_dtype(dtype) != dtype:
        return results
    leaves, structure = jax.tree.flatten(results)
    plain = [i for i, x in enumerate(leaves) if isinstance(x, np.ndarray | np.generic)]
    if not plain:
        return results
    placed = jax.device_put([np.asarray(leaves[i]) for i in plain], may_alias=True)
    for i, array in zip(plain, placed, strict=True):
        leaves[i] = array
    return structure.unflatten(leaves)
