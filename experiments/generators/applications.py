"""Models of several fields, as CVXPY users write them. Those of control are in `control`."""

import itertools
from typing import Any, cast

import cvxpy as cp
import numpy as np
from numpy.random import Generator
from scipy import sparse

from .cvxpy_models import Model, hermitian_part


def _complex_normal(rng: Generator, *shape: int) -> np.ndarray:
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def sum_of_squares(variables: int, degree: int) -> Model:
    """The best lower bound that a sum of squares proves for a polynomial."""

    def exponents(most: int) -> list[tuple[int, ...]]:
        return [e for e in itertools.product(range(most + 1), repeat=variables) if sum(e) <= most]

    basis, terms = exponents(degree // 2), {e: k for k, e in enumerate(exponents(degree))}
    places, n = [terms[tuple(np.add(a, b))] for a in basis for b in basis], len(basis)
    gather = sparse.csr_array((np.ones(n * n), (places, np.arange(n * n))), (len(terms), n * n))
    p, Q, bound = cp.Parameter(len(terms)), cp.Variable((n, n), PSD=True), cp.Variable()
    matching = gather @ cp.vec(Q, "C") == p - bound * np.eye(len(terms))[0]

    def draw(rng: Generator, batch: int) -> list[np.ndarray]:
        G = rng.normal(size=(batch, n, n))
        return [(G @ G.mT / n + 0.1 * np.eye(n)).reshape(batch, -1) @ gather.T]

    return Model(cp.Problem(cp.Maximize(bound), cast(Any, [matching])), [p], [bound], draw)


def performance_estimation(steps: int) -> Model:
    """The worst case of gradient descent on smooth convex functions. Step sizes set the rows."""
    # The points are the iterates and then the minimum. G is the Gram matrix of x₀ and the slopes.
    n = steps + 2
    (a, b), (i, j) = np.transpose(list(itertools.permutations(range(n), 2))), np.triu_indices(n)
    value, slope = np.eye(n, n - 1), np.eye(n, k=1)
    rows, G, f = cp.Parameter((len(a), len(i))), cp.Variable((n, n), PSD=True), cp.Variable(n - 1)
    interpolation = (value[b] - value[a]) @ f + rows @ G[i, j] <= 0

    def draw(rng: Generator, batch: int) -> list[np.ndarray]:
        x, sizes = np.zeros((batch, n, n)), rng.uniform(0.8, 1.9, (batch, steps, 1))
        x[:, :-1, 0] = 1
        x[:, 1:-1] -= np.cumsum(sizes * slope[:steps], 1)
        change = slope[a] - slope[b]
        M = slope[b][..., None] * (x[:, a] - x[:, b])[..., None, :]
        M += change[..., None] * change[:, None] / 2
        return [(M + M.mT)[..., i, j] / np.where(i == j, 2, 1)]

    return Model(cp.Problem(cp.Maximize(f[-1]), [interpolation, G[0, 0] <= 1]), [rows], [f], draw)


def diamond(d: int) -> Model:
    """The diamond distance of two channels on d levels, each with three Kraus operators."""
    J = cp.Parameter((d * d, d * d), hermitian=True)
    W, rho = cp.Variable((d * d, d * d), hermitian=True), cp.Variable((d, d), hermitian=True)
    rules: list[Any] = [W >> 0, cp.kron(np.eye(d), rho) - W >> 0, cp.real(cp.trace(rho)) == 1]

    def choi(rng: Generator, batch: int) -> np.ndarray:
        kraus = np.linalg.qr(_complex_normal(rng, batch, 3 * d, d))[0].reshape(batch, 3, d * d)
        return kraus.mT @ kraus.conj()

    problem = cp.Problem(cp.Maximize(cp.real(cp.trace(J @ W))), rules)
    return Model(problem, [J], [rho], lambda rng, batch: [choi(rng, batch) - choi(rng, batch)])


def tomography(qubits: int) -> Model:
    """The state nearest to the frequencies of Pauli measurements."""
    single = np.array([[1, 0], [0, 1], [1, 1], [1, -1], [1, 1j], [1, -1j]])
    kets: Any = np.ones((1, 1))
    d, shots = 2**qubits, 500
    for _ in range(qubits):
        kets = np.kron(kets, single / np.linalg.norm(single, axis=1, keepdims=True))
    effects = (kets.conj()[:, :, None] * kets[:, None]).reshape(len(kets), -1)
    counts, rho = cp.Parameter(len(kets)), cp.Variable((d, d), hermitian=True)
    fit = cp.sum_squares(cp.real(effects @ cp.vec(rho, "C")) - counts)

    def draw(rng: Generator, batch: int) -> list[np.ndarray]:
        v = _complex_normal(rng, batch, d)
        chances = abs(v @ kets.conj().T) ** 2 / (abs(v) ** 2).sum(1, keepdims=True)
        return [rng.binomial(shots, chances) / shots]

    problem = cp.Problem(cp.Minimize(fit), [rho >> 0, cp.real(cp.trace(rho)) == 1])
    return Model(problem, [counts], [rho], draw)


def correlation(n: int) -> Model:
    """The nearest correlation matrix."""
    M, X = cp.Parameter((n, n), symmetric=True), cp.Variable((n, n), PSD=True)

    def draw(rng: Generator, batch: int) -> list[np.ndarray]:
        return [hermitian_part(rng.uniform(-1, 1, (batch, n, n)))]

    return Model(cp.Problem(cp.Minimize(cp.sum_squares(X - M)), [cp.diag(X) == 1]), [M], [X], draw)


def simplex(n: int) -> Model:
    """A projection on the simplex, with upper bounds."""
    scores, p = cp.Parameter(n), cp.Variable(n)
    rules: list[Any] = [cp.sum(p) == 1, p >= 0, p <= 0.3]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(p - scores)), rules)
    return Model(problem, [scores], [p], lambda rng, batch: [0.3 * rng.normal(size=(batch, n))])


