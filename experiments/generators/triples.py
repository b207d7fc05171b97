"""Exponential and power cones in plain NumPy. Each row of a block is a point of its own cone.

They have no eigenvalues. But like a second-order cone, each has pairs of boundary rays whose
positive combinations are interior, and each ray is orthogonal to one of the dual cone. The weights
of two such rays stand in for eigenvalues.
"""

import numpy as np
from numpy.random import Generator

from jaxnt import Exponential, Power

Triples = Exponential | Power

# These find a distance between 1e-20 and 10 times the point's size, to four digits.
_BISECTIONS, _NEAREST, _FARTHEST = 20, 1e-20, 10


def _stack(*entries: np.ndarray | float) -> np.ndarray:
    return np.stack(np.broadcast_arrays(*entries), -1)


def _mean(cone: Power, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    alpha = np.array(cone.alphas, np.real(x).dtype)
    return x**alpha * y ** (1 - alpha)


def boundary(cone: Triples, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A function that is zero on the curved part of the boundary, and its gradient.

    The gradient is a boundary point of the dual cone. Both are analytic, for complex steps.
    """
    x, y, z = np.moveaxis(point, -1, 0)
    if isinstance(cone, Exponential):
        growth = np.exp(x / y)
        return z - y * growth, _stack(-growth, (x / y - 1) * growth, 1)
    alpha, mean, sign = np.array(cone.alphas, np.real(x).dtype), _mean(cone, x, y), np.sign(z.real)
    return mean - sign * z, _stack(alpha * mean / x, (1 - alpha) * mean / y, -sign)


def centred_slack(cone: Triples, point: np.ndarray) -> np.ndarray:
    """Minus the gradient of the barrier, which is S on the central path at μ = 1."""
    x, y, z = np.moveaxis(point, -1, 0)
    if isinstance(cone, Exponential):  # −log(y log(z/y) − x) − log y − log z
        room = y * np.log(z / y) - x
        return _stack(-1 / room, (np.log(z / y) - 1) / room + 1 / y, (y / room + 1) / z)
    # −log(x^2α y^(2−2α) − z²) − (1 − α) log x − α log y
    alpha, square = np.array(cone.alphas, np.real(x).dtype), _mean(cone, x, y) ** 2
    room, beta = (square - z**2) / 2, 1 - alpha
    return _stack((alpha * square / room + beta) / x, (beta * square / room + alpha) / y, -z / room)


def _on_flat_face(cone: Triples) -> np.ndarray:
    """Whether each row's first ray is in the flat face of the cone, or its normal in the dual's."""
    return isinstance(cone, Exponential) & (np.arange(cone.size) % 3 == np.array([[1], [2]]))


def commuting(rng: Generator, cone: Triples, x: np.ndarray, s: np.ndarray) -> list[np.ndarray]:
    """A primal and a dual point, orthogonal if no weight of x is positive where that of s is."""
    shape, sides = (len(x), 2, cone.size), np.array([[-1], [1]])
    first, second = rng.uniform(0.1, 1, (2, *shape))
    if isinstance(cone, Exponential):
        rays = _stack(3 * sides * first, 1, np.exp(3 * sides * first))
    else:
        rays = _stack(first, second, sides * _mean(cone, first, second))
    normals, face = boundary(cone, rays)[1], _stack(first, 0, second)[:, 0]
    primal, dual = _on_flat_face(cone)
    rays[:, 0, primal], normals[:, 0, primal] = face[:, primal] * np.array([-1, 0, 1]), (0, 1, 0)
    rays[:, 0, dual], normals[:, 0, dual] = (-1, 0, 0), face[:, dual][..., [1, 0, 2]]
    return [
        (weights.reshape(*shape, 1) * axes / np.linalg.norm(axes, axis=-1, keepdims=True)).sum(1)
        for weights, axes in ((x, rays), (s, normals[:, ::-1]))
    ]


def face_dimension(cone: Triples, support: np.ndarray, dual: bool) -> np.ndarray:
    support = support.reshape(len(support), 2, cone.size)
    flat = _on_flat_face(cone)[int(dual)] & support[:, int(dual)]
    return np.where(support.all(1), 3, support.sum(1) + flat).sum(-1)


def _inside(cone: Triples, point: np.ndarray, dual: bool) -> np.ndarray:
    x, y, z = np.moveaxis(point, -1, 0)
    with np.errstate(all="ignore"):
        if isinstance(cone, Power):
            alpha = np.array(cone.alphas)
            return _mean(cone, *((x / alpha, y / (1 - alpha)) if dual else (x, y))) > abs(z)
        x, y = (x - y, -x) if dual else (x, y)
        return (y > 0) & (y * np.log(z / y) > x)


def outside(cone: Triples, point: np.ndarray, dual: bool) -> np.ndarray:
    """The least t that puts every row plus t·e inside, as minus an eigenvalue does for a matrix.

    A unit ball around e lies in the cone and in its dual, so t is at most the distance.
    """
    e = np.array([-2, 2, 3] if isinstance(cone, Exponential) else [2, 2, 0])
    size, low, high = abs(point).max(-1), _NEAREST, np.full(point.shape[:-1], _FARTHEST)
    for _ in range(_BISECTIONS):
        middle = np.sqrt(low * high)
        inside = _inside(cone, point + (middle * size)[..., None] * e, dual)
        low, high = np.where(inside, low, middle), np.where(inside, middle, high)
    return (np.where(low > _NEAREST, high, 0) * size).max(-1)
