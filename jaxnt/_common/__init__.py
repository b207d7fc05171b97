"""What every layer uses: checks on options, names for arrays, JAX's modes, and forks."""

from .arrays import AnyArray, Blocks, backend
from .forks import after_fork, forked, refuse_if_forked
from .options import count, flag, number
from .tracing import is_traced, own_transfers, usual_promotion
from .warning import warn

__all__ = [
    "AnyArray",
    "Blocks",
    "after_fork",
    "backend",
    "count",
    "flag",
    "forked",
    "is_traced",
    "number",
    "own_transfers",
    "refuse_if_forked",
    "usual_promotion",
    "warn",
]
