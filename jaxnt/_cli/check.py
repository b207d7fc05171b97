"""`jaxnt check`: whether the solver works on the default device, as a Markdown table.

The rows are measured in a second process. If one crashes or hangs, a new process goes on with the
next. This process never starts JAX, which would take most of a GPU's memory for itself.
"""

import contextlib
import multiprocessing
import platform
import signal
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from importlib import metadata
from typing import Any

import jax

from .._runtime import execution_mode
from . import check_rows
from .check_rows import Measured, Row
from .console import Exit, configure_jax
from .demo import describe_device

# On a GPU the command is promised to end within eight minutes, which leaves time to start and stop.
_SECONDS = 450
_PACKAGES = ("jaxnt", "jax", "jaxlib", "numpy", "jax-cuda13-plugin", "jax-cuda12-plugin", "torch")
_HEADER = (
    *("problems", "precision", "through", "batch", "compile, s", "solve, µs"),
    *("with gradient, µs", "error", "gradient's error", "result"),
)


class _Lost(Exception):
    """The measuring process has ended, or has taken too long."""


def _or_failure(function: Callable[..., Any], *arguments: Any) -> Any:
    """The function's result, or its error as one short line."""
    try:
        return function(*arguments)
    except Exception as error:
        return " ".join(f"{type(error).__name__}: {error}".replace("|", "/").split())[:300]


def _device() -> tuple[str, bool]:
    """Its name, and whether it is an accelerator."""
    device = jax.local_devices()[0]
    return describe_device(device), device.platform != "cpu"


def _work(connection: Any, measure: Callable[[Row], Measured], rows: Sequence[Row]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent, which ends this.
    configure_jax()
    connection.send(_or_failure(_device))
    for row in rows:
        connection.send(_or_failure(measure, row))


@contextlib.contextmanager
def _worker(
    measure: Callable[[Row], Measured], rows: Sequence[Row]
) -> Iterator[Callable[[float], Any]]:
    """A function that waits so many seconds for the device, and then for each row's result."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=_work, args=(theirs, measure, rows), daemon=True)
    process.start()
    theirs.close()

    def receive(seconds: float) -> Any:
        if not ours.poll(max(seconds, 0)):
            raise _Lost("out of time")
        try:
            return ours.recv()
        except EOFError:
            process.join()
            raise _Lost(f"the process crashed with code {process.exitcode}") from None

    try:
        yield receive
    finally:
        process.kill()
        process.join()


def _results(
    measure: Callable[[Row], Measured], rows: Sequence[Row], seconds: float
) -> Generator[Any]:
    """The device's name, and then for each row its `Measured` or the reason that it has none."""
    start = time.monotonic()
    left = list(rows)
    named = False
    accelerator = False

    def patience() -> float:
        # A row that hangs must leave time for the rest. A slow CPU may take what it needs.
        return min(seconds / 2, start + seconds - time.monotonic()) if accelerator else seconds

    while left:
        with _worker(measure, left) as receive:
            try:
                device = receive(patience())
            except _Lost as error:
                device = str(error)
            if isinstance(device, str):
                yield from ["none"] * (not named) + [device] * len(left)
                return
            name, accelerator = device
            if not named:
                named = True
                yield name
            try:
                while left:
                    left.pop(0)
                    yield receive(patience())
            except _Lost as error:
                yield str(error)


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


def check(
    measure: Callable[[Row], Measured] = check_rows.measure, seconds: float = _SECONDS
) -> Exit:
    rows, failures = check_rows.rows(), 0
    print(f"- Versions: {_versions()}\n- System: {platform.platform()}", flush=True)
    with contextlib.closing(_results(measure, rows, seconds)) as results:
        way = ", on NumPy as JAXNT_EXECUTION asks" * (execution_mode() == "numpy")
        print(f"- Device: {next(results)}{way}\n")
        _print_line(_HEADER)
        _print_line(["---"] * len(_HEADER))
        for row, result in zip(rows, results, strict=True):
            _print_line([*row, *_cells(result)])
            failures += isinstance(result, str) or bool(result.faults)
    print(
        f"\n{len(rows) - failures} of {len(rows)} rows are right. Times in µs are for one problem."
    )
    return Exit.NOT_SOLVED if failures else Exit.SOLVED
