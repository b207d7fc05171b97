"""Giving the least norm to what a model leaves undetermined.

Along a direction that no row and no square sees, the solver ends wherever its pivots put it. For a
square variable under `>> 0`, that is a triangle. Moving along such a direction changes nothing
else, so the point is projected once it is found.
"""

import numpy as np

from ..._common import AnyArray
from ..._linalg import computing_on, xp
from ..._presolve.dependence import eliminate
from ..._settings import DEPENDENT
from ..._sparse import (
    Map,
    Values,
    diagonal,
    fixed,
    inverse,
    null_space,
    occupied,
    row_sizes,
    selection,
)
from .._conic.budget import Budget
from .._conic.program import Program

# Each pass of a projection with a basis that is held still makes one more derivative exact.
_PASSES = 4


def _unseen(M: AnyArray, x: AnyArray) -> AnyArray:
    """The part of x that is orthogonal to the rows of M."""
    m, n = M.shape[-2:]
    lengths = xp.sqrt(fixed((M * M).sum(-1, keepdims=True)))
    M = M / xp.where(lengths > 0, lengths, 1)
    with computing_on(M):
        _, combinations, picked = eliminate(fixed(M).reshape(-1, m, n).T, DEPENDENT)
    orthonormal = (combinations * picked).T.reshape(*M.shape[:-1], m) @ M
    for _ in range(_PASSES):
        shares = (orthonormal * x[..., None, :]).sum(-1)
        x = x - (orthonormal * shares[..., None]).sum(-2)
    return x


class LeastNorm:
    """The projection that removes those directions from the points of one program."""

    def __init__(self, program: Program, budget: Budget) -> None:
        seen, check_size = program.constraints.G.above(program.P), budget.factorise
        always = null_space(seen.terms, check_size)
        always = diagonal(1 / row_sizes(always)) @ always
        self._directions, self._shares = Map(always), Map(always.T @ inverse(always @ always.T))

        # Those that turn with the parameters, as for a wide matrix, show at any random values.
        self._seen = None
        if seen.varying.any():
            values = np.r_[1, np.random.default_rng(0).normal(size=seen.parameters - 1)]
            somewhere = seen.at(values)
            turning = null_space(somewhere, check_size)
            if turning.shape[0] > always.shape[0]:
                columns = selection(np.flatnonzero(occupied(turning.T)), seen.columns)
                rows = selection(np.flatnonzero(occupied(somewhere @ columns.T)), seen.rows)
                self._columns, self._seen = Map(columns), seen.after(rows).times(columns.T)

    def __call__(self, values: Values, x: AnyArray) -> AnyArray:
        if self._seen is not None:
            return x - self._columns.T(_unseen(self._seen.dense(values), self._columns(x)))
        return x - self._shares(self._directions(x)) if self._directions.nnz else x
