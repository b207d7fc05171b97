"""What every layer uses: checks on options, names for arrays, JAX's modes, and forks."""

from .arrays import EPS, ROUNDINGS, SINGLE_EPS, AnyArray, Blocks
from .forks import after_fork, cached_property, forked, refuse_if_forked
from .messages import logger, warn
from .options import count, flag, number
from .tracing import is_traced, own_transfers, staging, usual_promotion
