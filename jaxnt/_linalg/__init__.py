"""Linear algebra on many small matrices.

Every array here and in the layers above has its own axes first and its batch axes last.
"""

from .control import Forms, in_lockstep, loop, repeat, settle, using
from .factor import Factor
from .kernels import STOCK, Kernels
from .stock import BATCHES_DEADLOCK, svd
from .vectors import (
    adjoint,
    dot,
    matvec,
    norm,
    product,
    row_norms,
    select,
    sums,
    take,
    total,
    widen,
)

__all__ = [
    "BATCHES_DEADLOCK",
    "STOCK",
    "Factor",
    "Forms",
    "Kernels",
    "adjoint",
    "dot",
    "in_lockstep",
    "loop",
    "matvec",
    "norm",
    "product",
    "repeat",
    "row_norms",
    "select",
    "settle",
    "sums",
    "svd",
    "take",
    "total",
    "using",
    "widen",
]
