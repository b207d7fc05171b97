"""What jaxnt tells its user: the log, warnings, and errors that name a bad option."""

import logging
import math
import numbers
import sys
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .arrays import is_traced

logger = logging.getLogger("jaxnt")

# The packages whose frames can lie between a user's call and ours.
_LIBRARIES = ("jaxnt", "jax", "equinox", "cvxpy", "torch", "contextlib")


def warn(message: str) -> None:
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def _scalar(name: str, value: Any, expected: str) -> Any:
    if is_traced(value):
        raise TypeError(
            f"{name} must be {expected}, known while tracing, got a traced value. "
            "Close over it, or mark it static."
        )
    return (
        value.item()
        if isinstance(value, np.ndarray | np.generic | jax.Array) and value.ndim == 0
        else value
    )


def number(
    name: str, value: Any, expected: str, allowed: Callable[[float], bool] = lambda x: x > 0
) -> float:
    value = _scalar(name, value, expected)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be {expected}, got {value!r}")
    if not (math.isfinite(value) and allowed(float(value))):
        raise ValueError(f"{name} must be {expected}, got {value!r}")
    return float(value)


def count(name: str, value: Any) -> int:
    expected = "a positive integer"
    return int(number(name, value, expected, lambda x: 0 < x < 2**31 and x == int(x)))


def flag(name: str, value: Any) -> bool:
    value = _scalar(name, value, "True or False")
    if not isinstance(value, bool):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return value
