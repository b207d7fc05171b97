"""What every layer uses: checks on options, names for arrays, JAX's modes, and forks."""

from .arrays import (
    EPS,
    ROUNDINGS,
    SINGLE_EPS,
    AnyArray,
    Blocks,
    is_traced,
    own_transfers,
    readable_value,
    staging,
    usual_promotion,
)
from .forks import after_fork, cached_property, forked, refuse_if_forked
from .messages import count, flag, logger, number, warn
