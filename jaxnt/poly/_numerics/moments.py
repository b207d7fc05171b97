"""Solving a relaxation, in a frame."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._api import solve, solve_lmi
from ..._common import AnyArray, is_traced
from ..._linalg import backend
from .._structure import MomentForm

_ROUNDING = 4 * np.finfo(float).eps


class Moments(NamedTuple):
    """What the relaxation's solution says about the problem."""

    status: AnyArray
    bound: AnyArray
    error: AnyArray  # the solver's, which is relative
    margin: AnyArray  # how far that may have moved the bound
    mean: AnyArray  # [n, batch]
    products: AnyArray  # the second moments, [n, n, batch]
    slopes: AnyArray  # of the bound, in each coefficient


def _blocks(form: MomentForm, entries: AnyArray) -> list[AnyArray]:
    """From `[..., entries, batch]`, the solver's blocks. Shared ones get no batch axis."""
    entries = backend(entries).moveaxis(entries, -1, 0)
    return [(entries if len(entries) > 1 else entries[0])[..., place] for place in form.places]


def _entries(form: MomentForm, blocks: list[AnyArray]) -> AnyArray:
    flat = backend(*blocks).concatenate([block.reshape(len(block), -1) for block in blocks], 1)
    return flat.T[form.first]


def _on_host(solution: Any) -> Any:
    return solution if is_traced(solution) else jax.tree.map(np.asarray, solution)


def solve_moments(
    form: MomentForm, objective: AnyArray, constraints: AnyArray, options: Mapping[str, Any]
) -> Moments:
    """Fill in the relaxation from the coefficients, solve it, and read the moments."""
    xp = backend(constraints)
    theta = xp.concatenate([np.ones((1, constraints.shape[-1])), constraints])
    data = form.data(theta).reshape(form.rows, form.entries, -1)
    kernel = np.zeros((form.entries, 1))
    if form.vectors.size:
        vectors = form.vectors(theta)
        kernel = form.squares(vectors, vectors)
    cost = form.cost(objective)
    xp = backend(cost, data)

    if form.standard:
        C = form.to_entries(cost)
        b = (np.arange(form.rows) == 0)[:, None] + (data * kernel).sum(1)
        blocks = _blocks(form, C / form.counts), _blocks(form, data / form.counts)
        found = _on_host(solve(*blocks, b.T, form.cones, **options))
        z = _entries(form, found.X)[form.standing] - kernel[form.standing]
        multipliers = xp.concatenate([_entries(form, found.S), -found.y.T[form.zero_rows]])
        offset = -(C * kernel).sum(0)
        primal, dual = found.primal_objective, found.dual_objective
    else:
        constant = data[0] + kernel
        blocks = _blocks(form, constant), _blocks(form, data[1:])
        found = _on_host(solve_lmi(cost[1:].T, *blocks, form.cones, **options))
        z = xp.concatenate([xp.ones_like(cost[:1]), found.x.T])
        multipliers, offset = _entries(form, found.Z), cost[0]
        primal, dual = found.objective, -(form.counts * constant * multipliers).sum(0)

    y = form.expand(z)
    mean = form.means(y)
    return Moments(
        found.status,
        xp.minimum(primal, dual) + offset,
        found.error + _ROUNDING,
        (found.error + _ROUNDING) * (1 + abs(primal) + abs(dual)),
        mean,
        form.products(y).reshape(len(mean), len(mean), -1) + form.unseen,
        xp.concatenate([y[form.objective], form.slopes(multipliers, y)]),
    )
