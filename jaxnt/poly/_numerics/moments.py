"""Solving a relaxation, in a frame."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._api import FlatProblem, in_float64, run_solve, swap_primal_and_dual
from ..._common import AnyArray, is_traced
from ..._kkt import Pattern
from ..._linalg import xp
from ..._runtime import numpy_results
from .._structure import MomentForm
from .check import ROUNDING

_FLOAT64 = np.dtype(np.float64)


class Moments(NamedTuple):
    """What the relaxation's solution says about the problem."""

    status: AnyArray
    bound: AnyArray
    error: AnyArray  # the solver's, which is relative
    margin: AnyArray  # how far that may have moved the bound
    mean: AnyArray  # [n, batch]
    products: AnyArray  # the second moments, [n, n, batch]
    slopes: AnyArray  # of the bound, in each coefficient


def _solve(
    form: MomentForm, C: AnyArray, theta: AnyArray, b: AnyArray, options: Mapping[str, Any]
) -> Any:
    """The standard form's results, given each entry's C. What is shared gets no batch axis."""
    A = form.data(theta).reshape(form.rows, form.pattern.width, theta.shape[-1])
    storage = form.storage(shared=theta.shape[-1] == 1)
    A = A if isinstance(storage, Pattern) else form.pattern.whole(A)
    A = A[..., 0] if theta.shape[-1] == 1 else xp.moveaxis(A, -1, 0)

    def solved(C: AnyArray, A: AnyArray, b: AnyArray) -> Any:
        problem = FlatProblem.of_flat(C, A, b, form.cones, storage, _FLOAT64)
        return run_solve(problem, value_only=True, **options)

    with numpy_results():
        found = in_float64(_FLOAT64, solved, C[form.flat].T, A, b.T)
    return found if is_traced(found) else jax.tree.map(np.asarray, found)


def solve_moments(
    form: MomentForm, objective: AnyArray, constraints: AnyArray, options: Mapping[str, Any]
) -> Moments:
    """Fill in the relaxation from the coefficients, solve it, and read the moments."""
    theta = xp.concatenate([np.ones((1, constraints.shape[-1])), constraints])
    kernel = np.zeros((form.entries, 1))
    if form.vectors.size:
        vectors = form.vectors(theta)
        kernel = form.squares(vectors, vectors)
    cost = form.cost(objective)

    if form.standard:
        C = form.to_entries(cost)
        b = (np.arange(form.rows) == 0)[:, None] + form.apply(theta, kernel)
        found = _solve(form, C / form.counts, theta, b, options)
        z = found.X.T[form.first[form.standing]] - kernel[form.standing]
        multipliers = xp.concatenate([found.S.T[form.first], -found.y.T[form.zero_rows]])
        status, offset = found.status, -(C * kernel).sum(0)
        primal, dual = found.primal_objective, found.dual_objective
    else:
        # The LMI is the dual problem, in z = −y.
        found = _solve(form, form.constant(theta) + kernel, theta, cost[1:], options)
        z = xp.concatenate([xp.ones_like(cost[:1]), -found.y.T])
        multipliers = found.X.T[form.first]
        status, offset = swap_primal_and_dual(found.status), cost[0]
        primal, dual = -found.dual_objective, -found.primal_objective

    y = form.expand(z)
    mean, error = form.means(y), found.error + ROUNDING
    return Moments(
        status,
        xp.minimum(primal, dual) + offset,
        error,
        error * (1 + abs(primal) + abs(dual)),
        mean,
        form.products(y).reshape(len(mean), len(mean), -1) + form.unseen,
        xp.concatenate([y[form.objective], form.slopes(multipliers, y)]),
    )
