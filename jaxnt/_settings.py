"""The solver's settings: all that the first pass and the fallback differ in, and shared tolerances.

A number that only one function needs stands beside that function.
"""

import math
from dataclasses import dataclass, replace

import jax
import numpy as np

# `tol`, by the precision of the data. Constraints that were rounded to float32 agree with each
# other only to about 1e-6.
DEFAULT_TOLERANCES = {np.dtype(np.float64): 1e-8, np.dtype(np.float32): 1e-5}
# A ray this exact shows that no feasible point is smaller than its reciprocal, on data of unit
# size. It does not follow `tol`: a loose tolerance must not call a feasible problem infeasible.
RAY_TOLERANCE = 1e-8
# A ray can stall near that tolerance. One whose defect is below this needs no second look.
CLEAN_RAY = 2e-11
# A solve that stalls is INACCURATE up to √tol, or this if it is larger. Beyond that it has failed.
NEARLY_SOLVED = 1e-4
# What rounding can leave in a computed sum, as a share of its terms: a few hundred roundings. A sum
# below this has cancelled to zero, and no constraint can be held more closely.
SUM_ROUNDING = 1e-13
# A row of unit length that is this close to the span of the others depends on them.
DEPENDENT = 1e-12
# A constraint is weakly active where X and S both have an eigenvalue below this share of their own.
WEAKLY_ACTIVE = 1e-10
# A bound up to this many times further than the rest of the data costs too few digits to matter.
FAR = 1e3


@jax.tree_util.register_static
@dataclass(frozen=True)
class Settings:
    """How much care a pass takes. All passes run the same code, and differ only in this."""

    name: str  # for the log
    # Whether A is presolved once for all problems that share it.
    shares_presolve: bool
    # Whether its known zeros are used.
    sparse: bool
    # Whether QR takes over where the Schur matrix is too ill-conditioned for Cholesky's method.
    qr: bool
    # Whether a Newton step then goes through Q, which does not square the condition number.
    qr_basis: bool
    # Whether the polish and the derivative find the rank of their system by an SVD. Otherwise they
    # regularise it, and remove the effect of that by iterative refinement or a Krylov method.
    rank_revealing: bool
    # Whether the method and the polish take turns until the error is down to rounding.
    exhaustive: bool
    polish_steps: int  # the most Newton steps in one polish
    # The method goes on past a good certificate until μ is below this.
    certificate_mu: float
    # The length of its code and the number of its steps, beside the first pass's.
    relative_length: float
    relative_steps: float


# Fast, and enough for nearly all problems. It says which are not among them.
FIRST_PASS = Settings(
    name="first pass",
    shares_presolve=True,
    sparse=True,
    qr=False,
    qr_basis=False,
    rank_revealing=False,
    exhaustive=False,
    polish_steps=8,  # Its steps converge quadratically or not at all.
    certificate_mu=math.inf,
    relative_length=1,
    relative_steps=1,
)

# For the others. It may cost ten times as much, or more.
FALLBACK = Settings(
    name="fallback",
    shares_presolve=False,  # Remedies change A.
    sparse=False,  # QR and the SVD need it dense.
    qr=True,
    qr_basis=True,
    rank_revealing=True,
    exhaustive=True,
    polish_steps=30,  # A long step along a weak direction takes several more to recover from.
    certificate_mu=1e-26,  # A ray's zeros may be in far larger units than the rest of it.
    relative_length=1.5,
    relative_steps=2,
)

# Beside a large sparse A, dense factors would cost a thousand times the first pass. So the remedies
# are first tried with the sparse ones.
SPARSE_FALLBACK = replace(
    FALLBACK, name="sparse fallback", sparse=True, qr=False, qr_basis=False, rank_revealing=False
)
