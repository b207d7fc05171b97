"""The interface of a reduction, and several of them in a row."""

import abc
from collections.abc import Sequence

from .._conic.program import Instance, ModelPoint


class Reduction(abc.ABC):
    """A rewriting of a cone program. Building one does all the work that no parameter affects."""

    def forward(self, instance: Instance) -> Instance:
        """The reduced problems. A reduction that rewrites the maps to c and h has nothing to do."""
        return instance

    @abc.abstractmethod
    def back(self, instance: Instance, point: ModelPoint) -> ModelPoint:
        """A point of `instance`, from one of the reduced problems."""


class Chain(Reduction):
    def __init__(self, steps: Sequence[Reduction]) -> None:
        self.steps = tuple(steps)

    def stages(self, instance: Instance) -> list[Instance]:
        """What each step is given, and last what comes out."""
        stages = [instance]
        for step in self.steps:
            stages.append(step.forward(stages[-1]))
        return stages

    def forward(self, instance: Instance) -> Instance:
        return self.stages(instance)[-1]

    def unwind(self, stages: Sequence[Instance], point: ModelPoint) -> ModelPoint:
        for step, instance in zip(self.steps[::-1], stages[-2::-1], strict=True):
            point = step.back(instance, point)
        return point

    def back(self, instance: Instance, point: ModelPoint) -> ModelPoint:
        return self.unwind(self.stages(instance), point)
