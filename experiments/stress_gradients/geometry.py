"""Poses and essential matrices from few noisy points, relaxed with redundant constraints."""

import itertools

import numpy as np
from numpy.random import Generator
from scipy.spatial.transform import Rotation

from jaxnt import PSD

from . import qcqp
from .cases import Case, ThroughSolve
from .qcqp import Manifold

# A car's stereo camera: focal length in pixels, and baseline in metres.
_FOCAL, _BASELINE, _PIXEL_NOISE = 484.5, 0.24, 2.0
# With few points, the minimum nearest the truth is often not the least.
_STARTS = 6
_PAIRS = list(itertools.product(range(3), repeat=2))
_UPPER = [(i, j) for i, j in _PAIRS if i <= j]


def _cofactor(M: np.ndarray, i: int, j: int) -> np.ndarray:
    """The quadratic form of a cofactor, where M[i, j] is the linear form of an entry."""
    return np.outer(M[i - 2, j - 2], M[i - 1, j - 1]) - np.outer(M[i - 2, j - 1], M[i - 1, j - 2])


def _symmetric(matrices: np.ndarray) -> np.ndarray:
    return (matrices + matrices.mT) / 2


def _rotation_factors(entries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Singular vectors, the last of which are turned so that both factors are rotations."""
    U, _, V = np.linalg.svd(entries.reshape(-1, 3, 3))
    U[..., 2] *= np.linalg.det(U)[:, None]
    V[:, 2] *= np.linalg.det(V)[:, None]
    return U, V


def _poses() -> Manifold:
    """x = (1, R, t), with orthonormal rows, orthonormal columns, and R its own cofactors."""
    e = np.eye(13)
    R, one = e[1:10].reshape(3, 3, 13), np.outer(e[0], e[0])
    A = [one] + [R[i].T @ R[j] - (i == j) * one for i, j in _UPPER]
    A += [_cofactor(R, i, j) - np.outer(e[0], R[i, j]) for i, j in _PAIRS]
    A += [R[i].T @ R[i] - R[:, j].T @ R[:, j] for i, j in _PAIRS]

    def project(x: np.ndarray) -> np.ndarray:
        U, V = _rotation_factors(x[:, 1:10])
        return np.concatenate([np.ones((len(x), 1)), (U @ V).reshape(-1, 9), x[:, 10:]], 1)

    return Manifold(_symmetric(np.array(A)), np.eye(len(A))[0], 6, np.ones((1, 13)), project)


def _essentials() -> Manifold:
    """x = (E, t, q), with t and q the unit null vectors of E. No constraint joins E to them."""
    e = np.eye(15)
    E, t, q = e[:9].reshape(3, 3, 15), e[9:12], e[12:]
    A = [t.T @ t, q.T @ q] + [_cofactor(E, i, j) - np.outer(t[i], q[j]) for i, j in _PAIRS]
    for M, v in (E, t), (E.swapaxes(0, 1), q):
        A += [M[i].T @ M[j] + np.outer(v[i], v[j]) - (i == j) * v.T @ v for i, j in _UPPER]

    def project(x: np.ndarray) -> np.ndarray:
        U, V = _rotation_factors(x[:, :9])
        return np.concatenate([(U[..., :2] @ V[:, :2]).reshape(-1, 9), U[..., 2], V[:, 2]], 1)

    masks = np.array([np.arange(15) < 9, np.arange(15) >= 9], float)
    return Manifold(_symmetric(np.array(A)), 1.0 * (np.arange(len(A)) < 2), 5, masks, project)


def _relaxed(rng: Generator, manifold: Manifold, C: np.ndarray, truth: np.ndarray) -> Case:
    """The gradient in C of a random linear function of X, where the relaxation is tight."""
    C = _symmetric(C / np.linalg.norm(C, axis=(1, 2), keepdims=True))
    within = manifold.masks.T @ manifold.masks
    W = _symmetric(rng.normal(size=C.shape)) * within
    gradient, tight, start = np.zeros_like(C), np.zeros(len(C), bool), truth
    for _ in range(_STARTS):
        left = np.flatnonzero(~tight)
        x = qcqp.descend(manifold, C[left], start)
        x, gradient[left], converged = qcqp.differentiate(manifold, C[left], x, W[left])
        tight[left[converged]] = qcqp.is_tight(manifold, C[left[converged]], x[converged])
        if tight.all():
            break
        start = rng.normal(size=((~tight).sum(), C.shape[-1]))
    # The blocks follow each other on the diagonal, so their entries are already in flat order.
    c, a, weights, reference = (M[..., within > 0] for M in (C, manifold.A, W, gradient))
    way = ThroughSolve([PSD(int(size)) for size in manifold.masks.sum(1)])
    no_weights = np.zeros((len(C), len(a)))
    return Case(way, [c, a, manifold.b], [weights, no_weights], [reference], tight)


def _scene(rng: Generator, count: int, points: int) -> tuple[np.ndarray, np.ndarray]:
    """Points ten metres before the camera, and which of them are seen: `points` or up to 2 more."""
    seen = np.arange(points + 2) < points + rng.integers(0, 3, (count, 1))
    return rng.uniform(-2.5, 2.5, (count, points + 2, 3)) + np.array([0, 0, 10]), seen


def pose(rng: Generator, count: int) -> Case:
    """A stereo camera's pose from four to six known points, each weighted by its covariance."""
    points, seen = _scene(rng, count, 4)
    R, t = Rotation.random(count, rng).as_matrix(), rng.normal(size=(count, 3))
    world = (points - t[:, None]) @ R
    # The left image's column and row, and the right image's column.
    pixels = _FOCAL * (points[..., [0, 1, 0]] - np.array([0, 0, _BASELINE])) / points[..., 2:]
    pixels += _PIXEL_NOISE * rng.normal(size=points.shape)
    depth = _FOCAL * _BASELINE / (pixels[..., :1] - pixels[..., 2:])
    measured = depth * np.concatenate([pixels[..., :2] / _FOCAL, np.ones_like(depth)], -1)
    # The pixels' Jacobian in the point turns an error in space into one of equal noise.
    whiten = np.zeros((*points.shape, 3))
    whiten[..., :2], whiten[..., 2] = np.eye(2)[[0, 1, 0]], -pixels / _FOCAL
    identity = np.broadcast_to(np.eye(3), whiten.shape)
    error = [-measured[..., None], np.kron(np.eye(3), world[..., None, :]), identity]
    rows = (whiten * (seen[..., None] / depth)[..., None]) @ np.concatenate(error, -1)
    C = (rows.mT @ rows).sum(1)
    C[:, 0, 0] = 0  # A constant.
    return _relaxed(rng, _poses(), C, np.concatenate([t[:, :1], R.reshape(-1, 9), t], 1))


def essential_matrix(rng: Generator, count: int) -> Case:
    """The least algebraic error over six to eight points, seen from two places metres apart."""
    points, seen = _scene(rng, count, 6)
    R = Rotation.from_rotvec(0.2 * rng.normal(size=(count, 3))).as_matrix()
    t = 2 * rng.normal(size=(count, 3))
    rays = np.stack([points @ R.mT + t[:, None], points])
    rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
    rays += _PIXEL_NOISE / _FOCAL * rng.normal(size=rays.shape)
    rows = (rays[0, ..., None] * rays[1, :, :, None]).reshape(count, -1, 9) * seen[..., None]
    C = np.pad(rows.mT @ rows, [(0, 0), (0, 6), (0, 6)])
    return _relaxed(rng, _essentials(), C, np.cross(t[:, None], R.mT).mT.reshape(-1, 9))
