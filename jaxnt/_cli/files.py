"""`jaxnt solve`."""

import json
import math
import os
import re
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from .._api import Arguments, solve, swap_primal_and_dual
from .._io import array_names, check_writable, is_npz, limits, read_npz, read_sdpa, write_npz
from .._methods import Method
from .._solution import Solution
from .._status import Status
from .console import Exit, complain, discard_output
from .slices import Arrays, solve_in_slices

# The name of an array in the archive of `--out`. With several files, a position comes first.
_RESULT = re.compile(r"(?:\d+/)?(file|status|objective|error|iterations|y|X|S)(?:_\d+)?")


def solve_files(
    files: Sequence[str], method: Method, tol: float | None, out: str | None, as_json: bool
) -> Exit:
    if out is not None and (cause := _unfit_output(out, files)):
        complain(f"--out {out}: {cause}")
        return Exit.BAD_INPUT

    def solver(*problem: Any) -> Arrays:
        return _arrays(solve(*problem, method=method, tol=tol), with_point=out is not None)

    code, saved = Exit.SOLVED, {}
    for number, file in enumerate(files):
        try:
            results, seconds = _solve_file(file, solver)
        except (OSError, ValueError, MemoryError, jax.errors.JaxRuntimeError) as error:
            complain(_describe(file, error))
            code = max(code, Exit.BAD_INPUT)
            continue
        printed = _print((json_lines if as_json else text_lines)(file, results, seconds))
        code = max(code, printed, _exit_code(file, results["status"]))
        if out is not None:
            prefix = f"{number}/" if len(files) > 1 else ""
            saved |= {prefix + name: x for name, x in (results | {"file": np.array(file)}).items()}
        elif printed != Exit.SOLVED:
            break
    if out is not None and saved:
        try:
            write_npz(out, saved)
        except OSError as error:
            complain(f"--out {_describe(out, error)}")
            code = max(code, Exit.BAD_INPUT)
    return code


def _unfit_output(out: str, files: Sequence[str]) -> str | None:
    """Why the results could not be saved, found before any time goes into them."""
    for file in files:
        linked = os.path.exists(out) and os.path.exists(file) and os.path.samefile(out, file)
        if linked or os.path.realpath(out) == os.path.realpath(file):
            return f"it would overwrite the input {file}"
    if not out.lower().endswith(".npz"):
        return "the name must end in .npz"
    try:
        check_writable(out)
        # An empty file, as `mktemp` makes, has nothing to lose.
        if os.path.exists(out) and os.path.getsize(out) and not _holds_only_results(out):
            return "it exists, and is no archive of earlier results. Name another file."
    except OSError as error:
        return error.strerror
    return None


def _holds_only_results(path: str) -> bool:
    found = [_RESULT.fullmatch(name) for name in array_names(path)]
    kinds = {match.group(1) for match in found if match}
    return all(found) and kinds >= {"file", "status", "objective"}


def _describe(file: str, error: Exception) -> str:
    cause = getattr(error, "strerror", None) or str(error) or "out of memory"
    # The readers name the file themselves.
    return cause if cause.startswith((f"{file}: ", f"{file}, line ")) else f"{file}: {cause}"


def _solve_file(file: str, solver: Callable[..., Arrays]) -> tuple[Arrays, float]:
    if is_npz(file):
        data = read_npz(file)
        _check_arrays(*data)
        start = time.perf_counter()
        results = solve_in_slices(solver, data, file)
    else:
        problem = read_sdpa(file)
        start = time.perf_counter()
        results = solver(*problem)
        # The format's primal is our dual, with the opposite sign.
        results["objective"] = 0 - results["dual_objective"]
        results["status"] = swap_primal_and_dual(results["status"])
    del results["dual_objective"]
    return {name: np.asarray(x) for name, x in results.items()}, time.perf_counter() - start


