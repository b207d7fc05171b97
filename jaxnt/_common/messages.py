"""What jaxnt tells its user: the log, and warnings that point at the user's own line."""

import logging
import sys
import warnings

logger = logging.getLogger("jaxnt")

# The packages whose frames can lie between a user's call and ours.
_LIBRARIES = ("jaxnt", "jax", "equinox", "cvxpy", "torch", "contextlib")


def warn(message: str) -> None:
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
