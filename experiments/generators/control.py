"""The models of control and power systems."""

from typing import Any

import cvxpy as cp
import numpy as np
from numpy.random import Generator

from .cvxpy_models import Model

# A larger grid has its semidefinite constraint written clique by clique.
_MOST_WHOLE = 20


def lyapunov(n: int) -> Model:
    """The least quadratic Lyapunov function of a stable plant."""
    A, P = cp.Parameter((n, n)), cp.Variable((n, n), symmetric=True)

    def draw(rng: Generator, batch: int) -> list[np.ndarray]:
        return [rng.normal(size=(batch, n, n)) / n**0.5 - 1.6 * np.eye(n)]

    problem = cp.Problem(cp.Minimize(cp.trace(P)), [P >> 0, A.T @ P + P @ A << -np.eye(n)])
    return Model(problem, [A], [P], draw)


def predictive_control(horizon: int) -> Model:
    """Ten states and four bounded inputs, in a plant on the edge of stability."""
    plant = np.random.default_rng(0)
    F, G = plant.normal(size=(10, 10)), plant.normal(size=(10, 4))
    F /= abs(np.linalg.eigvals(F)).max()
    start, x, u = cp.Parameter(10), cp.Variable((horizon, 10)), cp.Variable((horizon, 4))
    rules: list[Any] = [x[0] == start, x[1:] == x[:-1] @ F.T + u[:-1] @ G.T, u <= 0.5, u >= -0.5]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) + cp.sum_squares(u)), rules)
    return Model(problem, [start], [u], lambda rng, batch: [1.5 * rng.normal(size=(batch, 10))])


