"""Lightly damped plants: the H∞ norm from the frequency response, LQR from Riccati's equation."""

import functools

import cvxpy as cp
import numpy as np
from numpy.random import Generator

from jaxnt.cvxpy import Layer

from . import extended
from .cases import Case, ThroughLayer

_STATES = 4
# Where two peaks of the response tie, the norm has a kink. A plant this near a tie is left out.
_TIE = 1e-4
# These halve an interval of the frequency grid down to rounding.
_BISECTIONS = 50
# Kleinman's iteration at worst halves the gain's error at first, from up to 1e9 times its size.
_KLEINMAN_STEPS = 60
_RICCATI_ACCURACY = 1e-9


def _plants(rng: Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
    """A and B, for two modes up to a hundred times apart with damping from 1e-3 to 1e-2."""
    top = 10 ** rng.uniform(1, 2, count)
    modes = rng.uniform(0.5, 2, (count, 2)) * np.stack([np.ones(count), top], 1)
    damping, A = 10 ** rng.uniform(-3, -2, (count, 1)), np.zeros((count, _STATES, _STATES))
    position, speed = [0, 2], [1, 3]
    A[:, position, speed] = 1
    A[:, speed, position], A[:, speed, speed] = -(modes**2), -2 * damping * modes
    return A, rng.normal(size=(count, _STATES, 1))


def peaks(A: np.ndarray, B: np.ndarray, C: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The frequencies and heights of the response's two highest peaks, the higher first."""
    poles, V = np.linalg.eig(A)
    poles, residues = poles[:, None], (C @ V) * np.linalg.solve(V, B).mT

    def response(w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        inverse = 1 / (1j * w[..., None] - poles)
        H, slope = (residues * inverse).sum(-1), (-1j * residues * inverse**2).sum(-1)
        return abs(H), (H.conj() * slope).real > 0

    # Around each pole, out to far beyond every other. Negative frequencies mirror the rest.
    offsets = np.sinh(np.linspace(-9, 9, 73))
    grid = (abs(np.imag(poles)).mT + np.real(poles).mT * offsets).reshape(len(A), -1)
    grid = np.sort(np.maximum(grid, abs(poles).min(-1) * -1e-3), 1)
    heights, rising = response(grid)
    heights = np.where(rising[:, :-1] & ~rising[:, 1:], heights[:, :-1], 0)
    best = np.argsort(-heights, 1)[:, :3]
    low, high = (np.take_along_axis(grid, best + side, 1) for side in range(2))
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        rising = response(middle)[1]
        low, high = np.where(rising, middle, low), np.where(rising, high, middle)
    heights = response(low)[0] * (np.take_along_axis(heights, best, 1) > 0)
    order = np.argsort(-heights, 1)[:, :2]
    return np.take_along_axis(low, order, 1), np.take_along_axis(heights, order, 1)


@functools.cache
def _bounded_real_layer() -> Layer:
    n, zero = _STATES, np.zeros((1, 1))
    A, B, C = cp.Parameter((n, n)), cp.Parameter((n, 1)), cp.Parameter((1, n))
    P, gamma = cp.Variable((n, n), symmetric=True), cp.Variable()
    g = cp.reshape(-gamma, (1, 1), order="C")
    lmi = cp.bmat([[A.T @ P + P @ A, P @ B, C.T], [B.T @ P, g, zero], [C, zero, g]])
    return Layer(cp.Problem(cp.Minimize(gamma), [P >> 0, lmi << 0]), [A, B, C], [gamma])


def h_infinity(rng: Generator, count: int, objective: bool = False) -> Case:
    """The norm γ, in A, B and C. The bounded-real lemma's P is not unique, but γ is."""
    (A, B), C = _plants(rng, count), rng.normal(size=(count, 1, _STATES))
    frequencies, heights = peaks(A, B, C)
    R = np.linalg.inv(1j * frequencies[:, :1, None] * np.eye(_STATES) - A)
    H = C @ R @ B
    reference = [(H.conj() / abs(H) * part).mT.real for part in (R @ B @ C @ R, C @ R, R @ B)]
    way, single = ThroughLayer(_bounded_real_layer(), objective), heights[:, 1] / heights[:, 0]
    return Case(way, [A, B, C], [np.ones(count)], reference, single < 1 - _TIE)


def _lyapunov_matrix(A: np.ndarray) -> np.ndarray:
    """The matrix of X ↦ AX + XAᵀ."""
    identity = np.eye(_STATES)
    both = np.einsum("bik,jl->bijkl", A, identity) + np.einsum("ik,bjl->bijkl", identity, A)
    return both.reshape(len(A), _STATES**2, -1)


def riccati(A: np.ndarray, B: np.ndarray, Q: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The stabilising P of AᵀP + PA − PBBᵀP + Q = 0 for a stable A, and its last relative step."""
    P = step = np.zeros(A.shape, extended.Long)
    for _ in range(_KLEINMAN_STEPS):
        gain = B.mT @ P
        residual = (A.mT @ P + P @ A - gain.mT @ gain + Q).astype(float).reshape(len(A), -1, 1)
        closed = (A - B @ gain).astype(float)
        step = np.linalg.solve(_lyapunov_matrix(closed.mT), residual).reshape(A.shape)
        P = P - (step + step.mT) / 2
    return P, abs(step).max((1, 2)) / abs(P).max((1, 2))


@functools.cache
def _regulator_layer() -> Layer:
    n = _STATES
    A, B, Q = cp.Parameter((n, n)), cp.Parameter((n, 1)), cp.Parameter((n, n), symmetric=True)
    P = cp.Variable((n, n), symmetric=True)
    lmi = cp.bmat([[A.T @ P + P @ A + Q, P @ B], [B.T @ P, np.ones((1, 1))]])
    return Layer(cp.Problem(cp.Maximize(cp.trace(P)), [lmi >> 0]), [A, B, Q], [P])


def regulator(rng: Generator, count: int) -> Case:
    """The cost matrix P of LQR, in A, B and Q. With a small Q, the loop stays lightly damped."""
    (A, B), (root, W) = _plants(rng, count), rng.normal(size=(2, count, _STATES, _STATES))
    Q = root @ root.mT * 10 ** rng.uniform(-4, 0, (count, 1, 1))
    Q, W = (Q + Q.mT) / 2, (W + W.mT) / 2
    P, last_step = riccati(A, B, Q)
    adjoint = extended.solve(_lyapunov_matrix(A - B @ B.mT @ P), -W.reshape(count, -1))
    L = adjoint.reshape(A.shape)
    reference = [part.astype(float) for part in (2 * P @ L, -2 * P @ L @ P @ B, L)]
    way = ThroughLayer(_regulator_layer())
    return Case(way, [A, B, Q], [W], reference, last_step <= _RICCATI_ACCURACY)
