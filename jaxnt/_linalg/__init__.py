"""Linear algebra on many small matrices.

Every array here and in the layers above has its own axes first and its batch axes last.
"""

from .dispatch import (
    Forms,
    all_numpy,
    bounded_loop,
    computing_on,
    cond,
    constant,
    for_each,
    fori_loop,
    in_lockstep,
    is_numpy,
    loop,
    loop_steps,
    materialise,
    on_either,
    on_jax,
    on_numpy,
    repeat,
    root,
    scan,
    using,
    while_loop,
    xp,
    zeros_for,
)
from .jacobi import MAX_SWEEPS
from .kernels import LEAST_LANES, STOCK, Factor, Factorisation, Kernels
from .multifrontal import Front, Multifrontal, cell_keys, clique_keys
from .ordering import Level, Nonzeros, incidence, levels, selection
from .sparse import (
    AnyMatrix,
    Places,
    Sparse,
    by_frequency,
    dense,
    entries,
    entrywise,
    lookup,
    matvec,
    maxima,
    norm,
    paired_rows,
    row_norms,
    runs,
    scatter_add,
    stored,
    sums,
    tabulate,
    take_or_zero,
    zeroed,
)
from .stock import BATCHES_DEADLOCK
from .summands import Adder, Gram, Grid, Known, Scattered, Summand, factored, pick, summed
from .vectors import (
    Decomposition,
    Mask,
    Matrix,
    Multipliers,
    Parts,
    Scalar,
    Vector,
    adjoint,
    along,
    complex_,
    diagonal_matrix,
    dot,
    largest,
    marked,
    product,
    put,
    select,
    stacked_like,
    take,
    total,
    widen,
)
