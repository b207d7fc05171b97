"""Problems with no interior point, or with huge solutions, whose answers have closed forms.

Singular matrices are given by their factors, so that a change of the data keeps their rank.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.random import Generator

import jaxnt
from jaxnt.cvxpy import Layer

_SMOOTHING = 0.1


class Hard(NamedTuple):
    """Both functions take the data. `solved` gives statuses, and then each way to find `exact`."""

    data: tuple[np.ndarray, ...]
    solved: Callable[..., tuple[Any, ...]]
    exact: Callable[..., Array]


def _factors(rng: Generator, batch: int, n: int, is_complex: bool) -> tuple[np.ndarray, np.ndarray]:
    """Factors of states, and masks on their columns that give each a rank below n."""
    G = rng.normal(size=(batch, n, n, 2)) @ [1, 1j if is_complex else 0]
    return G, np.arange(n) < rng.integers(1, n, (batch, 1, 1))


def _unit(G: Array) -> Array:
    return G / jnp.linalg.norm(G, axis=(-2, -1), keepdims=True)


def _gram(G: Array) -> Array:
    return G @ G.mT.conj()


def _fidelity(
    rng: Generator, batch: int, n: int, is_complex: bool, solve: Callable[..., tuple[Any, ...]]
) -> Hard:
    """Of a state of full rank and one of less."""
    (F, _), (G, kept) = (_factors(rng, batch, n, is_complex) for _ in range(2))
    F = F / n + np.eye(n)

    def exact(F: Array, G: Array) -> Array:
        return jnp.linalg.svdvals(_unit(F).mT.conj() @ _unit(G * kept)).sum(-1)

    return Hard((F, G), lambda F, G: solve(_gram(_unit(F)), _gram(_unit(G * kept))), exact)


def fidelity_layer(rng: Generator, batch: int, n: int = 3) -> Hard:
    rho, sigma = (cp.Parameter((n, n), hermitian=True) for _ in range(2))
    X = cp.Variable((n, n), complex=True)
    problem = cp.Problem(
        cp.Maximize(cp.real(cp.trace(X))), [cp.bmat([[rho, X], [X.H, sigma]]) >> 0]
    )
    layer = Layer(problem, [rho, sigma], [X])

    def solve(rho: Array, sigma: Array) -> tuple[Any, ...]:
        found = layer.solve(rho, sigma)
        return found.status, found.objective, jnp.einsum("bii", found.variables[0]).real

    return _fidelity(rng, batch, n, True, solve)


def _units(n: int) -> np.ndarray:
    """`[n, n, n, n]`: the symmetric matrices that read each entry."""
    units = np.eye(n * n).reshape(n, n, n, n)
    return (units + units.mT) / 2


def _diagonal_blocks(rho: Array, sigma: Array) -> Array:
    return jnp.block([[rho, 0 * rho], [0 * sigma, sigma]])


def fidelity_lmi(rng: Generator, batch: int, n: int = 4) -> Hard:
    F, c = 2 * _units(2 * n)[:n, n:].reshape(-1, 2 * n, 2 * n), -np.eye(n).ravel()

    def solve(rho: Array, sigma: Array) -> tuple[Any, ...]:
        found = jaxnt.solve_lmi(
            c.astype(rho.dtype), _diagonal_blocks(rho, sigma), F.astype(rho.dtype)
        )
        return found.status, -found.objective, -found.x @ c

    return _fidelity(rng, batch, n, False, solve)


def fidelity_standard(rng: Generator, batch: int, n: int = 4) -> Hard:
    fixed = np.nonzero(np.triu(np.kron(np.eye(2), np.ones((n, n)))))
    A, C = _units(2 * n)[fixed], -np.eye(2 * n, k=n)

    def solve(rho: Array, sigma: Array) -> tuple[Any, ...]:
        b = _diagonal_blocks(rho, sigma)[:, *fixed]
        found = jaxnt.solve(C.astype(b.dtype), A.astype(b.dtype), b)
        return found.status, -found.primal_objective, -(C * found.X).sum((1, 2))

    return _fidelity(rng, batch, n, False, solve)


def max_entropy(rng: Generator, batch: int, n: int = 2) -> Hard:
    """2^(H/2) for a pure state's conditional max-entropy H: its largest Schmidt coefficient."""
    rho, sigma = cp.Parameter((n * n, n * n), hermitian=True), cp.Variable((n, n), hermitian=True)
    X = cp.Variable((n * n, n * n), complex=True)
    joined = cp.bmat([[rho, X], [X.H, cp.kron(np.eye(n), sigma)]])
    constraints = [joined >> 0, cp.real(cp.trace(sigma)) == 1]
    layer = Layer(cp.Problem(cp.Maximize(cp.real(cp.trace(X))), constraints), [rho], [X])

    def solved(psi: Array) -> tuple[Any, ...]:
        found = layer.solve(_gram(_unit(psi).reshape(-1, n * n, 1)))
        return found.status, found.objective

    psi, _ = _factors(rng, batch, n, True)
    return Hard((psi,), solved, lambda psi: jnp.linalg.svdvals(_unit(psi))[:, 0])


