"""The optimality conditions of a conic problem, solved and differentiated in extended precision.

They are A(X) + Py = b, S = C − Aᵀy and, on a symmetric cone, X∘S = μI, where ∘ is the Jordan
product. With P they are those of `solve_lmi`, whose x is −y. Unknowns are the distinct entries of
X, so that no √2 rounds the data.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy.linalg

from jaxnt import Cone, Exponential, Free, Hermitian, Nonnegative, SecondOrder

from ..generators import blocks, triples
from ..generators.blocks import Cones
from ..generators.triples import Triples
from . import extended
from .extended import Long

# The start is off by the data's rounding only, and each step doubles the digits.
_NEWTON_STEPS = 3
# Products of multiples of this, of order 1, fit in the 64 bits of a long double.
_GRID = 2.0**-26
# Far below the least planted eigenvalue, so a point on another face fails this.
_CONE_TOLERANCE = 1e-12
# A complex step has no cancellation, so it can be far below rounding.
_COMPLEX_STEP = 1e-40


class Data(NamedTuple):
    """Flat data, or the gradients in it."""

    c: np.ndarray
    a: np.ndarray
    b: np.ndarray
    mu: np.ndarray
    P: np.ndarray


class Linearised(NamedTuple):
    """A block's complementarity residual, and its Jacobians."""

    residual: np.ndarray
    in_x: np.ndarray
    in_s: np.ndarray


@functools.cache
def _basis(cone: Cone) -> np.ndarray:
    """Flat points with entries of 0 and ±1, one for each distinct entry of the block."""
    if not blocks.is_matrix(cone):
        return np.eye(int(np.prod(cone.shape)))
    units = np.eye(cone.size**2).reshape(-1, cone.size, cone.size)
    i, j = np.divmod(np.arange(cone.size**2), cone.size)
    parts = [np.sign(units + units.mT)[i <= j]]
    parts += [1j * (units - units.mT)[i < j]] * isinstance(cone, Hermitian)
    return blocks.flatten([cone], [np.concatenate(parts)])


def basis(cones: Cones) -> np.ndarray:
    return np.asarray(scipy.linalg.block_diag(*map(_basis, cones)))


def entries(cones: Cones, flat: np.ndarray) -> np.ndarray:
    """The distinct entries of flat points, of their Hermitian part if they have another."""
    E = basis(cones)
    return flat @ E.T / abs(E).sum(1)


@functools.cache
def _jordan(cone: Cone) -> tuple[np.ndarray, np.ndarray]:
    """The T with (x∘s)_k = Σ T_ijk x_i s_j, and what x∘s is on the central path at μ = 1."""
    (e,) = blocks.unflatten([cone], _basis(cone))
    if isinstance(cone, Nonnegative):
        return e[:, None] * e, np.ones(cone.size)
    if isinstance(cone, SecondOrder):
        T = e[:, None, :1] * e + e[:, None] * e[:, :1]
        T[..., 0] = e
        return T, 2 * e[0]
    products = (e[:, None] @ e + e @ e[:, None]) / 2
    T, identity = (blocks.flatten([cone], [x]) for x in (products, np.eye(cone.size)))
    return entries([cone], T), entries([cone], identity)


