"""Two more CVXPY layers, with planted solutions and gradients in closed form."""

import functools

import cvxpy as cp
import numpy as np
from numpy.random import Generator

from jaxnt.cvxpy import Layer

from .cases import Arrays, Case, ThroughLayer

_VARIABLES, _ACTIVE = 10, 4
# The trace norm has a kink where an eigenvalue is zero. This is far above their rounding.
_KINK = 1e-10


@functools.cache
def _optnet_layer() -> Layer:
    n = _VARIABLES
    (L, G), (q, h) = (cp.Parameter((n, n)) for _ in "LG"), (cp.Parameter(n) for _ in "qh")
    x = cp.Variable(n)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(L @ x) / 2 + q @ x), [G @ x <= h])
    return Layer(problem, [q, L, G, h], [x])


def optnet(rng: Generator, count: int) -> Case:
    """A well-conditioned QP with four active rows, whose q and h are in units of 1e-4 to 1e4."""
    n, active = _VARIABLES, np.arange(_VARIABLES) < _ACTIVE
    (L, G), (x, w) = rng.normal(size=(2, count, n, n)), rng.normal(size=(2, count, n))
    L, size = 0.3 * L + 2 * np.eye(n), rng.uniform(0.1, 1, (count, n))
    q, h = -np.matvec(L.mT @ L, x) - np.vecmat(size * active, G), np.matvec(G, x) + size * ~active
    rows = G * active[:, None]
    K = np.block([[L.mT @ L, rows.mT], [rows, np.broadcast_to(np.diag(~active), G.shape)]])
    u, v = np.split(np.linalg.solve(K, np.concatenate([w, 0 * w], 1)[..., None]), 2, 1)
    dL = -L @ (u * x[:, None] + x[..., None] * u.mT)
    dG = -(size * active)[..., None] * u.mT - v * x[:, None]
    unit = 10 ** rng.uniform(-4, 4, (count, 1))

    def in_units(parts: Arrays) -> Arrays:
        return [parts[0] * unit, parts[1], parts[2], parts[3] * unit]

    way, reference = ThroughLayer(_optnet_layer()), [-u[..., 0], dL, dG, v[..., 0]]
    return Case(way, in_units([q, L, G, h]), [w / unit], reference, np.ones(count, bool), in_units)


def diamond_problem() -> tuple[cp.Problem, cp.Parameter, cp.Variable]:
    """The diamond norm of a Hermitian-preserving map on a qubit, from its Choi matrix J."""
    J, Y = cp.Parameter((4, 4), hermitian=True), cp.Variable((4, 4), hermitian=True)
    norm = cp.Variable()
    reduced = Y[::2, ::2] + Y[1::2, 1::2]  # The trace over the output.
    return cp.Problem(cp.Minimize(norm), [Y >> J, Y >> -J, reduced << norm * np.eye(2)]), J, norm


@functools.cache
def _diamond_layer() -> Layer:
    problem, J, norm = diamond_problem()
    return Layer(problem, [J], [norm])


def _of_matrix(values: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return vectors * values[:, None] @ vectors.mT.conj()


def _on_input(matrix: np.ndarray) -> np.ndarray:
    return np.kron(matrix, np.eye(2))


def _trace_output(matrix: np.ndarray) -> np.ndarray:
    return np.einsum("biojo->bij", matrix.reshape(-1, 2, 2, 2, 2))


def diamond_norm(rng: Generator, count: int) -> Case:
    """The distance between two qubit channels, from 1e-4 to 1, in their Choi matrices.

    It is the largest trace norm of M = (√ρ ⊗ I) J (√ρ ⊗ I) over states ρ, and ρ is the best if it
    is the partial trace of |M|, normalised. So M is drawn first. ρ has eigenvalues down to 1e-6.
    """
    M, U = (rng.normal(size=(count, n, n, 2)) @ np.array([1, 1j]) for n in (4, 2))
    M = M + M.mT.conj()
    M -= _on_input(_trace_output(M)) / 2  # Both channels keep the trace.
    squeeze = np.stack([np.ones(count), 10 ** rng.uniform(-3, 0, count)], 1)
    D = _on_input(_of_matrix(squeeze, np.linalg.qr(U)[0]))
    values, vectors = np.linalg.eigh(D @ M @ D)
    values /= abs(values).sum(1, keepdims=True)
    weights, states = np.linalg.eigh(_trace_output(_of_matrix(abs(values), vectors)))
    root, inverse = (_on_input(_of_matrix(weights**power, states)) for power in (0.5, -0.5))
    J = inverse @ _of_matrix(values, vectors) @ inverse * 10 ** rng.uniform(-4, 0, (count, 1, 1))
    reference, smooth = root @ _of_matrix(np.sign(values), vectors) @ root, abs(values) > _KINK
    way = ThroughLayer(_diamond_layer())
    return Case(way, [(J + J.mT.conj()) / 2], [np.ones(count)], [reference], smooth.all(1))