def portfolio(n: int) -> Model:
    """Rebalancing under a risk model of ten factors, with trading costs."""
    market = np.random.default_rng(0)
    loadings, own_risk = 0.05 * market.normal(size=(10, n)), market.uniform(0.05, 0.15, n)
    forecast, held, w = cp.Parameter(n), cp.Parameter(n), cp.Variable(n)
    risk = cp.sum_squares(loadings @ w) + cp.sum_squares(cp.multiply(own_risk, w))
    gain = forecast @ w - 5 * risk - 0.001 * cp.norm1(w - held)

    def draw(rng: Generator, batch: int) -> list[np.ndarray]:
        return [0.005 * rng.normal(size=(batch, n)), rng.dirichlet(np.ones(n), batch)]

    rules: list[Any] = [cp.sum(w) == 1, w >= 0]
    problem = cp.Problem(cp.Maximize(gain), rules)
    return Model(problem, [forecast, held], [w], draw)


def theta(n: int) -> Model:
    """The weighted Lovász number of a graph whose edges, four pairs in ten, are a parameter."""
    weights, adjacency = cp.Parameter((n, n), symmetric=True), cp.Parameter((n, n))
    X = cp.Variable((n, n), PSD=True)

    def draw(rng: Generator, batch: int) -> list[np.ndarray]:
        roots = rng.uniform(0.5, 1.5, (batch, n, 1))
        edges = np.triu(rng.uniform(size=(batch, n, n)) < 0.4, 1).astype(float)
        return [roots @ roots.mT, edges + edges.mT]

    rules: list[Any] = [cp.trace(X) == 1, cp.multiply(adjacency, X) == 0]
    problem = cp.Problem(cp.Maximize(cp.trace(weights @ X)), rules)
    return Model(problem, [weights, adjacency], [X], draw)


def k_means(n: int) -> Model:
    """Peng and Wei's relaxation, for n points around three centres in four dimensions."""
    distances, Z = cp.Parameter((n, n), symmetric=True), cp.Variable((n, n), PSD=True)

    def draw(rng: Generator, batch: int) -> list[np.ndarray]:
        centres = 2 * rng.normal(size=(batch, 3, 4))
        points = centres[:, np.arange(n) % 3] + rng.normal(size=(batch, n, 4))
        return [np.square(points[:, :, None] - points[:, None]).sum(-1)]

    rules: list[Any] = [Z >= 0, cp.sum(Z, axis=1) == 1, cp.trace(Z) == 3]
    return Model(cp.Problem(cp.Minimize(cp.trace(distances @ Z)), rules), [distances], [Z], draw)
