"""`jaxnt check`: whether the solver works on the default device, as a Markdown table."""

import contextlib
import math
import platform
import time
from collections.abc import Sequence
from importlib import metadata

import jax

from .._runtime import execution_mode
from . import check_rows
from .check_rows import Measured, Row
from .console import Exit
from .demo import describe_device

# On a GPU no row starts after this many seconds, so that the command ends within ten minutes.
_SECONDS = 500
_PACKAGES = ("jaxnt", "jax", "jaxlib", "numpy", "jax-cuda13-plugin", "jax-cuda12-plugin", "torch")
_HEADER = (
    *("problems", "precision", "through", "kernels", "batch", "compile, s", "solve, µs"),
    *("with gradient, µs", "error", "gradient's error", "result"),
)


def _measured(row: Row) -> Measured | str:
    """Or the row's error, as one short line."""
    try:
        return check_rows.measure(row)
    except Exception as error:
        return " ".join(f"{type(error).__name__}: {error}".replace("|", "/").split())[:300]


def _versions() -> str:
    found = [f"Python {platform.python_version()}"]
    for name in _PACKAGES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            found.append(f"{name} {metadata.version(name)}")
    return ", ".join(found)


def _cells(result: Measured | str) -> list[str]:
    if isinstance(result, str):
        return [*[""] * 6, f"FAILED: {result}"]
    times = result.solve_seconds, result.gradient_seconds
    return [
        f"{result.batch:,}",
        f"{result.compile_seconds:.1f}",
        *(f"{1e6 * seconds / result.batch:,.1f}" for seconds in times),
        *(f"{error:.0e}" for error in (result.error, result.gradient_error)),
        f"FAILED: {'; '.join(result.faults)}" if result.faults else "ok",
    ]


def _print_line(cells: Sequence[str]) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def check() -> Exit:
    print(f"- Versions: {_versions()}\n- System: {platform.platform()}", flush=True)
    rows, device, failures = check_rows.rows(), jax.local_devices()[0], 0
    deadline = math.inf if device.platform == "cpu" else time.monotonic() + _SECONDS
    way = ", on NumPy as JAXNT_EXECUTION asks" * (execution_mode() == "numpy")
    print(f"- Device: {describe_device(device)}{way}\n")
    _print_line(_HEADER)
    _print_line(["---"] * len(_HEADER))
    for row in rows:
        result = _measured(row) if time.monotonic() < deadline else "out of time"
        _print_line([*row, *_cells(result)])
        failures += isinstance(result, str) or bool(result.faults)
    print(
        f"\n{len(rows) - failures} of {len(rows)} rows are right. Times in µs are for one problem."
    )
    return Exit.NOT_SOLVED if failures else Exit.SOLVED
