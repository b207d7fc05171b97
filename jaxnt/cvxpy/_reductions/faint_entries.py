"""Entries of a matrix inequality that parameters from float32 leave nothing but noise.

The solver would scale such a diagonal entry up, and enforce its sign. Noise in float64 is as small
as the solver's own rounding, and needs no such care.
"""

import numpy as np

from ..._core import PSD, AnyArray, Hermitian, backend
from .._algebra.blocks import dimension
from .._algebra.maps import Map, Values, fixed
from .._algebra.segments import Largest
from .._algebra.sparse import sparse
from .._cone_program import Constraints, Program
from .rounding import FAINTEST, in_gap


def matrix_rows(constraints: Constraints) -> np.ndarray:
    _, zeros, cones = constraints
    matrices = np.array([isinstance(cone, PSD | Hermitian) for cone in cones], bool)
    return np.r_[np.zeros(zeros, bool), matrices.repeat([dimension(cone) for cone in cones])]


class FaintEntries:
    """`owner` is each row's constraint, of `count`, and only the rows `allowed` may be noise."""

    def __init__(
        self, program: Program, owner: np.ndarray, count: int, allowed: np.ndarray
    ) -> None:
        G = program.constraints.G
        self._owner, self._gated = owner, allowed & matrix_rows(program.constraints) & G.varying
        self.possible = bool(self._gated.any())
        if self.possible:
            self._by_constraint = Largest(np.where(self._gated, owner, -1), count)
            readers = sparse((np.ones(len(G.row)), (G.parameter, G.row)), (G.parameters, G.rows))
            self._readers, self._counts = Map(readers), readers.sum(1)
            # The constant 1 stays, and so do the values that the objective's matrix reads.
            self._counts[np.r_[0, program.P.used]] = 0

    def cleaned(self, values: Values, rows: AnyArray, whole: AnyArray, share: AnyArray) -> Values:
        """With zeros for the values that only such entries read. Their derivatives stay.

        `rows` holds each row's largest term, and the others are by constraint.
        """
        xp, whole, share = backend(rows, whole), whole[..., self._owner], share[self._owner]
        graded = self._by_constraint(in_gap(rows, whole, share).astype(rows.dtype))
        faint = self._gated & (rows <= share * whole) & (rows > FAINTEST * whole)
        counts = self._readers((faint & (graded[..., self._owner] == 0)).astype(rows.dtype))
        cleaned, start = [], 0
        for value in values:
            own = slice(start, start := start + value.shape[-1])
            noise = (counts[..., own] > 0) & (
                counts[..., own] == self._counts[own].astype(rows.dtype)
            )
            read = self._counts[own].any()
            cleaned.append(value - xp.where(noise, fixed(value), 0) if read else value)
        return cleaned
