"""Constant sparse matrices, for turning a model or a polynomial problem into the solver's data.

They are built once with SciPy, and then applied to batches of NumPy's or JAX's arrays. SciPy's
modules are named in full, so that they are loaded only when they are first used.
"""

from .csr import (
    CSR,
    diagonal,
    flushed_product,
    identity,
    inverse,
    largest,
    occupied,
    others,
    row_maxima,
    row_sizes,
    selection,
    sparse,
)
from .elimination import (
    LEAST_PIVOT,
    SPARSE_PIVOT,
    Substitution,
    TooLarge,
    cancels,
    multiples,
    null_space,
)
from .maps import Largest, Map, Multilinear, Values, fixed, flushed, join