def policy(states: int) -> Model:
    """A controller's small quadratic program, which a simulation calls at every step."""
    plant, inputs = np.random.default_rng(states), max(states // 4, 1)
    F, G = plant.normal(size=(states, states)) / states**0.5, plant.normal(size=(states, inputs))
    state, weights = cp.Parameter(states), cp.Parameter((states, states))
    action, following = cp.Variable(inputs), cp.Variable(states)

    def draw(rng: Generator, batch: int) -> list[np.ndarray]:
        noise = rng.normal(size=(batch, states, states))
        return [rng.normal(size=(batch, states)) / 4, np.eye(states) + noise / states]

    cost = cp.sum_squares(action) + cp.sum_squares(weights @ following)
    rules: list[Any] = [following == F @ state + G @ action, cp.abs(action) <= 0.1]
    return Model(cp.Problem(cp.Minimize(cost), rules), [state, weights], [action], draw)


def h_infinity(masses: int, *, margin: float = 1e-6) -> Model:
    """State feedback for a row of masses, pushed at the first and disturbed at the last."""
    n = 2 * masses
    A, X = cp.Parameter((n, n)), cp.Variable((n, n), symmetric=True)
    Y, gain = cp.Variable((1, n)), cp.Variable()
    push, disturbance = np.eye(n)[:, [masses]], np.eye(n)[:, [-1]]
    closed, output, zero = A @ X + push @ Y, cp.vstack([X[:masses], Y]), np.zeros((masses + 1, 1))
    lemma = cp.bmat(
        [
            [closed + closed.T, disturbance, output.T],
            [disturbance.T, -gain * np.eye(1), zero.T],
            [output, zero, -gain * np.eye(masses + 1)],
        ]
    )

    def draw(rng: Generator, batch: int) -> list[np.ndarray]:
        stretch = np.eye(masses) - np.eye(masses, k=-1)
        K = stretch.T * rng.uniform(0.5, 2, (batch, 1, masses)) @ stretch
        return [np.block([[0 * K, 0 * K + np.eye(masses)], [-K, -0.05 * K]])]

    problem = cp.Problem(cp.Minimize(gain), [X >> margin * np.eye(n), lemma << 0])
    return Model(problem, [A], [X, Y], draw)


def steering(horizon: int, *, whole: bool = False) -> Model:
    """Covariance steering of a point in the plane. A block holds a step's state and its input.

    With `whole`, matrices are equated as wholes, which states each off-diagonal equality twice.
    """
    dt, entries = 4 / horizon, np.triu_indices(4)
    step = np.kron([[1, dt, dt * dt / 2], [0, 1, dt]], np.eye(2))
    first = cp.Parameter((4, 4), symmetric=True)
    blocks = [cp.Variable((6, 6), PSD=True) for _ in range(horizon)]
    *states, last = [first, *(step @ Z @ step.T + 1e-3 * dt * np.eye(4) for Z in blocks)]
    gaps = (Z[:4, :4] - state for Z, state in zip(blocks, states, strict=True))
    rules: list[Any] = [(gap if whole else gap[entries]) == 0 for gap in gaps]
    weights = dt * np.diag([0.1, 0.1, 0.1, 0.1, 1, 1])
    cost = cp.sum(cp.multiply(cp.vstack(blocks), np.tile(weights, (horizon, 1))))

    def draw(rng: Generator, batch: int) -> list[np.ndarray]:
        G = rng.normal(size=(batch, 4, 8))
        return [G @ G.mT / 8]

    problem = cp.Problem(cp.Minimize(cost), [*rules, last << 0.05 * np.eye(4)])
    return Model(problem, [first], blocks[:1], draw)


def _admittances(grid: Generator, buses: int) -> np.ndarray:
    """Each bus has a line, or two, to some of the four before it."""
    lines = set()
    for j in range(1, buses):
        for _ in range(1 + (grid.uniform() < 0.5)):
            lines.add((int(grid.integers(max(j - 4, 0), j)), j))
    Y = np.zeros((buses, buses), complex)
    for i, j in sorted(lines):
        y = 1 / complex(grid.uniform(0.01, 0.04), grid.uniform(0.05, 0.2))
        Y[[i, j, i, j], [i, j, j, i]] += [y, y, -y, -y]
    return Y


def _cliques(Y: np.ndarray) -> list[list[int]]:
    """The largest ones, once the buses are eliminated from the last to the first."""
    near, cliques = [set(np.flatnonzero(row)) for row in Y], []
    for bus in reversed(range(len(Y))):
        clique = {other for other in near[bus] if other <= bus}
        for other in clique:
            near[other] |= clique
        if not any(clique.issubset(found) for found in cliques):
            cliques.append(sorted(clique))
    return cliques


def power_flow(buses: int, *, dollar: float = 1.0) -> Model:
    """The relaxation of AC optimal power flow on a made-up meshed grid, with its hourly cost."""
    grid = np.random.default_rng(buses)
    Y, plants = _admittances(grid, buses), np.eye(buses)[:, ::5]
    usual = grid.uniform(0.05, 0.3, buses)
    W, load = cp.Variable((buses, buses), hermitian=True), cp.Parameter(buses)
    p, q = cp.Variable(plants.shape[1]), cp.Variable(plants.shape[1])
    injected, voltage = cp.sum(cp.multiply(Y.conj(), W), axis=1), cp.real(cp.diag(W))
    rules: list[Any] = [
        *(cp.real(injected) == plants @ p - load, cp.imag(injected) == plants @ q - usual / 4),
        *(voltage >= 0.94**2, voltage <= 1.06**2, p >= 0, p <= 3, q >= -1, q <= 1),
    ]
    rules += [W >> 0] if buses <= _MOST_WHOLE else [W[np.ix_(k, k)] >> 0 for k in _cliques(Y)]
    cost = grid.uniform(100, 2000, p.size) @ cp.square(p) + grid.uniform(2000, 4000, p.size) @ p

    def draw(rng: Generator, batch: int) -> list[np.ndarray]:
        return [usual * rng.uniform(0.8, 1.1, (batch, buses))]

    return Model(cp.Problem(cp.Minimize(dollar * cost), rules), [load], [p], draw)
