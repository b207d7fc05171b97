"""A job that compiles in a moment, for tests of the machinery."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxnt._linalg.dispatch import fori_loop, xp
from jaxnt._linalg.kernels import STOCK
from jaxnt._runtime.job import Job
from jaxnt._runtime.primitive import run_job

ORDER = 64


class Data(NamedTuple):
    A: Any
    v: Any


class Found(NamedTuple):
    x: Any
    redone: Any
    flags: Any


def factor(kernels, A, eps):
    return STOCK.cholesky(A)


@dataclass(frozen=True)
class Toy(Job):
    """x = scale · Lᵖ v, with A = L Lᵀ. The first pass gives up where v starts below zero.

    Its products are large enough for XLA to hand them to its thread pool.
    """

    scale: float = 1.0
    power: int = 1
    is_fallback: bool = False

    ranks = Data(2, 1)
    prepare = staticmethod(factor)
    flag_names = ("negative",)
    scalars = ("scale", "power")

    def sizes(self, m):
        return 1, m * m

    def results(self, m, dtype):
        return Found(*map(jax.ShapeDtypeStruct, [(m,), (), ()], [dtype, bool, np.int32]))

    @property
    def fallback(self):
        return None if self.is_fallback else Toy(self.scale, self.power, True)

    def run(self, L, operands):
        def step(_, x):
            return L[..., 0] @ x if L.shape[-1] == 1 else (L * x).sum(1)

        x = self.scale * fori_loop(0, self.power, step, operands.v)
        left = (operands.v[0] < 0) & (not self.is_fallback)
        redone = xp.full(x.shape[1:], self.is_fallback)
        return Found(xp.where(left, xp.nan, x), redone, left.astype(np.int32))


def toy(A, v, **settings):
    A = A.reshape((1,) * (v.ndim + 1 - A.ndim) + A.shape)
    return run_job(Toy(**settings), Data(A, v))


def toy_data(*batch, order=ORDER, hard=0.1):
    rng = np.random.default_rng(0)
    G, v = rng.normal(size=(order, order)), rng.uniform(size=(*batch, order))
    v[..., 0] -= hard
    return np.eye(order) + G @ G.T / order**2, v


def check(found, A, v, scale=1.0, power=1):
    L = np.linalg.matrix_power(np.linalg.cholesky(A), power)
    np.testing.assert_allclose(found.x, scale * (L @ v[..., None])[..., 0], 1e-10, 1e-12)
    np.testing.assert_array_equal(found.redone, v[..., 0] < 0)
