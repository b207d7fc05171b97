"""Solutions that dwarf their data, long chains, weights of zero, and graphs with ties."""

import functools

import cvxpy as cp
import numpy as np
from numpy.random import Generator

import jaxnt
from jaxnt import PSD
from jaxnt.cvxpy import Layer

from ..generators.families import symmetric
from .cases import Case, ThroughLayer, ThroughSolve
from .conditions import Data
from .conic import reference_near

_ROWS, _COLUMNS, _ORDER, _NODES = 3, 4, 3, 10
_STEPS, _DURATION = 2000, 10
# A long horizon costs as much as about this many problems of the other kinds.
_HORIZON_COST = 100
# On these graphs, a gradient that exists is seldom above a hundred.
_ORDINARY = 1e4


@functools.cache
def _norm_layer() -> Layer:
    W, square = cp.Parameter((_ROWS, _COLUMNS)), cp.Variable()
    lmi = cp.bmat([[square * np.eye(_COLUMNS), W.T], [W, np.eye(_ROWS)]])
    return Layer(cp.Problem(cp.Minimize(square), [lmi >> 0]), [W], [square])


def spectral_norm(rng: Generator, count: int) -> Case:
    """‖W‖² as an LMI, from 1 to 1e8."""
    W = rng.normal(size=(count, _ROWS, _COLUMNS))
    W *= (10 ** rng.uniform(0, 4, count) / np.linalg.norm(W, 2, (1, 2)))[:, None, None]
    U, values, V = np.linalg.svd(W)
    reference = 2 * values[:, :1, None] * U[:, :, :1] * V[:, :1]
    return Case(
        ThroughLayer(_norm_layer()), [W], [np.ones(count)], [reference], np.ones(count, bool)
    )


@functools.cache
def _inverse_layer() -> Layer:
    M, Y = cp.Parameter((_ORDER, _ORDER)), cp.Variable((_ORDER, _ORDER), symmetric=True)
    lmi = cp.bmat([[Y, np.eye(_ORDER)], [np.eye(_ORDER), M]])
    return Layer(cp.Problem(cp.Minimize(cp.trace(Y)), [lmi >> 0]), [M], [Y])


def inverse(rng: Generator, count: int) -> Case:
    """M⁻¹ as the least Y above it, from 1 to 1e8, for an M with entries of at most 1."""
    G, W = rng.normal(size=(2, count, _ORDER, _ORDER))
    units = np.ones((count, _ORDER))
    units[:, 0] = 10 ** rng.uniform(-4, 0, count)
    M = units[..., None] * (np.eye(_ORDER) + G @ G.mT / 4) * units[:, None] / 4
    Y, W = np.linalg.inv(M), symmetric(W)
    return Case(ThroughLayer(_inverse_layer()), [M], [W], [-Y @ W @ Y], np.ones(count, bool))


def _double_integrator() -> tuple[np.ndarray, np.ndarray]:
    dt = _DURATION / _STEPS
    return np.array([[1, dt], [0, 1]]), np.array([dt * dt / 2, dt])


@functools.cache
def _transfer_layer() -> Layer:
    (A, B), start = _double_integrator(), cp.Parameter(2)
    x, u = cp.Variable((_STEPS + 1, 2)), cp.Variable(_STEPS)
    dynamics = [x[0] == start, x[1:] == x[:-1] @ A.T + cp.outer(u, B), x[-1] == 0]
    bounds = [u >= -2, u <= 2, x >= -20, x <= 20]
    return Layer(cp.Problem(cp.Minimize(cp.sum_squares(u)), dynamics + bounds), [start], [u])


def long_horizon(rng: Generator, count: int) -> Case:
    """The least energy that brings a mass to rest in 2,000 steps. No bound is reached."""
    count, (A, B) = -(-count // _HORIZON_COST), _double_integrator()
    reach = np.stack([np.linalg.matrix_power(A, k) @ B for k in reversed(range(_STEPS))], 1)
    gain = -np.linalg.pinv(reach) @ np.linalg.matrix_power(A, _STEPS)
    starts, weights = rng.uniform(-1, 1, (count, 2)), rng.normal(size=(count, _STEPS))
    way = ThroughLayer(_transfer_layer())
    return Case(way, [starts], [weights], [weights @ gain], np.ones(count, bool))


@functools.cache
def _penalties_layer() -> Layer:
    x, target, w = cp.Variable(4), cp.Parameter(4), cp.Parameter(4, nonneg=True)
    penalties = [cp.abs(x[0]), cp.pos(x[1] - 0.5), cp.huber(4 * x[2]) / 16, -cp.log(x[3])]
    cost = cp.sum_squares(x - target) / 2 + sum(w[i] * term for i, term in enumerate(penalties))
    return Layer(cp.Problem(cp.Minimize(cost)), [target, w], [x])


def zero_weight(rng: Generator, count: int) -> Case:
    """A norm, a hinge, a Huber loss and a logarithm, each with a weight that is often zero."""
    target, weights = rng.uniform(1, 3, (count, 4)), rng.normal(size=(count, 4))
    w = rng.uniform(0.1, 0.4, (count, 4)) * (rng.random((count, 4)) < 0.5)
    # The first three stay on a linear piece, and the last solves x − t = w/x.
    root = np.sqrt(target[:, 3] ** 2 + 4 * w[:, 3])
    in_target = np.c_[np.ones((count, 3)), (1 + target[:, 3] / root) / 2]
    in_w = np.c_[np.tile([-1, -1, -0.5], (count, 1)), 1 / root]
    way, reference = ThroughLayer(_penalties_layer()), [weights * in_target, weights * in_w]
    return Case(way, [target, w], [weights], reference, np.ones(count, bool))


def unweighted_graph(rng: Generator, count: int) -> Case:
    """Max-cut. The reference refines jaxnt's solution, and finds many that are not unique."""
    n, cones = _NODES, [PSD(_NODES)]
    edges = np.triu(rng.random((count, n, n)) < rng.uniform(0.2, 0.7, (count, 1, 1)), 1)
    C, W = 1.0 * (edges | edges.mT), symmetric(rng.normal(size=(count, n, n)))
    A, b = np.eye(n)[:, None] * np.eye(n)[..., None], np.ones((count, n))
    found = jaxnt.solve(C, A, b)
    c, x, a = C.reshape(count, -1), np.asarray(found.X).reshape(count, -1), A.reshape(n, -1)
    data = Data(c, np.tile(a, (count, 1, 1)), b, np.zeros(count), np.zeros((count, n, n)))
    weights = [W.reshape(count, -1), np.zeros((count, n))]
    with np.errstate(all="ignore"):
        gradient, determined = reference_near(rng, cones, data, x, np.asarray(found.y), weights)
    # At a weakly active constraint, Newton's method can settle on either side.
    strict = np.linalg.eigvalsh(np.asarray(found.X + found.S))[:, 0] > 1e-5
    way = ThroughSolve(cones)
    return Case(way, [c, a, b], weights, [gradient.c], determined & strict, bound=_ORDINARY)
