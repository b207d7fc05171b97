"""What was last made of a shared A. A loop passes the same one call after call."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

Result = TypeVar("Result")


def _bits(x: np.ndarray) -> np.ndarray:
    """A complex number has two words, along a new axis, so any strides will do."""
    return x[..., None].view(f"u{np.real(x).itemsize}")


class LastSeen:
    def __init__(self) -> None:
        self._kept: tuple[np.ndarray, Any] | None = None

    def result(self, function: Callable[[np.ndarray], Result], x: np.ndarray) -> Result:
        """The function gets a copy, since the caller may later write to `x`."""
        kept = self._kept
        if kept is None or not np.array_equal(_bits(kept[0]), _bits(x)):
            copy = x.copy()
            kept = self._kept = copy, function(copy)
        return kept[1]
