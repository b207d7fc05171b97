"""Families of problems for benchmarks and tests, and a measure of error in plain NumPy."""

from typing import Any

import numpy as np

from jaxnt import PSD
from jaxnt._cli.families import (
    Batch,
    dense,
    family,
    maxcut,
    random_rotations,
    rotation,
    rotation_constraints,
    symmetric,
)

from .blocks import Point, optimality_error

__all__ = [
    "Batch",
    "dense",
    "dimacs_error",
    "family",
    "maxcut",
    "random_rotations",
    "rotation",
    "rotation_constraints",
    "symmetric",
]


def dimacs_error(C: Any, A: Any, b: Any, X: Any, y: Any, S: Any) -> np.ndarray:
    """The worst of the six DIMACS errors of each problem. Infinite if the answer is not finite."""
    C, A, b, X, y, S = (np.asarray(v, np.float64) for v in (C, A, b, X, y, S))
    finite = np.isfinite(X.sum((-2, -1)) + S.sum((-2, -1)) + y.sum(-1))
    X, y, S = (np.nan_to_num(v, posinf=0, neginf=0) for v in (X, y, S))
    errors = optimality_error([PSD(C.shape[-1])], [C], [A], b, Point([X], y, [S]))
    return np.where(finite, errors, np.inf)
