"""The most iterations that a full-step method can take."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jax.typing import DTypeLike

from .._methods import FullStepMethod
from .._presolve import Presolved
from .._runtime import Field
from .job import Prepared, ProblemJob, packed_data


class BoundOperands(NamedTuple):
    A: Field
    C: Field
    b: Field


class Bound(NamedTuple):
    iterations: Field


@dataclass(frozen=True)
class BoundJob(ProblemJob[BoundOperands, Bound]):
    noun = "bound"

    method: FullStepMethod
    tol: float

    @property
    def ranks(self) -> BoundOperands:
        return BoundOperands(A=2, C=1, b=1)

    @property
    def structured(self) -> bool:
        return False

    @property
    def fallback(self) -> None:
        return None

    def results(self, m: int, dtype: DTypeLike) -> Bound:
        return Bound(jax.ShapeDtypeStruct((), np.int32))

    def run(self, prepared: Prepared, operands: BoundOperands) -> Bound:
        data, _ = packed_data(prepared, operands.C, operands.b)
        assert prepared.reduction is not None
        presolved = Presolved.build(
            prepared.reduction, data.C, data.b, self.eps, self.settings, self.method.scale
        )
        return Bound(self.method._bound(presolved.problem, self.tol))