def _check_arrays(C: np.ndarray, A: np.ndarray, b: np.ndarray) -> None:
    """Check the whole batch, so that errors give the file's shapes and not a slice's."""
    try:
        problem = Arguments.check(C, A, b, None, "==")
    except TypeError as error:
        raise ValueError(error) from None
    if cause := limits.excess(len(problem.signs), 1, problem.cones):
        raise ValueError(cause)
    # Small arrays can broadcast to a batch of any size.
    count = math.prod(problem.batch)
    if count * math.prod(problem.cones[0].shape) * problem.dtype.itemsize > limits.MAX_NPZ_BYTES:
        raise ValueError(
            f"the batch {problem.batch} is too large: X would exceed {limits.MAX_NPZ_BYTES:,} bytes"
        )


def _arrays(solution: Solution, with_point: bool) -> Arrays:
    arrays = {
        "status": solution.status,
        "objective": solution.primal_objective,
        "dual_objective": solution.dual_objective,
        "error": solution.error,
        "iterations": solution.iterations,
    }
    if with_point:
        arrays["y"] = solution.y
        for name, value in (("X", solution.X), ("S", solution.S)):
            blocks = value if isinstance(value, tuple) else (value,)
            for index, block in enumerate(blocks):
                arrays[f"{name}_{index}" if len(blocks) > 1 else name] = block
    return {name: np.asarray(array) for name, array in arrays.items()}


def _print(lines: Iterable[str]) -> Exit:
    """A failure to print is only returned, since `--out` may still want the results."""
    try:
        for line in lines:
            print(line)
        print(end="", flush=True)
    except OSError as error:
        discard_output()
        if isinstance(error, BrokenPipeError):
            return Exit.BROKEN_PIPE
        complain(_describe("standard output", error))
        return Exit.BAD_INPUT
    return Exit.SOLVED


def _exit_code(file: str, status: np.ndarray) -> Exit:
    if invalid := np.count_nonzero(status == Status.INVALID_INPUT):
        complain(f"{file}: a NaN or an infinity in {invalid} of {status.size} problems")
        return Exit.BAD_INPUT
    return Exit.SOLVED if np.all(status == Status.OPTIMAL) else Exit.NOT_SOLVED


def json_lines(file: str, results: Arrays, seconds: float) -> Iterator[str]:
    """One object for each problem, in row-major order. A batch shares its time equally."""

    def finite(value: float) -> float | None:
        return float(value) if math.isfinite(value) else None

    columns = [results[name].flat for name in ("status", "objective", "error", "iterations")]
    for status, objective, error, iterations in zip(*columns, strict=True):
        record = {
            "file": file,
            "status": Status(status).name.lower(),
            "objective": finite(objective),
            "error": finite(error),
            "iterations": int(iterations),
            "seconds": seconds / results["status"].size,
        }
        yield json.dumps(record, allow_nan=False)


def text_lines(file: str, results: Arrays, seconds: float) -> Iterator[str]:
    """A summary, then advice on each way in which problems failed."""
    status, error, iterations = results["status"], results["error"], results["iterations"]
    counts = {Status(s): n for s, n in zip(*np.unique(status, return_counts=True), strict=True)}
    if not status.size:
        yield f"{file}: no problems"
    elif status.size == 1:
        yield (
            f"{file}: {Status(status.item()).name.lower()}, "
            f"objective {results['objective'].item():.9g}, error {error.item():.1e}, "
            f"{iterations.item()} iterations, {seconds:.2f} s"
        )
    else:
        tally = ", ".join(f"{count} {kind.name.lower()}" for kind, count in counts.items())
        yield (
            f"{file}: {status.size} problems: {tally}; worst error {error.max():.1e}, "
            f"{iterations.min()} to {iterations.max()} iterations, {seconds:.2f} s"
        )
    for kind in (kind for kind in counts if kind != Status.OPTIMAL):
        first = np.argwhere(status == kind)[0].tolist()
        where = f"{kind.name.lower()}, first at {first}: " if status.size > 1 else ""
        yield f"  {where}{kind.message}"
