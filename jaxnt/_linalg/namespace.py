"""The array functions of the solver, which are JAX's unless this thread is `on_numpy`.

Code that runs inside a job names them through `xp`, and takes its loops from control.py. It never
writes `x += y`, which on NumPy would change an array that others hold.
"""

import contextlib
import threading
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np


class _Namespace(threading.local):
    """A name is looked up once for each thread and library, and is then a plain attribute."""

    library: Any = jnp

    def __getattr__(self, name: str) -> Any:
        value = vars(self)[name] = getattr(self.library, name)
        return value


_namespace = _Namespace()
if TYPE_CHECKING:
    xp = jnp
else:
    xp = _namespace


def is_numpy() -> bool:
    return _namespace.library is np


@contextlib.contextmanager
def _computing_with(library: Any) -> Iterator[None]:
    names = vars(_namespace)
    earlier = dict(names)
    try:
        names.clear()
        _namespace.library = library
        yield
    finally:
        names.clear()
        names.update(earlier)


@contextlib.contextmanager
def on_numpy() -> Iterator[None]:
    """Compute with NumPy in this thread. As in XLA, a NaN or an overflow passes in silence."""
    with _computing_with(np), np.errstate(all="ignore"):
        yield


def on_jax() -> contextlib.AbstractContextManager[None]:
    """For code that traces. A signal's handler may call it in the middle of a solve on NumPy."""
    return _computing_with(jnp)
