"""Linear algebra on many small matrices.

Every array here and in the layers above has its own axes first and its batch axes last.
"""

from .arrays import adjoint, dot, matvec, norm, select, settle, take, total, widen
from .kernels import STOCK, Kernels

__all__ = [
    "STOCK",
    "Kernels",
    "adjoint",
    "dot",
    "matvec",
    "norm",
    "select",
    "settle",
    "take",
    "total",
    "widen",
]