def pure_marginal(rng: Generator, batch: int, n: int = 2) -> Hard:
    """The least energy of a pair of systems, of which the first is in a given pure state."""
    state, marginal = (
        cp.Variable((n * n, n * n), hermitian=True),
        cp.Parameter((n, n), hermitian=True),
    )
    H = cp.Parameter((n * n, n * n), hermitian=True)
    sizes: Any = n, n
    constraints = [state >> 0, cp.partial_trace(state, sizes, 1) == marginal]
    layer = Layer(
        cp.Problem(cp.Minimize(cp.real(cp.trace(H @ state))), constraints), [H, marginal], [state]
    )

    def solved(G: Array, psi: Array) -> tuple[Any, ...]:
        found = layer.solve(G + G.mT.conj(), _gram(_unit(psi)))
        energy = jnp.einsum("bij,bji->b", G + G.mT.conj(), found.variables[0]).real
        return found.status, found.objective, energy

    def exact(G: Array, psi: Array) -> Array:
        products = jnp.kron(_unit(psi), np.eye(n))
        return jnp.linalg.eigvalsh(products.mT.conj() @ (G + G.mT.conj()) @ products)[:, 0]

    G, psi = (_factors(rng, batch, size, True)[0] for size in (n * n, n))
    return Hard((G, psi[..., :1]), solved, exact)


def entropy(rng: Generator, batch: int, n: int = 3) -> Hard:
    """Von Neumann's, of a state of low rank."""
    X, rho = cp.Variable((n, n), PSD=True), cp.Parameter((n, n), symmetric=True)
    layer = Layer(cp.Problem(cp.Maximize(cp.von_neumann_entr(X)), [rho == X]), [rho], [X])
    G, kept = _factors(rng, batch, n, False)

    def solved(G: Array) -> tuple[Any, ...]:
        found = layer.solve(_gram(_unit(G * kept)))
        return found.status, found.objective

    def exact(G: Array) -> Array:
        values = jnp.where(kept[:, 0], jnp.linalg.svdvals(_unit(G * kept)) ** 2, 1)
        return -(values * jnp.log(values)).sum(-1)

    return Hard((G,), solved, exact)


def completion(rng: Generator, batch: int, n: int = 6, rank: int = 2) -> Hard:
    """A covariance of low rank, known on a band that determines it, in units a thousand apart."""
    order = rng.permutation(n)
    fixed = np.nonzero(np.triu(abs(order[:, None] - order) <= rank))
    first, last = order.argmin(), order.argmax()
    A, units = _units(n)[fixed], 10 ** rng.uniform(-1.5, 1.5, (batch, n, 1))
    C = rng.normal(size=(batch, n, n)) / (units * units.mT)

    def solved(G: Array) -> tuple[Any, ...]:
        b = _gram(G * units.astype(G.dtype))[:, *fixed]
        found = jaxnt.solve(C.astype(G.dtype), A.astype(G.dtype), b)
        return found.status, found.X[:, first, last] / (units[:, first] * units[:, last])[:, 0]

    # Neighbours on the band are far from parallel, or rounding would decide the completion.
    G = np.eye(rank)[order % rank] + rng.uniform(-0.3, 0.3, (batch, n, rank))
    return Hard((G,), solved, lambda G: _gram(G)[:, first, last])


def pinned_booleans(rng: Generator, batch: int, n: int = 6) -> Hard:
    """A smoothed MAXSAT relaxation. Every variable but the last is pinned to true or false."""
    X, C, z = (
        cp.Variable((n, n), PSD=True),
        cp.Parameter((n, n), symmetric=True),
        cp.Parameter(n - 2),
    )
    problem = cp.Problem(cp.Minimize(cp.trace(C @ X)), [cp.diag(X) == 1, X[0, 1:-1] == z])
    layer, signs = Layer(problem, [C, z], [X]), rng.choice([-1.0, 1.0], (batch, n - 2))

    def solved(S: Array) -> tuple[Any, ...]:
        found = layer.solve(_gram(S), signs.astype(S.dtype), solver_args={"smoothing": _SMOOTHING})
        return found.status, found.variables[0][:, 0, -1]

    def exact(S: Array) -> Array:
        """The t that minimises 2ct − μ log(1 − t²)."""
        c = (_gram(S)[:, -1, :-1] * np.c_[np.ones(batch), signs]).sum(-1)
        return -2 * c / (_SMOOTHING + jnp.hypot(_SMOOTHING, 2 * c))

    return Hard((rng.normal(size=(batch, n, n)) / n,), solved, exact)


