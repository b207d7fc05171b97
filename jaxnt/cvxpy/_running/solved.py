"""All that one call of a layer has found."""

import dataclasses
from typing import Any, NamedTuple

from ..._core import AnyArray, Input, Solution, Status
from .._algebra.maps import fixed
from .._solution import LayerSolution, Restart, Standard, WarmSolution, layer_solution
from .parameters import Given
from .stages import Stages


class Solved(NamedTuple):
    stages: Stages
    arguments: tuple[Given, Standard]  # as the stages' functions take them
    problem: Input
    found: Solution
    smoothing: Any
    results: tuple[tuple[AnyArray, ...], AnyArray, AnyArray]  # variables, objective and status
    ambiguous: AnyArray | None  # the constraints that deserve a warning

    @property
    def solution(self) -> WarmSolution:
        (variables, objective, status), found = self.results, self.found
        restart = Restart(fixed(self.arguments[1]), str(self.stages.bridge))
        return WarmSolution(variables, objective, found.error, status, found.iterations, restart)

    @property
    def doubtful(self) -> AnyArray:
        """Whether known values might have given a warning, or the error for a P that is not PSD."""
        invalid = (self.results[2] == Status.INVALID_INPUT).any() & bool(self.stages.bridge.P)
        return invalid if self.ambiguous is None else invalid | self.ambiguous.any()


def finished(warm_start: Any, solution: WarmSolution) -> LayerSolution:
    """Only a call with a `warm_start` has its restart among its leaves."""
    if warm_start is not None and warm_start is not False:
        return solution
    fields = (getattr(solution, field.name) for field in dataclasses.fields(LayerSolution))
    return layer_solution(tuple(fields), solution.restart, False)
