"""The contract between the batching machinery and the work that it runs."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax
import numpy as np
from jaxtyping import Array

from .._linalg import Kernels


class Job(abc.ABC):
    """A hashable description of the work to do on each problem.

    An operand has batch axes, then the number of its own that `ranks` gives. All operands have
    equally many batch axes, of the batch's size or of size 1. The first operand is A, with a
    row for each of the m constraints.
    """

    # Whether to split it over devices when no explicit axis says so. That can conflict with an
    # input that is committed to one device.
    spreads: ClassVar[bool] = True

    @property
    @abc.abstractmethod
    def ranks(self) -> tuple[int, ...]: ...

    @abc.abstractmethod
    def sizes(self, m: int) -> tuple[int, int]:
        """The largest matrix's order, and how many numbers one problem works on."""

    @abc.abstractmethod
    def results(self, m: int, dtype: Any) -> list[jax.ShapeDtypeStruct]:
        """One problem's results."""

    @property
    @abc.abstractmethod
    def prepare(self) -> Callable[[Kernels, Array], Any]:
        """The work that needs only A. When A is shared, it is done once, on a tile of one.

        Jobs whose `prepare` compare equal share its compiled program.
        """

    @abc.abstractmethod
    def run(self, constraints: Any, *operands: Array) -> list[Array]:
        """The results for one tile. Here the batch axis is the last."""

    def jvp(
        self, operands: Sequence[Array], results: Sequence[Array], tangents: Sequence[Any]
    ) -> list[Any]:
        """Tangents of the first results; the rest are zero. A zero tangent comes as None."""
        return []

    def transpose(self, operands: Sequence[Array], cotangents: Sequence[Array]) -> list[Array]:
        """For a job that is linear in its last operands, their cotangents, given the others."""
        raise NotImplementedError(f"{type(self).__name__} is not linear")

    def batches(self, operands: Sequence[Any]) -> list[tuple[int, ...]]:
        """Each operand's batch axes."""
        return [
            x.shape[: len(x.shape) - rank] for x, rank in zip(operands, self.ranks, strict=True)
        ]

    def batch(self, operands: Sequence[Any]) -> tuple[int, ...]:
        return np.broadcast_shapes(*self.batches(operands))

    def results_for(self, operands: Sequence[Any]) -> list[jax.ShapeDtypeStruct]:
        return self.results(operands[0].shape[-2], operands[0].dtype)