def deflation(rng: Generator, batch: int, n: int = 5) -> Hard:
    """The least eigenvalue of C on the vectors that are orthogonal to two others."""
    basis = np.linalg.qr(rng.normal(size=(batch, n, n)))[0]
    A = np.stack(np.broadcast_arrays(np.eye(n), basis[..., :2] @ basis[..., :2].mT), 1)

    def solved(G: Array) -> tuple[Any, ...]:
        found = jaxnt.solve(G + G.mT, A.astype(G.dtype), np.array([1, 0], G.dtype))
        return found.status, found.primal_objective, ((G + G.mT) * found.X).sum((1, 2))

    def exact(G: Array) -> Array:
        return jnp.linalg.eigvalsh(basis[..., 2:].mT @ (G + G.mT) @ basis[..., 2:])[:, 0]

    return Hard((rng.normal(size=(batch, n, n)),), solved, exact)


def spectral_norm(rng: Generator, batch: int, rows: int = 3, columns: int = 4) -> Hard:
    """Its square, as an LMI in one variable, for norms from 1e-4 to 1e4."""
    W, bound = cp.Parameter((rows, columns)), cp.Variable()
    lmi = cp.bmat([[bound * np.eye(columns), W.T], [W, np.eye(rows)]]) >> 0
    layer = Layer(cp.Problem(cp.Minimize(bound), [lmi]), [W], [bound])
    sizes = 10 ** rng.uniform(-4, 4, batch)

    def solved(W: Array) -> tuple[Any, ...]:
        found = layer.solve(W * sizes.astype(W.dtype)[:, None, None])
        return found.status, found.objective / sizes**2, found.variables[0] / sizes**2

    W = rng.normal(size=(batch, rows, columns))
    W = W / np.linalg.norm(W, 2, (1, 2), keepdims=True)
    return Hard((W,), solved, lambda W: jnp.linalg.svdvals(W)[:, 0] ** 2)


def unstable_plant(rng: Generator, batch: int, steps: int = 30, fastest: float = 1.65) -> Hard:
    """Soft MPC of x⁺ = ax + u, which |u| ≤ ½ cannot hold. The answer is the cost's logarithm."""
    a, start, weight = cp.Parameter(), cp.Parameter(), 10 ** rng.uniform(2, 4)
    x, u, slack = cp.Variable(steps + 1), cp.Variable(steps), cp.Variable(steps + 1)
    cost = cp.sum_squares(x) + cp.sum_squares(u) + weight * cp.sum_squares(slack)
    limits = [u <= 0.5, u >= -0.5, x <= 1 + slack, -x <= 1 + slack, slack >= 0]
    problem = cp.Problem(cp.Minimize(cost), [x[0] == start, x[1:] == a * x[:-1] + u, *limits])
    layer = Layer(problem, [a, start], [u])

    def solved(a: Array, start: Array) -> tuple[Any, ...]:
        found = layer.solve(a, start)
        return found.status, jnp.log(found.objective)

    def exact(a: Array, start: Array) -> Array:
        rest = 0.5 / (a[:, None] - 1)
        path = rest + (start[:, None] - rest) * a[:, None] ** np.arange(steps + 1)
        return jnp.log((path**2 + weight * (path - 1) ** 2).sum(-1) + steps / 4)

    return Hard((rng.uniform(1.3, fastest, batch), rng.uniform(3, 5, batch)), solved, exact)


KINDS: dict[str, Callable[[Generator, int], Hard]] = {
    "fidelity, by a layer": fidelity_layer,
    "fidelity, by solve_lmi": fidelity_lmi,
    "fidelity, by solve": fidelity_standard,
    "max-entropy": max_entropy,
    "von Neumann entropy": entropy,
    "pure marginal": pure_marginal,
    "completion": completion,
    "pinned Booleans": pinned_booleans,
    "deflation": deflation,
    "spectral norm": spectral_norm,
    # Each takes about a second.
    "unstable plant": lambda rng, batch: unstable_plant(rng, -(-batch // 10)),
}
