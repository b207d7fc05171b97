"""The problems of `jaxnt check`, each kind with a test of its answers in plain NumPy."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._api import solve
from .._cones import Exponential, Power
from .._status import Status
from . import families

_ALPHAS = np.array([0.2, 0.5, 0.7])
_COUNT = len(_ALPHAS)


@dataclass(frozen=True)
class Batch:
    """Problems on one matrix, with a shared A."""

    C: np.ndarray
    A: np.ndarray
    b: np.ndarray
    status: np.ndarray  # the one that is right

    def answer(self, C: Any, b: Any) -> tuple[Any, ...]:
        found = solve(C, self.A, b)
        return found.X, found.y, found.S, found.status

    def errors(self, X: np.ndarray, y: np.ndarray, S: np.ndarray) -> np.ndarray:
        """The worst DIMACS error of each problem, or the defect of its certificate."""
        C, A, b, X, y, S = (np.asarray(v, np.float64) for v in (self.C, self.A, self.b, X, y, S))
        combined, matrix = np.tensordot(y, A, 1), (1, 2)
        primal, dual = (C * X).sum(matrix), (b * y).sum(1)
        b_size, C_size = 1 + abs(b).max(1), 1 + abs(C).max(matrix)
        gap = np.maximum(abs(primal - dual), abs((X * S).sum(matrix)))
        errors = [
            np.linalg.norm(np.tensordot(X, A, (matrix, matrix)) - b, axis=1) / b_size,
            np.linalg.norm(combined + S - C, axis=matrix) / C_size,
            -np.linalg.eigvalsh(X)[:, 0] / b_size,
            -np.linalg.eigvalsh(S)[:, 0] / C_size,
            gap / (1 + abs(primal) + abs(dual)),
        ]
        defect = np.maximum(abs(dual - 1), np.linalg.eigvalsh(combined)[:, -1])
        return np.where(self.status == Status.OPTIMAL, np.max(errors, 0), defect)


class _Triples(Batch):
    """Rows (x, y, z) with z = 1: exponential cones whose y sum to 1, and then power cones."""

    def answer(self, C: Any, b: Any) -> tuple[Any, ...]:
        C, A = ([x[..., :_COUNT, :], x[..., _COUNT:, :]] for x in (C, self.A))
        found = solve(C, A, b, [Exponential(_COUNT), Power(_ALPHAS.tolist())])
        return jnp.concatenate(found.X, -2), found.y, jnp.concatenate(found.S, -2), found.status

    def errors(self, X: np.ndarray, y: np.ndarray, S: np.ndarray) -> np.ndarray:
        """From the closed forms: a softmax, and the cheapest point with a given geometric mean."""
        weights = np.exp(-self.C[:, :_COUNT, 1])
        shares = weights / weights.sum(1, keepdims=True)
        ratio = _ALPHAS * self.C[:, _COUNT:, 1] / ((1 - _ALPHAS) * self.C[:, _COUNT:, 0])
        x = np.hstack([-shares * np.log(shares), ratio ** (1 - _ALPHAS)])
        expected = np.stack([x, np.hstack([shares, ratio**-_ALPHAS]), np.ones_like(x)], -1)
        return abs(X - expected).max((1, 2))


def _triples(rng: np.random.Generator, count: int) -> Batch:
    C = rng.uniform(0.5, 2, (count, 2 * _COUNT, 3))
    C[:, :_COUNT, 0] = -1
    A = np.zeros((2 * _COUNT + 1, 2 * _COUNT, 3))
    A[:-1, :, 2], A[-1, :_COUNT, 1] = np.eye(2 * _COUNT), 1
    return _Triples(C, A, np.ones((count, len(A))), np.full(count, Status.OPTIMAL))


def _hard(rng: np.random.Generator, count: int) -> Batch:
    """Max-cut, with problems for the fallback at the end: degenerate ones, and infeasible ones."""
    C, A, b = families.maxcut(rng, count, 20)
    # With this cost X = xxᵀ is optimal, but the ranks of X and S do not add up.
    x = rng.choice([-1.0, 1.0], (8, 20, 1))
    others = np.linalg.qr(np.concatenate([x, rng.normal(size=(8, 20, 19))], -1))[0][..., 2:]
    C[-8:] = others @ others.mT
    b[-2:, 0] = -1
    return Batch(C, A, b, np.where(b[:, 0] < 0, Status.PRIMAL_INFEASIBLE, Status.OPTIMAL))


def draw(rng: np.random.Generator, name: str, count: int) -> Batch:
    """Of a family, or "cones", or "hard"."""
    if name in ("cones", "hard"):
        return (_triples if name == "cones" else _hard)(rng, count)
    return Batch(*families.family(name)(rng, count), np.full(count, Status.OPTIMAL))
