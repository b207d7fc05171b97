"""Counting the problems that a quick pass leaves to the careful one."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any
from unittest import mock

import numpy as np

from jaxnt._derivative.sensitivity import SensitivityJob
from jaxnt._solver.pipeline import SolveJob


@dataclass
class Counts:
    forward: int = 0
    backward: int = 0


@contextlib.contextmanager
def counting() -> Iterator[Counts]:
    """Count on the CPU, under `jit` too. Wait for the results before leaving the block."""
    counts = Counts()

    def watch(kind: Any, field: str) -> Any:
        original = kind.unfinished

        def unfinished(job: Any, results: Any) -> Any:
            flags = original(job, results)
            # A jitted loop also asks while it is traced, and then again with values.
            if isinstance(flags, np.ndarray | np.generic):
                setattr(counts, field, getattr(counts, field) + int(flags.sum()))
            return flags

        return mock.patch.object(kind, "unfinished", unfinished)

    with watch(SolveJob, "forward"), watch(SensitivityJob, "backward"):
        yield counts
