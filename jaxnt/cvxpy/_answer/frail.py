"""Answers that only the rounding of float32 data holds in place.

A computed projector P has eigenvalues of −1e-7 for its zeros, so that s P ⪰ 0 says s = 0. It shows
in the multiplier, which holds s by terms that all but cancel, or by entries that are only noise.
"""

import numpy as np

from ..._core import AnyArray, backend
from .._algebra.maps import rounding
from .._algebra.segments import Largest
from .._algebra.sparse import diagonal
from .._cone_program import Instance, Program
from .._reductions.rounding import FAINTEST, in_gap, matrix_rows, noise_share

# A force matters if it is this share of the objective's largest pull on any variable.
_MATTERS = 1e-2


class Frail:
    def __init__(self, program: Program) -> None:
        constraints, G, sources = program.constraints, program.constraints.G, program.sources
        blocks = ~(constraints.is_equality | constraints.is_bound | constraints.is_square)
        self._blocks = G.after(diagonal(blocks)).T
        self._squares = G.after(diagonal(constraints.is_square)).T.magnitude
        self._cancels = bool((np.diff(self._blocks.pattern.indptr) > 1).any())
        self._single = bool(sources.in_single[blocks].any())
        written = matrix_rows(constraints) & (sources.row >= 0)
        self._owner, self._varying = np.where(written, sources.row, -1), written & G.varying
        self._by_constraint = Largest(self._owner, len(sources.names))

    def _faint(self, lengths: AnyArray) -> AnyArray:
        """The entries of matrix inequalities that parameters leave nothing but noise."""
        share, whole = float(noise_share(True)), self._by_constraint(lengths)[..., self._owner]
        graded = self._by_constraint(in_gap(lengths, whole, share).astype(lengths.dtype))
        faint = self._varying & (lengths <= share * whole) & (lengths > FAINTEST * whole)
        return faint & (graded[..., self._owner] == 0)

    def __call__(
        self, instance: Instance, z: AnyArray, gradient: AnyArray, lengths: AnyArray
    ) -> AnyArray:
        """`gradient` is the objective's, without its squares. `lengths` are the rows'."""
        single = z.dtype == np.float32 or self._single or instance.single.any()
        if not (self._cancels and single):
            return np.False_
        values, sizes = instance.values, [abs(value) for value in instance.values]
        pull = (abs(gradient) + self._squares.measure(sizes, abs(z))).max(-1, keepdims=True)
        xp, force = backend(pull, z, lengths), abs(self._blocks.measure(values, z))
        shares = np.asarray(rounding(np.dtype(np.float32)), z.dtype)
        if self._varying.any() and instance.single.any():
            # All of such an entry is rounding, with room for that of the sum.
            shares = xp.where(self._faint(lengths), 2, shares)
        noise = self._blocks.magnitude.measure(sizes, shares * abs(z))
        return ((pull > 0) & (force > _MATTERS * pull) & (force < noise)).any(-1)