def _times(T: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The matrices of s ↦ x∘s. Products of long doubles are slow, so T's zeros are skipped."""
    matrices = np.zeros((len(x), *T.shape[1:]), Long)
    for i, j, k in np.argwhere(T):
        matrices[:, k, j] += T[i, j, k] * x[:, i]
    return matrices


def _of_rows(cone: Triples, x: np.ndarray, s: np.ndarray, mu: np.ndarray) -> Linearised:
    """With μ = 0, either x is on the curved boundary and s normal to it, or entries are zero."""
    x, s = (v.reshape(len(v), *cone.shape) for v in (x, s))
    curved = np.minimum(abs(x).max(-1), abs(s).max(-1)) > _CONE_TOLERANCE
    if isinstance(cone, Exponential):
        curved &= x[..., 1] > _CONE_TOLERANCE
    curved, free = curved[..., None], abs(x) > abs(s)

    def residual(x: np.ndarray, s: np.ndarray) -> np.ndarray:
        if mu.any():
            return s - mu[:, None, None] * triples.centred_slack(cone, x)
        level, normal = triples.boundary(cone, np.where(curved, x, 1))
        off = s - normal * s[..., 2:] / normal[..., 2:]
        off[..., 2] = level
        return np.where(curved, off, np.where(free, s, x))

    steps = 1j * _COMPLEX_STEP * np.eye(3)
    columns = [residual(x + h, s + 0 * h) for h in steps], [residual(x, s + h) for h in steps]
    in_x, in_s = (
        np.einsum("jbri,rt->britj", np.imag(own) / _COMPLEX_STEP, np.eye(cone.size)).reshape(
            len(x), 3 * cone.size, -1
        )
        for own in columns
    )
    return Linearised(residual(x, s).reshape(len(x), -1), in_x, in_s)


def _complementarity(cone: Cone, x: np.ndarray, s: np.ndarray, mu: np.ndarray) -> Linearised:
    if isinstance(cone, Triples):
        return _of_rows(cone, x, s, mu)
    if isinstance(cone, Free):
        return Linearised(s, np.zeros((1, 1)), np.eye(cone.size))
    T, centre = _jordan(cone)
    # The rounding of x∘s would be divided by small eigenvalues, so its leading part is made exact.
    x_high, s_high = (np.round(v / _GRID) * _GRID for v in (x, s))
    by_high, by_s = _times(T, x_high), _times(T, s)
    rest = np.matvec(by_high, s - s_high) + np.matvec(by_s, x - x_high)
    residual = np.matvec(by_high, s_high) - mu[:, None] * centre + rest
    return Linearised(residual, by_s, _times(T, x))


def differentiate(
    cones: Cones, data: Data, x: np.ndarray, y: np.ndarray, W: np.ndarray, w: np.ndarray
) -> tuple[Data, np.ndarray]:
    """The gradient of ⟨W, X⟩ + wᵀy at the solution near x and y, and whether there is one near."""
    E = basis(cones)
    (n, _), count = E.shape, abs(E).sum(1)
    c, a, x = (entries(cones, flat).astype(Long) for flat in (data.c, data.a, x))
    y, ends = y.astype(Long), np.cumsum([len(_basis(cone)) for cone in cones])
    spans = [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]

    def linearise(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[Linearised]]:
        s, K = c - np.vecmat(y, a), np.zeros((len(x), *2 * [n + y.shape[1]]), Long)
        K[:, n:, :n], K[:, n:, n:] = a * count, data.P
        parts = []
        for cone, at in zip(cones, spans, strict=True):
            parts.append(part := _complementarity(cone, x[:, at], s[:, at], data.mu))
            K[:, at, at], K[:, at, n:] = part.in_x, -part.in_s @ a[..., at].mT
        rows = np.matvec(K[:, n:], np.concatenate([x, y], 1)) - data.b
        return K, np.concatenate([*(part.residual for part in parts), rows], 1), parts

    for _ in range(_NEWTON_STEPS):
        step = extended.solve(*linearise(x, y)[:2])
        x, y = x - step[:, :n], y - step[:, n:]
    # X and y are the gradient of the optimal value, so their Jacobian in C and b is symmetric, and
    # the gradient is their change along W and w.
    (K, _, parts), W = linearise(x, y), entries(cones, W)
    sides = [-np.matvec(part.in_s, W[:, at]) for at, part in zip(spans, parts, strict=True)]
    dc, db = np.split(extended.solve(K, np.concatenate([*sides, w], 1)), [n], 1)
    # μ weighs the barrier, whose gradient is −S/μ.
    s = c - np.vecmat(y, a)
    dmu = -np.vecdot(dc * count, s) / np.where(data.mu > 0, data.mu, np.inf)
    da, dP = -y[..., None] * dc[:, None] - db[..., None] * x[:, None], -db[..., None] * y[:, None]

    dc, da, db, dmu, dP, x, s = (v.astype(np.float64) for v in (dc, da, db, dmu, dP, x, s))
    # A singular system leaves no finite point, which then counts as outside.
    X, S = (blocks.unflatten(cones, np.where(np.isfinite(v), v, -1) @ E) for v in (x, s))
    outside = np.maximum(blocks.outside(cones, X, False), blocks.outside(cones, S, True))
    return Data(dc @ E, da @ E, db, dmu, (dP + dP.mT) / 2), outside <= _CONE_TOLERANCE
