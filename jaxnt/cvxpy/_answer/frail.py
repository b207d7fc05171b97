"""Answers that only the rounding of float32 data holds in place.

A computed projector P has eigenvalues of −1e-7 for its zeros, so that s P ⪰ 0 says s = 0. No
coefficient is small. It shows in the multiplier, which holds s by terms that all but cancel.
"""

import numpy as np

from ..._core import AnyArray, backend
from .._algebra.maps import rounding
from .._algebra.sparse import diagonal
from .._cone_program import Instance, Program

# A force matters if it is this share of the objective's largest pull on any variable.
_MATTERS = 1e-2


class Frail:
    def __init__(self, program: Program) -> None:
        constraints, G = program.constraints, program.constraints.G
        blocks = ~(constraints.is_equality | constraints.is_bound | constraints.is_square)
        self._blocks = G.after(diagonal(blocks)).T
        self._squares = G.after(diagonal(constraints.is_square)).T.magnitude
        self._cancels = bool((np.diff(self._blocks.pattern.indptr) > 1).any())
        self._single = bool(program.sources.in_single[blocks].any())

    def __call__(self, instance: Instance, z: AnyArray, gradient: AnyArray) -> AnyArray:
        """`gradient` is the objective's, without its squares."""
        if not self._cancels or not (
            z.dtype == np.float32 or self._single or instance.single.any()
        ):
            return np.False_
        values, sizes = instance.values, [abs(value) for value in instance.values]
        pull = (abs(gradient) + self._squares.measure(sizes, abs(z))).max(-1, keepdims=True)
        force, terms = (
            self._blocks.measure(values, z),
            self._blocks.magnitude.measure(sizes, abs(z)),
        )
        noise = backend(pull, terms).where(pull > 0, rounding(np.dtype(np.float32)) * terms, 0)
        return ((abs(force) > _MATTERS * pull) & (abs(force) < noise)).any(-1)
