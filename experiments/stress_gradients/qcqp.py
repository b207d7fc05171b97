"""The reference for a tight relaxation of min xᵀCx subject to xᵀA_i x = b_i.

The minimum is found on the constraints' own manifold, proved global by a dual certificate, and
differentiated through its own optimality conditions.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from . import extended

_DESCENT_STEPS, _NEWTON_STEPS, _BARRIER_STEPS = 40, 3, 100
# The barrier's line search tries these shares of a step that stops short of the boundary.
_STEP_LENGTHS, _TO_BOUNDARY = 0.7 ** np.arange(8), 0.9
# Newton's method has converged if its last step was this short.
_CONVERGED = 1e-10
# The least eigenvalue of a certificate, for a C of unit norm: a million times its rounding.
_MARGIN = 1e-10


class Manifold(NamedTuple):
    """Constraints, which may be redundant, and what is known of the points that meet them."""

    A: np.ndarray
    b: np.ndarray
    dimension: int
    masks: np.ndarray  # for each diagonal block of the relaxation, its entries of x
    project: Callable[[np.ndarray], np.ndarray]

    @property
    def codimension(self) -> int:
        return self.A.shape[-1] - self.dimension

    def frames(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The singular value decomposition of half the constraints' Jacobian."""
        return np.linalg.svd(np.einsum("kij,bj->bki", self.A, x, optimize=True))


def _cost(C: np.ndarray, x: np.ndarray) -> np.ndarray:
    return np.vecdot(x, np.matvec(C, x))


def _multipliers(manifold: Manifold, C: np.ndarray, x: np.ndarray) -> list[np.ndarray]:
    """The least y with Cx = Σ y_i A_i x, the changes of y that keep it so, and the tangents."""
    (U, values, V), r = manifold.frames(x), manifold.codimension
    y = np.matvec(U[..., :r], np.matvec(V[:, :r], np.matvec(C, x)) / values[:, :r])
    return [y, U[..., r:], V[:, r:]]


def descend(manifold: Manifold, C: np.ndarray, start: np.ndarray) -> np.ndarray:
    """A local minimum, by Newton's method with the Hessian's eigenvalues made positive."""
    x = manifold.project(start)
    lengths, moving = np.ones((len(x), 1)), np.arange(len(x))
    for _ in range(_DESCENT_STEPS):
        cost, old = C[moving], x[moving]
        y, _, tangents = _multipliers(manifold, cost, old)
        hessian = tangents @ (cost - np.tensordot(y, manifold.A, 1)) @ tangents.mT
        values, vectors = np.linalg.eigh(hessian)
        axes = vectors.mT @ tangents
        step = np.vecmat(np.matvec(axes, np.matvec(cost, old)) / abs(values), axes)
        new = manifold.project(old - lengths[moving] * step)
        better = (_cost(cost, new) < _cost(cost, old))[:, None]
        x[moving] = np.where(better, new, old)
        lengths[moving] = np.where(better, np.minimum(2 * lengths[moving], 1), lengths[moving] / 4)
        moving = moving[abs(step).max(1) > _CONVERGED**0.5]
        if not moving.size:
            break
    return x


def differentiate(
    manifold: Manifold, C: np.ndarray, x: np.ndarray, W: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The stationary point near x, the gradient of xᵀWx in C, and whether Newton converged."""
    n, r = x.shape[1], manifold.codimension
    # Near x, these independent combinations of the constraints imply the rest.
    U = manifold.frames(x)[0][..., :r]
    y = np.vecmat(_multipliers(manifold, C, x)[0], U)
    U, x = U.astype(extended.Long), x.astype(extended.Long)
    A = np.zeros((len(x), r, n, n), extended.Long)
    for k, i, j in np.argwhere(manifold.A):
        A[..., i, j] += manifold.A[k, i, j] * U[:, k]

    def linearise(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        J, H = np.matvec(A, x[:, None]), C - np.einsum("bk,bkij->bij", y, A)
        K = np.block([[H, -J.mT], [-J, np.zeros((len(x), r, r))]])
        return K, np.concatenate([np.matvec(H, x), (manifold.b @ U - np.matvec(J, x)) / 2], 1)

    step = x
    for _ in range(_NEWTON_STEPS):
        step = extended.solve(*linearise(x, y))
        x, y = x - step[:, :n], y - step[:, n:]
    adjoint = extended.solve(linearise(x, y)[0], np.concatenate([np.matvec(W, x), 0 * y], 1))
    half = (-adjoint[:, :n, None] * x[:, None]).astype(float)
    return x.astype(float), half + half.mT, abs(step).max(1) <= _CONVERGED


def _can_be_definite(S: np.ndarray, N: np.ndarray) -> np.ndarray:
    """Whether some S + Σ z_i N_i exceeds the margin: a barrier method on its least eigenvalue t."""
    n, least = S.shape[-1], np.linalg.eigvalsh(S)[:, 0]
    proved = least > _MARGIN
    left = np.flatnonzero(~proved)
    mu = abs(least[left]) + _MARGIN
    t = least[left] - mu
    N = np.concatenate([N, np.broadcast_to(-np.eye(n), (len(N), 1, n, n))], 1)[left]
    S = S[left] + t[:, None, None] * N[:, -1]
    for _ in range(_BARRIER_STEPS):
        if not left.size:
            break
        root = np.linalg.inv(np.linalg.cholesky(S))[:, None]
        scaled = (root @ N @ root.mT).reshape(*N.shape[:2], n * n)
        gradient = scaled[..., :: n + 1].sum(-1)
        gradient[:, -1] += 1 / mu
        R: Any = np.linalg.qr(scaled.mT, "r")
        step = np.linalg.solve(R, np.linalg.solve(R.mT, gradient[..., None]))[..., 0]
        values = np.linalg.eigvalsh(np.vecmat(step, scaled).reshape(-1, n, n))
        lengths = _STEP_LENGTHS[:, None] / np.maximum(1, -values[:, 0] / _TO_BOUNDARY)
        gain = lengths * step[:, -1] / mu + np.log1p(lengths[..., None] * values).sum(-1)
        step *= np.take_along_axis(lengths, gain.argmax(0)[None], 0).T
        S, t = S + np.einsum("bk,bkij->bij", step, N), t + step[:, -1]
        proved[left] = t + np.linalg.eigvalsh(S)[:, 0] > _MARGIN
        # Near the central path, the best t is within 2nμ of this one.
        centred = np.linalg.norm(values, axis=1) < 1
        keep = ~proved[left] & ~(centred & (t + 2 * n * mu < _MARGIN))
        mu = np.where(centred, mu / 5, mu)
        left, S, N, t, mu = left[keep], S[keep], N[keep], t[keep], mu[keep]
    return proved


def is_tight(manifold: Manifold, C: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Whether some S = C − Σ y_i A_i is zero on the blocks of x, and definite on the rest."""
    flat = manifold.A.reshape(len(manifold.A), -1)
    independent = np.linalg.svd(flat, full_matrices=False)[2][: np.linalg.matrix_rank(flat)]
    manifold = manifold._replace(A=independent.reshape(-1, *C.shape[1:]))
    y, free, _ = _multipliers(manifold, C, x)
    rest = np.linalg.svd(x[:, None] * manifold.masks)[2][:, len(manifold.masks) :]
    S, N = C - np.tensordot(y, manifold.A, 1), np.tensordot(free.mT, manifold.A, 1)
    return _can_be_definite(rest @ S @ rest.mT, rest[:, None] @ N @ rest[:, None].mT)
