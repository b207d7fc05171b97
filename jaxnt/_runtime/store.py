"""Compiled programs on disk, in JAX's cache folder, so that a new process need not trace them.

A program's entry is named for its traced text, as in JAX's own cache. A shortcut leads to it from
all that the trace depends on: jaxnt's source, the job, the plan and the shapes.
"""

import contextlib
import dataclasses
import functools
import hashlib
import os
import platform
import secrets
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox
import jax
import jaxlib
import numpy as np

from .._common import unstable

_PACKAGE = Path(__file__).parents[1]
# These only call the solver, so no program holds their code.
_CALLERS = ("cvxpy", "nn", "poly", "torch", "_cli", "_io")
# The lines of /proc/cpuinfo that say which instructions there are, on x86 and on Arm.
_PROCESSOR_FIELDS = ("vendor_id", "model", "flags", "Features", "CPU implementer", "CPU part")
# Options with these in their names say where programs are kept or run, and what is said of them.
_IDLE_OPTIONS = ("cache", "_log_", "_logging_", "default_device")
_DIGEST_BYTES = hashlib.sha256().digest_size
# How XLA refuses a program, and how an interface that has changed refuses its arguments.
_REFUSALS = (ValueError, RuntimeError, TypeError, AttributeError)


def _source_digest() -> str | None:
    digest = hashlib.sha256()
    names = sorted(path.relative_to(_PACKAGE) for path in _PACKAGE.rglob("*.py"))
    try:
        for name in (name for name in names if name.parts[0] not in _CALLERS):
            digest.update(name.as_posix().encode() + b"\0" + (_PACKAGE / name).read_bytes())
    except OSError:
        return None
    return digest.hexdigest() if names else None


# Taken on import: the files may be edited or upgraded while this process runs the old code.
_SOURCE = _source_digest()


@functools.cache
def _processor() -> list[str]:
    try:
        first, *_ = Path("/proc/cpuinfo").read_text().split("\n\n")
    except OSError:
        # Where the instructions are not listed, a program is trusted only on its own machine.
        return [platform.node(), platform.processor()]
    return [line for line in first.splitlines() if line.startswith(_PROCESSOR_FIELDS)]


def _describe(value: Any) -> Any:
    """A form whose `repr` says all of `value`. LookupError for what is defined elsewhere."""
    kind = type(value)
    if kind in (type(None), bool, int, float, str, bytes, range) or isinstance(value, np.generic):
        return value
    if kind is jax.ShapeDtypeStruct:
        return value.shape, value.dtype.name
    if kind is tuple:
        return list(map(_describe, value))
    home = value if callable(value) and hasattr(value, "__qualname__") else kind
    package, _, module = home.__module__.partition(".")
    name = home.__module__, home.__qualname__
    if package == "jaxnt" and not module.startswith(_CALLERS) and "<" not in home.__qualname__:
        if home is value and not hasattr(value, "__self__"):
            return name
        if isinstance(value, tuple):
            return name, _describe(tuple(value))
        if dataclasses.is_dataclass(value):
            return name, [_describe(getattr(value, f.name)) for f in dataclasses.fields(value)]
    raise LookupError(name)


def folder() -> Path | None:
    """Where programs are kept. A folder in the cloud, or of limited size, is left to JAX."""
    options = unstable.options()
    enabled = options.get("jax_enable_compilation_cache")
    chosen = enabled and options.get("jax_compilation_cache_dir")
    limited = options.get("jax_compilation_cache_max_size", -1) != -1
    fit = chosen and not limited and "://" not in str(chosen) and unstable.can_store()
    return Path(str(chosen)) if fit else None


def _name(kind: str, *facts: Any) -> str:
    options = unstable.options().items()
    surroundings = (
        [module.__version__ for module in (jax, jaxlib, np, equinox)],
        [platform.python_version(), platform.system(), platform.machine(), *_processor()],
        os.environ.get("XLA_FLAGS"),
        sorted(item for item in options if not any(part in item[0] for part in _IDLE_OPTIONS)),
    )
    return f"jaxnt-{kind}-{hashlib.sha256(repr((surroundings, facts)).encode()).hexdigest()}"


def shortcut_name(key: tuple[Any, ...]) -> str | None:
    """None if the source and `key` may not say all that the trace depends on."""
    try:
        return _SOURCE and _name("shortcut", _SOURCE, _describe(key))
    except LookupError:
        return None


def _checksum(path: Path, body: bytes) -> bytes:
    """It covers the name too, so that a sound entry under another's name is not trusted."""
    return hashlib.sha256(path.name.encode() + body).digest()


def _read(path: Path) -> bytes | None:
    try:
        data = path.read_bytes()
    except OSError:
        return None
    checksum, body = data[:_DIGEST_BYTES], data[_DIGEST_BYTES:]
    return zlib.decompress(body) if checksum == _checksum(path, body) else None


def _write(path: Path, content: bytes) -> None:
    """Write an entry whole or not at all. A full or read-only folder only loses the entry."""
    draft = path.with_name(f".{path.name}.{secrets.token_hex(8)}")
    body = zlib.compress(content, 1)
    with contextlib.suppress(OSError):
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(_checksum(path, body) + body)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)


def _load(path: Path, device: Any) -> jax.stages.Compiled | None:
    """The program, or None if its entry is missing, damaged or refused by XLA."""
    content = _read(path)
    try:
        return None if content is None else unstable.deserialise(content, device)
    except _REFUSALS:
        return None


def holds(place: Path, key: tuple[Any, ...], options: dict[str, Any]) -> bool:
    """Whether `fetch` is likely to find the program without tracing it."""
    shortcut = shortcut_name((key, tuple(options.items())))
    target = _read(place / shortcut) if shortcut else None
    return bool(target) and os.path.isfile(place / target.decode())


def fetch(
    place: Path,
    key: tuple[Any, ...],
    lower: Callable[[], jax.stages.Lowered],
    options: dict[str, Any],
    device: Any,
) -> jax.stages.Compiled:
    """`lower().compile(options)`, from the folder `place` if it is there. `key` describes it."""
    shortcut = shortcut_name((key, tuple(options.items())))
    target = _read(place / shortcut) if shortcut else None
    if target and (program := _load(place / target.decode(), device)):
        return program
    lowered = lower()
    # The text leaves out the arguments that are not used. If those are unknown, nothing is shared.
    used = unstable.used_arguments(lowered) or secrets.token_hex(16)
    path = place / _name("program", options, lowered.as_text(), str(lowered.args_info), used)
    if not (program := _load(path, device)):
        program = unstable.compile_uncached(lowered, options)
        with contextlib.suppress(*_REFUSALS):
            _write(path, unstable.serialise(program))
    if shortcut:
        _write(place / shortcut, path.name.encode())
    return program
