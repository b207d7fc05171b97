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
    "theta",
]


def theta(rng: np.random.Generator, batch: int, n: int) -> Batch:
    """The Lovász number of one graph, whose edges are three pairs in ten, with random weights."""
    edges = np.argwhere(np.triu(rng.uniform(size=(n, n)) < 0.3, 1))
    unit = np.eye(n)
    A = symmetric(np.array([unit, *(np.outer(unit[i], unit[j]) for i, j in edges)]))
    roots = np.sqrt(rng.uniform(0.5, 1.5, (batch, n, 1)))
    return -roots @ roots.mT, A, np.tile(np.eye(1, len(A)), (batch, 1))


def dimacs_error(C: Any, A: Any, b: Any, X: Any, y: Any, S: Any) -> np.ndarray:
    """The worst of the six DIMACS errors of each problem. Infinite if the answer is not finite."""
    C, A, b, X, y, S = (np.asarray(v, np.float64) for v in (C, A, b, X, y, S))
    finite = np.isfinite(X.sum((-2, -1)) + S.sum((-2, -1)) + y.sum(-1))
    X, y, S = (np.nan_to_num(v, posinf=0, neginf=0) for v in (X, y, S))
    errors = optimality_error([PSD(C.shape[-1])], [C], [A], b, Point([X], y, [S]))
    return np.where(finite, errors, np.inf)
