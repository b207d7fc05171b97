"""Learning a feasible set's quadratic equalities from points of it."""

from typing import Any

import numpy as np
import scipy

from .._api import as_array
from .._common import is_traced

# Singular values are given as shares of the largest. One below this may be a constraint's.
_ZERO = 2e-6
# The least that is not must be this many times larger.
_GAP = 1e3
# With none that small, one below this is more likely a constraint that noise has blurred.
_BLURRED = 1e-2
# Singular values up to this many roundings of the samples are all alike.
_ROUNDINGS = 8
# A sample with a leverage this near 1 is alone in its direction.
_ALONE = 1e-9
# An entry that is a fraction with this denominator, but for noise, is given as that fraction.
# Redundant constraints then agree with each other exactly.
_DENOMINATOR = 12
# This size has 5,050 products, and the decomposition's time grows with their cube.
_MAX_SIZE = 100


def _checked(samples: Any) -> np.ndarray:
    if is_traced(samples):
        raise TypeError("samples must be known, not traced: the number of constraints is a shape")
    z = np.asarray(as_array("samples", samples))
    if z.dtype.kind == "c":
        raise TypeError(f"samples must be real, got {z.dtype}")
    if z.ndim != 2 or not 1 <= z.shape[1] <= _MAX_SIZE:
        raise ValueError(
            f"samples must have shape [count, n] with n from 1 to {_MAX_SIZE}, got {z.shape}"
        )
    if not np.isfinite(z).all():
        raise ValueError("samples must be finite, got a NaN or an infinity")
    count, n = z.shape
    if count < n * (n + 1) // 2:
        raise ValueError(
            f"too few samples: vectors of size {n} need at least {n * (n + 1) // 2}, one for each "
            f"product of two entries, got {count}"
        )
    return z


def _rank(values: np.ndarray, floor: float) -> int:
    """How many of the singular values, which fall from 1, are not zero."""
    rank = int((values > _ZERO).sum())
    kept, zeros = values[rank - 1], np.maximum(values[rank:], floor)
    if not len(zeros):
        clear = kept >= _BLURRED
    else:
        # Samples in a patch of size δ have singular values δ and δ², and neither is a zero.
        exact = zeros[0] <= max(floor, _BLURRED * kept**2)
        clear = exact and kept >= _GAP * zeros[0] and zeros[0] <= _GAP * zeros[-1]
    if not clear:
        around = f"{kept:.1e} of the largest" + (f", then {zeros[0]:.1e}" if len(zeros) else "")
        raise ValueError(
            f"no clear gap in the singular values: they fall to {around}. The samples may be "
            "noisy, too few, or too close together. Give exact ones from all over the set."
        )
    return rank


def _sparse(null: np.ndarray, noise: float) -> np.ndarray:
    """The reduced echelon form of orthonormal rows, without the entries that are noise."""
    # Rounding settles ties between pivots, so that the samples' noise does not.
    pivots = scipy.linalg.qr(null.round(4), mode="r", pivoting=True)[-1][: len(null)]
    inverse = np.linalg.inv(null[:, np.sort(pivots)])
    basis = inverse @ null
    return np.where(abs(basis) > noise * np.linalg.norm(inverse, axis=1)[:, None], basis, 0)


def find_constraints(samples: Any) -> np.ndarray:
    """A sparse basis, `[k, n, n]`, of the symmetric A with zᵀAz = 0 for every sample z.

    With a 1 among the entries of z, that is every quadratic equality of the set. As constraints
    Tr(AX) = 0, they make a relaxation with X for zzᵀ as tight as equalities can.

    Args:
        samples: `[count, n]`, exact to rounding and from all over the set. There must be at
            least n(n + 1)/2 of them, and twice that is safer.
    """
    z = _checked(samples)
    dtype = np.float32 if z.dtype.kind not in "biu" and z.dtype.itemsize < 8 else np.float64
    z, n = z.astype(np.float64), z.shape[1]
    # Neither an entry's units nor a sample's length may decide what counts as small.
    units = np.where(z.any(0), abs(z).max(0), 1)
    z = z[z.any(1)] / units
    if not len(z):
        raise ValueError("too few samples: all of them are zero")
    z /= np.linalg.norm(z, axis=1, keepdims=True)
    i, j = np.triu_indices(n)
    products = np.pad(z[:, i] * z[:, j], ((0, max(len(i) - len(z), 0)), (0, 0)))
    U, values, V = np.linalg.svd(products, full_matrices=False)
    values = values / values[0]
    floor = _ROUNDINGS * float(np.finfo(dtype).eps)
    rank = _rank(values, floor)
    if rank == len(i):
        return np.zeros((0, n, n), dtype)
    if ((U[:, :rank] ** 2).sum(1) > 1 - _ALONE).any():
        raise ValueError(
            "too few samples: one of them alone rules out an equality, so more may rule out others"
        )
    noise = max(floor, 2 * values[rank]) / values[rank - 1]
    basis = _sparse(V[rank:], noise)
    A = np.zeros((len(basis), n, n))
    A[:, i, j] = basis / (units[i] * units[j])
    A += A.swapaxes(1, 2)
    A /= abs(A).max((1, 2), keepdims=True)
    simple = np.round(A * _DENOMINATOR) / _DENOMINATOR
    return np.where(abs(A - simple) <= noise * abs(A), simple, A).astype(dtype)
