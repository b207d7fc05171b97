"""Symmetric systems, `[n, n, batch]` or as a `Band`, in array operations alone.

LAPACK would take the problems one at a time, and under `jit` can deadlock on a batch.
"""

from typing import Any

import numpy as np

from ..._common import AnyArray
from ..._linalg import computing_on, fori_loop, put, scan, xp
from .._structure import Band, Graph

# A pivot this far below its diagonal entry is what rounding left of zero.
_SINGULAR = 1e-14


def band_product(band: Band, H: AnyArray, x: AnyArray) -> AnyArray:
    """H·x, for `[n, columns, batch]`.

    JAX's own product would fall to float32 if it were batched later, with x64 off again.
    """
    return (H[:, :, None] * x[band.columns]).sum(1)


def solve(H: AnyArray, right: AnyArray) -> tuple[AnyArray, AnyArray]:
    """H⁻¹·right, for `[n, columns, batch]`, and the least pivot or 0, by Gauss and Jordan.

    A negative pivot changes its sign, so that a Newton step descends. A zero pivot's unknown is 0.
    """
    n = len(H)
    M = xp.concatenate([H, right], 1)
    floors = _SINGULAR * abs(M[np.arange(n), np.arange(n)])

    def step(k: Any, state: tuple[AnyArray, AnyArray]) -> tuple[AnyArray, AnyArray]:
        M, least = state
        pivot = M[k, k]
        usable = abs(pivot) > floors[k]
        row = xp.where(usable, M[k] / xp.where(usable, abs(pivot), 1), 0)
        own = (xp.arange(n) == k)[:, None, None]
        return xp.where(own, row, M - M[:, k, None] * row), xp.minimum(least, pivot)

    with computing_on(M):
        M, least = fori_loop(0, n, step, (M, xp.zeros_like(M[0, 0])))
    return M[:, n:], least


def band_solve(band: Band, H: AnyArray, right: AnyArray) -> tuple[AnyArray, AnyArray]:
    """As `solve`. A narrow band is eliminated in a window that slides along it, in linear time."""
    if not band.narrow:
        return solve(H, right)
    order, width, batch = band.order, band.reach, right.shape[-1]
    lower = H[order, : width + 1]
    floors = _SINGULAR * abs(lower[:, -1])

    def eliminate(window: Any, new: Any) -> tuple[Any, Any]:
        """Take in a row and its right side, and eliminate the window's first."""
        (M, sides), (row, side, floor) = window, new
        M = xp.concatenate([xp.concatenate([M, row[:-1, None]], 1), row[None]])
        sides, pivot = xp.concatenate([sides, side[None]]), M[0, 0]
        usable = abs(pivot) > floor
        inverse = xp.where(usable, 1 / xp.where(usable, abs(pivot), 1), 0)
        factors, first, column = M[0, 1:] * inverse, sides[0] * inverse, M[1:, :1]
        return (M[1:, 1:] - column * factors, sides[1:] - column * first), (factors, first, pivot)

    def substitute(later: AnyArray, stored: Any) -> tuple[AnyArray, Any]:
        x = stored[1] - (stored[0][:, None] * later).sum(0)
        return xp.concatenate([x[None], later])[:-1], (x,)

    def padded(x: AnyArray, before: int) -> AnyArray:
        return xp.pad(x, [(before, width - before), *[(0, 0)] * (x.ndim - 1)])

    sides = xp.zeros((width, *right.shape[1:]))
    rows = padded(lower, 0), padded(right[order], 0), padded(floors, width)
    with computing_on(H, right):
        factors, firsts, pivots = scan(eliminate, (xp.zeros((width, width, batch)), sides), rows)
        (x,) = scan(substitute, sides, (factors[width:], firsts[width:]), reverse=True)
    return x[band.place], pivots.min(0)


def correlated(graph: Graph, covariance: AnyArray, floor: AnyArray, draws: np.ndarray) -> AnyArray:
    """From independent `draws`, `[n, count, 1]`, those with this covariance within each clique.

    Each variable is its regression on its parents, plus its own draw for the variance that is left,
    if that is above its `floor`. With one clique this multiplies by Cholesky's factor.
    """
    (n, width), batch = graph.parents.shape, covariance.shape[-1]
    parents, own = np.maximum(graph.parents.T, 0), np.arange(n)
    varies = (graph.parents.T >= 0)[..., None] & (covariance[own, own] > floor)[parents]
    between = covariance[parents[:, None], parents] * varies * varies[:, None]
    toward = covariance[parents, own] * varies
    slopes = solve(between.reshape(width, width, -1), toward.reshape(width, 1, -1))[0]
    slopes = slopes.reshape(width, n, batch)
    left = covariance[own, own] - (slopes * toward).sum(0)
    noise = xp.sqrt(xp.where(left > floor, left, 0))[:, None] * draws

    def step(k: Any, x: AnyArray) -> AnyArray:
        i = xp.asarray(graph.order)[k]
        inherited = (slopes[:, i, None] * x[xp.asarray(parents)[:, i]]).sum(0)
        return put(x, (i,), x[i] + inherited)

    return fori_loop(0, n, step, noise)
