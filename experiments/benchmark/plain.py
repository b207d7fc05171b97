"""The paper's method as one would first write it: for one problem, under `jax.vmap`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array

_TAU = 1 / 16


def _frame(X: Array, S: Array) -> tuple[Array, Array]:
    L = jnp.linalg.cholesky(X)
    squares, Q = jnp.linalg.eigh(L.T @ S @ L)
    return L @ Q * squares**-0.25, jnp.sqrt(squares)


def _solve(C: Array, A: Array, b: Array, zeta: float, rounds: int) -> tuple[Array, Array, Array]:
    theta = 1 / (8 * len(C))

    def step(state: tuple[Array, ...], mu: Array, share: float) -> tuple[Array, ...]:
        """With p = 1, the feasibility and the centering step differ only in `share`."""
        X, y, S, G, v = state
        r, R = share * (b - jnp.tensordot(A, X, 2)), share * (C - jnp.tensordot(y, A, 1) - S)
        rows = (G.T @ A @ G).reshape(len(A), -1)
        free = (jnp.diag(mu / v - v) - G.T @ R @ G).ravel()
        dy = cho_solve(cho_factor(rows @ rows.T), r - rows @ free)
        X = X + G @ (free + dy @ rows).reshape(C.shape) @ G.T
        X, S = (X + X.T) / 2, S + R - jnp.tensordot(dy, A, 1)
        return X, y + dy, S, *_frame(X, S)

    def iteration(state: tuple[Array, ...], mu: Array) -> tuple[Any, None]:
        def off_centre(state: tuple[Array, ...]) -> Array:
            v = state[-1] / jnp.sqrt(mu)
            return jnp.linalg.norm(1 / v - v) / 2 > _TAU

        return lax.while_loop(off_centre, lambda s: step(s, mu, 0), step(state, mu, theta)), None

    start = zeta * jnp.eye(len(C))
    mus = zeta**2 * (1 - theta) ** jnp.arange(1, rounds + 1)
    return lax.scan(iteration, (start, jnp.zeros_like(b), start, *_frame(start, start)), mus)[0][:3]


solve = jax.jit(jax.vmap(_solve, (0, None, 0, None, None)), static_argnums=(3, 4))
