"""One file's results as lines of text."""

import json
import math
from collections.abc import Iterator

import numpy as np

from .._status import Status
from .slices import Arrays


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
