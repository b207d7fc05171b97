"""Cones in plain NumPy, to make and check problems without the solver's own code.

A point is a list with one array for each cone, each with a leading batch axis.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from jaxnt import PSD, Cone, Free, Hermitian, SecondOrder

from . import triples
from .triples import Triples

Blocks = list[np.ndarray]
Cones = Sequence[Cone]


class Point(NamedTuple):
    X: Sequence[Any]
    y: Any
    S: Sequence[Any]


def is_matrix(cone: Cone) -> bool:
    return isinstance(cone, PSD | Hermitian)


def flatten(cones: Cones, blocks: Sequence[Any]) -> np.ndarray:
    """One real vector for each point, such that dot products are inner products."""
    parts = []
    for cone, block in zip(cones, blocks, strict=True):
        block = np.asarray(block)
        part: Any = block.reshape(*block.shape[: block.ndim - len(cone.shape)], -1)
        parts += [part.real, part.imag] if isinstance(cone, Hermitian) else [part]
    return np.concatenate(parts, -1).astype(np.float64)


def unflatten(cones: Cones, flat: np.ndarray) -> Blocks:
    blocks = []
    for cone in cones:
        size = int(np.prod(cone.shape))
        part, flat = flat[..., :size], flat[..., size:]
        if isinstance(cone, Hermitian):
            part, flat = part + 1j * flat[..., :size], flat[..., size:]
        blocks.append(part.reshape(*part.shape[:-1], *cone.shape))
    return blocks


def _normal(rng: Generator, cone: Cone, lead: tuple[int, ...]) -> np.ndarray:
    real, imaginary = rng.normal(size=(2, *lead, *cone.shape))
    return real + 1j * imaginary if isinstance(cone, Hermitian) else real


def gaussian(rng: Generator, cones: Cones, *lead: int) -> Blocks:
    """Random data, with Hermitian matrix blocks."""
    blocks = [_normal(rng, cone, lead) for cone in cones]
    return [
        (x + x.mT.conj()) / 2 if is_matrix(c) else x for c, x in zip(cones, blocks, strict=True)
    ]


def rank(cones: Cones) -> int:
    """The number of eigenvalues, or of the weights that stand in for them."""
    total = 0
    for cone in cones:
        if isinstance(cone, SecondOrder):
            total += 2
        elif not isinstance(cone, Free):
            total += cone.size * (2 if isinstance(cone, Triples) else 1)
    return total


def face_dimension(cones: Cones, support: np.ndarray, dual: bool) -> np.ndarray:
    """That of the least face of the cone, or its dual, with these eigenvalues positive."""
    total = np.zeros(len(support), int)
    for cone in cones:
        own, support = np.split(support, [rank([cone])], -1)
        r = own.sum(-1)
        if is_matrix(cone):
            total += r * r if isinstance(cone, Hermitian) else r * (r + 1) // 2
        elif isinstance(cone, SecondOrder):
            total += np.where(r == 2, cone.size, r)
        elif isinstance(cone, Triples):
            total += triples.face_dimension(cone, own, dual)
        else:
            total += cone.size * (not dual) if isinstance(cone, Free) else r
    return total


def commuting(rng: Generator, cones: Cones, x: np.ndarray, s: np.ndarray) -> tuple[Blocks, Blocks]:
    """A primal and a dual point with the eigenvalues x and s, and the same random eigenvectors."""
    pairs, values, batch = [], np.stack([x, s]), len(x)
    for cone in cones:
        own, values = np.split(values, [rank([cone])], -1)
        if is_matrix(cone):
            Q = np.linalg.qr(_normal(rng, cone, (batch,)))[0]
            pairs.append(Q * own[..., None, :] @ Q.mT.conj())
        elif isinstance(cone, SecondOrder):
            u = rng.normal(size=(batch, cone.size - 1))
            u /= np.linalg.norm(u, axis=-1, keepdims=True)
            pairs.append(np.concatenate([own.sum(-1, keepdims=True), np.diff(own) * u], -1) / 2)
        elif isinstance(cone, Triples):
            pairs.append(triples.commuting(rng, cone, *own))
        elif isinstance(cone, Free):
            pairs.append([_normal(rng, cone, (batch,)), np.zeros((batch, cone.size))])
        else:
            pairs.append(own)
    return [pair[0] for pair in pairs], [pair[1] for pair in pairs]


def nearest_power_of_two(x: np.ndarray) -> np.ndarray:
    return np.exp2(np.round(np.log2(x)))


def random_units(
    rng: Generator, cones: Cones, batch: int, decades: float, exact: bool = False
) -> Blocks:
    """Entrywise factors that keep each cone as it is. Rows and columns get up to 10^±decades.

    If `exact`, they are powers of two, so that nothing they multiply is rounded.
    """
    units = []
    for cone in cones:
        d = 10 ** rng.uniform(-decades, decades, (batch, cone.size))
        d = nearest_power_of_two(d) if exact else d
        if is_matrix(cone):
            d = d[:, :, None] * d[:, None] * (1 + 1j if isinstance(cone, Hermitian) else 1)
        elif isinstance(cone, Triples):
            d = np.repeat(d[..., None], 3, -1)
        units.append(np.broadcast_to(d[:, :1], d.shape) if isinstance(cone, SecondOrder) else d)
    return units


def outside(cones: Cones, blocks: Sequence[Any], dual: bool) -> np.ndarray:
    """How far each point is outside the cone, or outside the dual cone."""
    distances = []
    for cone, x in zip(cones, map(np.asarray, blocks), strict=True):
        x = x.astype(np.result_type(x, np.float64))
        if is_matrix(cone):
            distances.append(-np.linalg.eigvalsh(x)[..., 0])
        elif isinstance(cone, SecondOrder):
            distances.append(np.linalg.norm(x[..., 1:], axis=-1) - x[..., 0])
        elif isinstance(cone, Triples):
            distances.append(triples.outside(cone, x, dual))
        else:
            distances.append(dual * abs(x).max(-1) if isinstance(cone, Free) else -x.min(-1))
    return np.maximum(np.max(distances, 0), 0)


def _largest(blocks: Sequence[Any], cones: Cones) -> np.ndarray:
    axes = [tuple(range(-len(cone.shape), 0)) for cone in cones]
    return np.max([abs(x).max(axis) for x, axis in zip(blocks, axes, strict=True)], 0)


def optimality_error(cones: Cones, C: Blocks, A: Blocks, b: np.ndarray, found: Any) -> np.ndarray:
    """The worst of the six DIMACS errors of `found`, a `Point` or a solution."""
    b_size, C_size = 1 + abs(b).max(-1), 1 + _largest(C, cones)
    c, a, x, s = (flatten(cones, blocks) for blocks in (C, A, found.X, found.S))
    y = np.asarray(found.y, np.float64)
    primal, dual = np.vecdot(c, x), np.vecdot(b, y)
    errors = [
        np.linalg.norm(np.matvec(a, x) - b, axis=-1) / b_size,
        np.linalg.norm(np.vecmat(y, a) + s - c, axis=-1) / C_size,
        outside(cones, found.X, dual=False) / b_size,
        outside(cones, found.S, dual=True) / C_size,
        np.maximum(abs(primal - dual), abs(np.vecdot(x, s))) / (1 + abs(primal) + abs(dual)),
    ]
    return np.max(errors, 0)


def certificate_errors(
    cones: Cones, C: Blocks, A: Blocks, b: np.ndarray, found: Any
) -> tuple[np.ndarray, np.ndarray]:
    """How far y is from proving the primal infeasible, and X from proving the dual infeasible.

    Each defect is relative to the size of the terms that it is summed from.
    """
    c, a, x = (flatten(cones, blocks) for blocks in (C, A, found.X))
    y = np.asarray(found.y, np.float64)
    slack = outside(cones, unflatten(cones, -np.vecmat(y, a)), dual=True)
    slack /= 1 + np.linalg.norm(np.vecmat(abs(y), abs(a)), axis=-1)
    ray = np.maximum(np.linalg.norm(np.matvec(a, x), axis=-1), outside(cones, found.X, dual=False))
    ray /= 1 + np.linalg.norm(np.matvec(abs(a), abs(x)), axis=-1)
    return (
        np.where(np.vecdot(b, y) > 0.5, slack, np.inf),
        np.where(np.vecdot(c, x) < -0.5, ray, np.inf),
    )
