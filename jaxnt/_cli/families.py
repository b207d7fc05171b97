"""The families of random problems that `jaxnt check` and the benchmarks solve."""

import itertools
from collections.abc import Callable

import numpy as np
from numpy.random import Generator

Batch = tuple[np.ndarray, np.ndarray, np.ndarray]  # C and b have a batch axis; A is shared


def symmetric(M: np.ndarray) -> np.ndarray:
    return (M + M.swapaxes(-1, -2)) / 2


def dense(rng: Generator, batch: int, n: int, m: int | None = None) -> Batch:
    """Gaussian constraints, n of them by default, with both sides strictly feasible."""
    A = symmetric(rng.normal(size=(m or n, n, n)))

    def interior_point() -> np.ndarray:
        G = rng.normal(size=(batch, n, n))
        return G @ G.mT / n + 0.1 * np.eye(n)

    b = np.tensordot(interior_point(), A, ((1, 2), (1, 2)))
    return interior_point() + np.tensordot(rng.normal(size=b.shape), A, 1), A, b


def maxcut(rng: Generator, batch: int, n: int) -> Batch:
    """The max-cut relaxation of complete graphs with uniform weights."""
    weights = 2 * symmetric(np.triu(rng.uniform(size=(batch, n, n)), 1))
    laplacian = weights.sum(-1)[..., None] * np.eye(n) - weights
    return -laplacian / 4, np.array([np.diag(row) for row in np.eye(n)]), np.ones((batch, n))


def rotation_constraints() -> tuple[np.ndarray, np.ndarray]:
    """A and b that hold X = zzᵀ to rotations, for z = [R's columns; 1]. 22 rows of rank 21."""
    unit = np.eye(10)
    one, R = unit[9], unit[:9].reshape(3, 3, 10).swapaxes(0, 1)  # R[i, j] picks that entry of z
    forms = [np.outer(one, one)]
    for i, j in itertools.combinations_with_replacement(range(3), 2):
        forms += [M[:, i].T @ M[:, j] - (i == j) * forms[0] for M in (R, R.swapaxes(0, 1))]
    cyclic = [(0, 1, 2), (1, 2, 0), (2, 0, 1)]
    for (i, j, k), (a, p, q) in itertools.product(cyclic, cyclic):
        cross = np.outer(R[p, i], R[q, j]) - np.outer(R[q, i], R[p, j])
        forms.append(cross - np.outer(R[a, k], one))
    return symmetric(np.array(forms)), np.eye(len(forms))[0]


def random_rotations(rng: Generator, batch: int) -> np.ndarray:
    Q = np.linalg.qr(rng.normal(size=(batch, 3, 3)))[0]
    return Q * np.linalg.det(Q)[:, None, None]


def rotation(rng: Generator, batch: int) -> Batch:
    """Registration of eight noisy points, each with its own matrix weight."""
    truth = random_rotations(rng, batch)
    points = rng.normal(size=(batch, 8, 3))
    targets = points @ truth.mT + 0.1 * rng.normal(size=points.shape)
    # These rows times z are R·point − target.
    rows = np.concatenate([np.kron(points[:, :, None], np.eye(3)), -targets[..., None]], -1)
    rows = ((np.eye(3) + 0.3 * rng.normal(size=(batch, 8, 3, 3))) @ rows).reshape(batch, -1, 10)
    A, b = rotation_constraints()
    return rows.mT @ rows / 8, A, np.tile(b, (batch, 1))


def family(name: str) -> Callable[[Generator, int], Batch]:
    """The generator for "dense-N", "maxcut-N" or "rotation-10"."""
    kind, _, size = name.partition("-")
    if name == "rotation-10":
        return rotation
    if kind not in ("dense", "maxcut") or not size.isdigit():
        raise ValueError(f"family must be dense-N, maxcut-N or rotation-10, got {name!r}")
    return lambda rng, batch: (dense if kind == "dense" else maxcut)(rng, batch, int(size))
