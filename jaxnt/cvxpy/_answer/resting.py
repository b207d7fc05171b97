"""The bounds that variables rest on."""

import numpy as np

from ..._core import AnyArray, backend
from .._algebra.maps import ROUNDING, Map, fixed
from .._algebra.sparse import diagonal, occupied, selection
from .._cone_program import Point, Program


class Resting:
    """Puts a variable on its own bound, if the solver has it there and rounding moved it off.

    A variable that was solved for, as x₀ = 10⁹ − x₁, has the rounding of the other terms.
    """

    def __init__(self, program: Program, solved: np.ndarray) -> None:
        G, zeros, _ = program.constraints
        simple = program.constraints.is_bound & ~G.varying & (np.diff(G.constant.indptr) == 1)
        rows = np.flatnonzero(simple & occupied(G.constant @ diagonal(solved)))
        scale = diagonal(1 / G.constant[rows].sum(1))
        self.variable = Map(scale @ G.constant[rows])
        self.h = Map(scale @ selection(rows, G.rows))
        self.slack = Map(self.h.matrix[:, zeros : program.constraints.conic.stop])

    def mend(self, h: AnyArray, point: Point) -> Point:
        if not self.variable.nnz:
            return point
        x, slack, xp = fixed(point.x), self.slack(fixed(point.slack)), backend(point.x, h)
        miss = -self.h(fixed(h)) - self.variable(x)
        noise = ROUNDING * abs(x).max(-1, keepdims=True)
        near = (abs(slack) <= abs(miss)) & (abs(miss) <= noise)
        count = xp.maximum(self.variable.T(near.astype(x.dtype)), 1)
        return point._replace(x=point.x + self.variable.T(xp.where(near, miss, 0)) / count)
