"""Batches with a drawn structure, in which easy, hard, infeasible and unbounded problems are mixed.

The solver chooses its path by the cones, by the zeros of A, by whether A is shared, and by sizes.
So all of those are drawn.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from jaxnt import PSD, Cone, Exponential, Free, Hermitian, Nonnegative, Power, SecondOrder, Status

from . import blocks, planted

# Counts of constraints on both sides of each size at which the solver changes its kernels.
ROWS = (4, 7, 8, 20, 21, 28, 29, 32, 33, 64, 65, 96, 97)
# A matrix of larger order takes too long.
_LARGEST_ORDER = 34

_Pattern = tuple[list[Cone], np.ndarray]  # the first cone is a matrix, and the first row is ⪰ 0


class Batch(NamedTuple):
    """Flat data, as `blocks.flatten` gives it."""

    cones: list[Cone]
    c: np.ndarray
    a: np.ndarray  # with a batch axis only if each problem has its own
    b: np.ndarray
    status: np.ndarray  # the one that is right
    hard: np.ndarray  # these may have no interior point, so a failure is fair

    def member(self, i: int) -> "Batch":
        own = slice(i, i + 1)
        a = self.a[own] if self.a.ndim == 3 else self.a
        return Batch(self.cones, self.c[own], a, self.b[own], self.status[own], self.hard[own])


def _order(m: int) -> int:
    """One whose triangle has room for m constraints and more."""
    return math.isqrt(2 * m) + 3


def _hermitian(cones: list[Cone], a: np.ndarray) -> np.ndarray:
    parts = zip(cones, blocks.unflatten(cones, a), strict=True)
    return blocks.flatten(cones, [x + x.mT.conj() if blocks.is_matrix(c) else x for c, x in parts])


def _where(rng: Generator, cones: list[Cone], mask: np.ndarray) -> _Pattern:
    """Random rows that are nonzero where `mask` holds. The first reads one diagonal entry."""
    a = mask * rng.normal(size=mask.shape)
    a[0] = np.eye(1, a.shape[1])
    return cones, _hermitian(cones, a)


def _width(cones: list[Cone]) -> int:
    return sum(math.prod(cone.shape) * (1 + isinstance(cone, Hermitian)) for cone in cones)


def _few(rng: Generator, cones: list[Cone], m: int) -> _Pattern:
    mask = np.zeros((m, _width(cones)), bool)
    mask[np.arange(m)[:, None], rng.integers(mask.shape[1], size=(m, rng.integers(1, 4)))] = True
    return _where(rng, cones, mask)


def maxcut(rng: Generator, m: int) -> _Pattern:
    n = m if m <= _LARGEST_ORDER else int(rng.integers(5, _LARGEST_ORDER))
    return [PSD(n)], np.eye(n * n)[:: n + 1]


def theta(rng: Generator, m: int) -> _Pattern:
    """Lovász's: the trace, and one entry for each edge."""
    n = _order(m)
    edges = rng.choice(np.flatnonzero(np.tri(n, k=-1)), m - 1, replace=False)
    return [PSD(n)], _hermitian([PSD(n)], np.r_[[np.eye(n).ravel()], np.eye(n * n)[edges]])


def block_diagonal(rng: Generator, m: int) -> _Pattern:
    """A chain, in which each constraint ties two neighbours."""
    n, count = int(rng.integers(2, 4)), m // 2 + 1
    distance = np.repeat(np.arange(count), n * n) - np.arange(m)[:, None] // 2
    return _where(rng, [PSD(n)] * count, (distance == 0) | (distance == 1))


def hermitian(rng: Generator, m: int) -> _Pattern:
    return _few(rng, [Hermitian(math.isqrt(m) + 3)], m)


def few_entries(rng: Generator, m: int) -> _Pattern:
    return _few(rng, [PSD(_order(m)), Nonnegative(int(rng.integers(1, m)))], m)


def dense(rng: Generator, m: int) -> _Pattern:
    cones: list[Cone] = [PSD(_order(m))]
    return _where(rng, cones, np.ones((m, _width(cones)), bool))


def every_cone(rng: Generator, m: int) -> _Pattern:
    cones = [PSD(_order(m)), Hermitian(2), SecondOrder(4), Nonnegative(3), Free(2)]
    cones += [Exponential(2), Power([float(rng.uniform(0.2, 0.8))])]
    return _where(rng, cones, rng.random((m, _width(cones))) < 0.7)


STRUCTURES: dict[str, Callable[[Generator, int], _Pattern]] = {
    "max-cut": maxcut,
    "theta": theta,
    "block-diagonal": block_diagonal,
    "Hermitian": hermitian,
    "few entries": few_entries,
    "dense": dense,
    "every cone": every_cone,
}


def draw(rng: Generator, structure: str, m: int, count: int, shared: bool) -> Batch:
    """`count` problems: in turn one easy, two hard, one infeasible, and one unbounded if A allows.

    The hard ones have a planted optimum that is not strictly complementary.
    """
    cones, a = STRUCTURES[structure](rng, m)
    # In half of the batches no constraint holds the first matrix's last diagonal entry.
    loose, is_open = cones[0].size ** 2 - 1, rng.random() < 0.5
    if is_open:
        a[:, loose] = 0
    if not shared:
        a = a * blocks.flatten(cones, blocks.random_units(rng, cones, count, 0.2))[:, None]
    kind = np.arange(count) % 5
    hard, infeasible, unbounded = np.isin(kind, (1, 2)), kind == 3, (kind == 4) & is_open

    pairs = planted.optimal_pair(rng, cones, count, False), planted.interior(rng, cones, count)
    x, s = np.where(hard[:, None], *pairs)
    c, b = s + np.vecmat(rng.normal(size=(count, a.shape[-2])), a), np.matvec(a, x)
    b[infeasible, 0], c[unbounded, loose] = -1, -1
    failures = Status.PRIMAL_INFEASIBLE, Status.DUAL_INFEASIBLE
    return Batch(cones, c, a, b, np.select([infeasible, unbounded], failures, Status.OPTIMAL), hard)
