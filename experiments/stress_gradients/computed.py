"""Data as users compute it, with gradients in closed form."""

import functools

import cvxpy as cp
import numpy as np
from numpy.random import Generator

from jaxnt import PSD, Nonnegative
from jaxnt.cvxpy import Layer

from ..generators.computed import there_and_back
from ..generators.families import symmetric
from .cases import Case, ThroughLayer, ThroughSolve

_ORDER, _ASSETS = 5, 6
# Halved Newton steps on a barrier, from the middle of the simplex, reach rounding in far fewer.
_NEWTON_STEPS = 200


def _least_eigenvector(rng: Generator, gaps: np.ndarray) -> tuple[np.ndarray, ...]:
    """C = Q D Qᵀ with these gaps, its least eigenvector v, a W, and the gradient of vᵀWv."""
    G, W = rng.normal(size=(2, len(gaps), _ORDER, _ORDER))
    Q = np.linalg.qr(G)[0]
    values = np.c_[0 * gaps, gaps, rng.uniform(1, 3, (len(gaps), _ORDER - 2))]
    v, others, W = Q[..., 0], Q[..., 1:], symmetric(W)
    moved = -2 * np.matvec(others / values[:, None, 1:] @ others.mT, np.matvec(W, v))
    return Q * values[:, None] @ Q.mT, v, W, symmetric(moved[:, :, None] * v[:, None])


def small_gap(rng: Generator, count: int) -> Case:
    """The least eigenvector, 1e-10 to 1e-4 from the next. Its trace is in a rotated basis."""
    C, _, W, reference = _least_eigenvector(rng, 10 ** rng.uniform(-10, -4, count))
    a = there_and_back(rng, np.eye(_ORDER).reshape(1, -1))
    C, W, reference = (v.reshape(count, -1) for v in (C, W, reference))
    way, weights = ThroughSolve([PSD(_ORDER)]), [W, np.zeros((count, 1))]
    return Case(way, [C, a, np.ones((count, 1))], weights, [reference], np.ones(count, bool))


def faint_inequality(rng: Generator, count: int) -> Case:
    """A state with at most a share t in its first block, in units of 1e-20 to 1e-4.

    A second block takes the rest at a cost between C's two least eigenvalues, so X = t vvᵀ.
    """
    C, v, W, moved = _least_eigenvector(rng, np.ones(count))
    t, unit = rng.uniform(0.2, 0.8, count), 10 ** rng.uniform(-20, -4, count)
    trace, a = np.eye(_ORDER).ravel(), np.zeros((count, 2, _ORDER**2 + 2))
    a[:, 0, :-1], a[:, 1, :-2], a[:, 1, -1] = np.r_[trace, 1], unit[:, None] * trace, 1
    c = np.c_[C.reshape(count, -1), np.tile([0.5, 0], (count, 1))]
    weights = [np.pad(W.reshape(count, -1), [(0, 0), (0, 2)]), np.zeros((count, 2))]
    reference = [t[:, None] * moved.reshape(count, -1), np.vecdot(v, np.matvec(W, v))[:, None]]
    return Case(
        ThroughSolve([PSD(_ORDER), Nonnegative(2)]),
        [c, a, np.c_[np.ones(count), unit * t]],
        weights,
        reference,
        np.ones(count, bool),
        lambda parts: [parts[0][:, :-2], parts[2][:, 1:] * unit[:, None]],
    )


@functools.cache
def _budget_layer() -> Layer:
    F, budgets = cp.Parameter((_ASSETS, _ASSETS)), cp.Parameter(_ASSETS, nonneg=True)
    w = cp.Variable(_ASSETS)
    cost = cp.sum_squares(F @ w) / 2 - budgets @ cp.log(w)
    return Layer(cp.Problem(cp.Minimize(cost), [w.sum() == 1]), [F, budgets], [w])


def tiny_weight(rng: Generator, count: int) -> Case:
    """Risk budgets from a softmax, of which one is 1e-14 to 1e-4, for an asset with little risk."""
    n, one = _ASSETS, np.ones((count, _ASSETS, 1))
    F = np.eye(n) * np.r_[1, np.full(n - 1, 6)] + 0.1 * rng.normal(size=(count, n, n))
    scores = rng.uniform(-1, 0, (count, n))
    scores[:, 0] = np.log(10) * rng.uniform(-14, -4, count)
    budgets, S = np.exp(scores) / np.exp(scores).sum(1, keepdims=True), F.mT @ F

    def response(w: np.ndarray, force: np.ndarray) -> np.ndarray:
        K = np.block([[S + np.eye(n) * (budgets / w**2)[:, None], one], [one.mT, 0 * one[:, :1]]])
        return np.linalg.solve(K, np.pad(force, [(0, 0), (0, 1)])[..., None])[:, :n, 0]

    w, weights = np.full((count, n), 1 / n), rng.normal(size=(count, n))
    for _ in range(_NEWTON_STEPS):
        step = response(w, budgets / w - np.matvec(S, w))
        w = w + step / (2 * np.maximum((-step / w).max(1, keepdims=True), 1))
    way, reference = ThroughLayer(_budget_layer()), [response(w, weights) / w]
    return Case(way, [F, budgets], [weights], reference, np.ones(count, bool), lambda g: g[1:])
