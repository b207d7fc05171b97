"""Linear algebra on many small matrices.

Every array here and in the layers above has its own axes first and its batch axes last.
"""

from .control import (
    Forms,
    bounded_loop,
    cond,
    constant,
    for_each,
    fori_loop,
    in_lockstep,
    loop,
    repeat,
    root,
    settle,
    trips,
    using,
    while_loop,
    zeros_for,
)
from .factor import Factor
from .kernels import STOCK, Kernels
from .namespace import on_numpy, xp
from .stock import BATCHES_DEADLOCK, svd
from .vectors import (
    adjoint,
    along,
    complex_,
    dot,
    marked,
    matvec,
    norm,
    product,
    put,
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
    "along",
    "bounded_loop",
    "complex_",
    "cond",
    "constant",
    "dot",
    "for_each",
    "fori_loop",
    "in_lockstep",
    "loop",
    "marked",
    "matvec",
    "norm",
    "on_numpy",
    "product",
    "put",
    "repeat",
    "root",
    "row_norms",
    "select",
    "settle",
    "sums",
    "svd",
    "take",
    "total",
    "trips",
    "using",
    "while_loop",
    "widen",
    "xp",
    "zeros_for",
]
