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
_mode = jax.make_user_context(None)


def _checked(name: str, mode: Any) -> Mode:
    if not isinstance(mode, str) or mode not in get_args(Choice):
        raise ValueError(f"{name} must be 'auto', 'numpy' or 'compiled', got {mode!r}")
    return mode  # pyright: ignore[reportReturnType]


@contextlib.contextmanager
def execution(way: Choice) -> Iterator[None]:
    """Choose how the solves of this thread and this block run on the CPU.

    Exports, meshes and accelerators are always compiled. Outside `jit`, a small batch that is
    committed to no device runs on the CPU unless `way` is "compiled". The environment variable
    JAXNT_EXECUTION chooses for a whole process.

    Args:
        way: With "numpy" the solver is never compiled, and with "compiled" always. With "auto", a
            shape of problem runs on NumPy until compiling pays, or is compiled at once under `jit`.
    """
    with _mode(_checked("way", way)):
        yield


def in_mode(mode: Mode) -> contextlib.AbstractContextManager[Any]:
    return _mode(mode)


def execution_mode() -> Mode:
    return _mode.value or _checked("JAXNT_EXECUTION", os.environ.get("JAXNT_EXECUTION") or "auto")
