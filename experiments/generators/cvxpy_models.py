"""Models as CVXPY users write them, each with a way to draw its parameters."""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

# How far left of the imaginary axis a random system's rightmost pole lies.
_STABILITY_MARGIN = 0.5
# So few samples leave a covariance noisy enough to need its penalty.
_SAMPLES_A_FEATURE = 3


class Model(NamedTuple):
    """The first three fields are a layer's arguments. `draw(rng, batch)` gives its inputs."""

    problem: cp.Problem
    parameters: list[cp.Parameter]
    variables: list[cp.Variable]
    draw: Callable[[np.random.Generator, int], list[np.ndarray]]


def hermitian_part(M: Any) -> Any:
    return (M + M.conj().mT) / 2


def nearest_correlation(n: int) -> Model:
    X, C = cp.Variable((n, n), PSD=True), cp.Parameter((n, n), symmetric=True)

    def draw(rng: np.random.Generator, batch: int) -> list[np.ndarray]:
        entries = np.triu(rng.uniform(-1, 1, (batch, n, n)), 1)
        return [entries + entries.mT + np.eye(n)]

    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - C)), [cp.diag(X) == 1])
    return Model(problem, [C], [X], draw)


def max_cut(n: int) -> Model:
    """The relaxation that minimises Tr(WX), for a graph with the signed weights W."""
    X, W = cp.Variable((n, n), symmetric=True), cp.Parameter((n, n), symmetric=True)

    def draw(rng: np.random.Generator, batch: int) -> list[np.ndarray]:
        weights = np.triu(rng.normal(size=(batch, n, n)), 1)
        return [weights + weights.mT]

    problem = cp.Problem(cp.Minimize(cp.trace(W @ X)), [X >> 0, cp.diag(X) == 1])
    return Model(problem, [W], [X], draw)


def lyapunov(n: int) -> Model:
    """The least P that proves ẋ = Ax stable. It solves AᵀP + PA = −I."""
    P, A = cp.Variable((n, n), symmetric=True), cp.Parameter((n, n))

    def draw(rng: np.random.Generator, batch: int) -> list[np.ndarray]:
        systems = rng.normal(size=(batch, n, n)) / np.sqrt(n)
        shifts = np.real(np.linalg.eigvals(systems)).max(-1) + _STABILITY_MARGIN
        return [systems - shifts[:, None, None] * np.eye(n)]

    problem = cp.Problem(cp.Minimize(cp.trace(P)), [P >> 0, A.T @ P + P @ A << -np.eye(n)])
    return Model(problem, [A], [P], draw)


def discrimination(n: int, complex_: bool = False) -> Model:
    """The measurement that best tells two equally likely quantum states apart."""
    kind: dict[str, Any] = {"hermitian" if complex_ else "symmetric": True}
    effects = [cp.Variable((n, n), **kind) for _ in range(2)]
    states = [cp.Parameter((n, n), **kind) for _ in range(2)]

    def draw(rng: np.random.Generator, batch: int) -> list[np.ndarray]:
        real, imaginary = rng.normal(size=(2, len(states), batch, n, n))
        roots = real + 1j * imaginary if complex_ else real
        roots /= np.linalg.norm(roots, axis=(-2, -1), keepdims=True)
        return list(roots @ roots.conj().mT)

    success = (cp.trace(states[0] @ effects[0]) + cp.trace(states[1] @ effects[1])) / 2
    constraints = [effects[0] >> 0, effects[1] >> 0, effects[0] + effects[1] == np.eye(n)]
    problem = cp.Problem(cp.Maximize(cp.real(success) if complex_ else success), constraints)
    return Model(problem, states, effects, draw)


def graphical_lasso(n: int) -> Model:
    """The sparse inverse of a sample covariance S. Its diagonal is not penalised."""
    X, S = cp.Variable((n, n), symmetric=True), cp.Parameter((n, n), symmetric=True)
    penalty = cp.Parameter(nonneg=True)

    def draw(rng: np.random.Generator, batch: int) -> list[np.ndarray]:
        samples = rng.normal(size=(batch, n, _SAMPLES_A_FEATURE * n))
        return [samples @ samples.mT / samples.shape[-1], rng.uniform(0.05, 0.3, batch)]

    cost = cp.trace(S @ X) - cp.log_det(X) + 2 * penalty * cp.norm1(cp.upper_tri(X))
    return Model(cp.Problem(cp.Minimize(cost)), [S, penalty], [X], draw)


def entropy_lp(n: int) -> Model:
    """The cheapest mix of n choices within a budget, with its entropy as a reward."""
    x, cost, budget = cp.Variable(n), cp.Parameter(n), cp.Parameter()

    def draw(rng: np.random.Generator, batch: int) -> list[np.ndarray]:
        # The budget binds for about half of these.
        return [rng.normal(size=(batch, n)), rng.uniform(0.3, 0.7, batch)]

    constraints = [cp.sum(x) == 1, np.linspace(0, 1, n) @ x <= budget]
    problem = cp.Problem(cp.Minimize(cost @ x - cp.sum(cp.entr(x))), constraints)
    return Model(problem, [cost, budget], [x], draw)


_ALL = nearest_correlation, max_cut, lyapunov, discrimination, graphical_lasso, entropy_lp
MODELS = {model.__name__: model for model in _ALL}
