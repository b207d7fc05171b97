"""Whether jobs on the CPU run on NumPy or as compiled programs, as the caller has chosen."""

import contextlib
import os
from collections.abc import Iterator
from typing import Any, Literal, TypeAlias, get_args

import jax

Choice: TypeAlias = Literal["auto", "numpy", "compiled"]
# "counted" is "auto" inside a `jit` of jaxnt's own, where the caller has asked for no compilation.
Mode: TypeAlias = Choice | Literal["counted"]


# Unlike a plain variable, this is part of the key of every cached trace.
_way = jax.make_user_context(None)


def _checked(name: str, way: Any) -> Mode:
    if not isinstance(way, str) or way not in get_args(Choice):
        raise ValueError(f"{name} must be 'auto', 'numpy' or 'compiled', got {way!r}")
    return way  # pyright: ignore[reportReturnType]


@contextlib.contextmanager
def execution(way: Choice) -> Iterator[None]:
    """Choose how the solves of this thread and this block run on the CPU.

    Exports, meshes and accelerators are always compiled. Outside `jit`, a small batch that is
    committed to no device runs on the CPU unless the way is "compiled". The environment variable
    JAXNT_EXECUTION chooses for a whole process.

    Args:
        way: With "numpy" the solver is never compiled, and with "compiled" always. With "auto", a
            shape of problem runs on NumPy until compiling pays, or is compiled at once under `jit`.
    """
    with _way(_checked("way", way)):
        yield


def in_mode(way: Mode) -> contextlib.AbstractContextManager[Any]:
    return _way(way)


def execution_mode() -> Mode:
    return _way.value or _checked("JAXNT_EXECUTION", os.environ.get("JAXNT_EXECUTION") or "auto")
