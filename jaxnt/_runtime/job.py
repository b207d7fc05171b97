"""A job: the work on one tile of problems, described so that the runtime can run it on a batch."""

import abc
import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeAlias, TypeVar, cast

import jax
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from .._common import EPS, AnyArray
from .._linalg import Kernels

Operands = TypeVar("Operands")
Results = TypeVar("Results")
# A field of a job's operands or results: an array, or its rank, shape or tangent in its place.
Field: TypeAlias = Any


class Effort(NamedTuple):
    """What a job costs, as far as the choice between NumPy and a compiled program needs it."""

    # The length of its code, which sets both the time to compile it and Python's own time. A solve
    # on one real matrix has 1.
    length: float = 1.0
    loop_steps: float = 1.0  # how many steps of its loops a tile usually takes


class Job(abc.ABC, Generic[Operands, Results]):
    """A hashable description of the work to do on each problem.

    Its operands and results are named tuples, with None for what is absent. The machinery passes
    them around as lists of the arrays that are present.

    An operand has batch axes, then the number of its own that `ranks` gives. All operands have
    equally many batch axes, of the batch's size or of size 1. The first operand is A, with a
    row for each of the m constraints.
    """

    noun: ClassVar[str] = "job"  # what the log calls it
    # Whether to split it over devices when no explicit axis says so. That can conflict with an
    # input that is committed to one device.
    spreads: ClassVar[bool] = True
    # The rounding unit of the caller's data. It may be one of the `scalars`.
    eps: float = EPS

    @property
    @abc.abstractmethod
    def ranks(self) -> Operands: ...

    @abc.abstractmethod
    def sizes(self, m: int) -> tuple[int, int]:
        """The largest matrix's order, and how many numbers one problem works on."""

    @abc.abstractmethod
    def results(self, m: int, dtype: DTypeLike) -> Results:
        """The shapes and dtypes of one problem's results."""

    @property
    @abc.abstractmethod
    def prepare(self) -> Callable[[Kernels, Array, Any], Any]:
        """The work that needs only A and `eps`. A shared A has it done once, on a tile of one.

        Jobs whose `prepare` compare equal share its compiled program.
        """

    @abc.abstractmethod
    def run(self, prepared: Any, operands: Operands) -> Results:
        """The results for one tile. Here the batch axis is the last."""

    @property
    def fallback(self) -> "Job[Operands, Results] | None":
        """The job that does some problems again. Its results replace theirs.

        If there is one, the last result of both is an integer of flags. The problems to do again
        are those with any of the `referring` flags set. It may have a fallback of its own.
        """
        return None

    @property
    def referring(self) -> int:
        """A mask of bits."""
        return -1

    @property
    def is_fallback(self) -> bool:
        """If so, its problems are few, and differ widely in their cost."""
        return False

    @property
    def flag_names(self) -> tuple[str, ...]:
        """What each bit of its flags means, for the log."""
        return ()

    @property
    def is_uneven(self) -> bool:
        """Whether it is usual for some of its problems to take several times the others' steps."""
        return False

    @property
    def matrices(self) -> int:
        """The most matrices of one problem that a single library call decomposes."""
        return 1

    @property
    def effort(self) -> Effort:
        return Effort()

    def describe(self, operands: Sequence[AnyArray]) -> str:
        """The job in a few words, for the log."""
        return f"a job on {self.constraint_count(operands)} rows"

    @property
    def scalars(self) -> tuple[str, ...]:
        """The fields, all Python numbers, that `run` takes traced, so as to share one program."""
        return ()

    def jvp(self, operands: Operands, results: Results, tangents: Operands) -> dict[str, Array]:
        """Tangents of results, by name; the rest are zero. A zero tangent comes as None."""
        return {}

    def transpose(self, operands: Operands, cotangents: Results) -> dict[str, Array]:
        """For a job that is linear in some operands, their cotangents by name, given the others."""
        raise NotImplementedError(f"{type(self).__name__} is not linear")

    def scalar_values(self) -> list[float]:
        return [getattr(self, name) for name in self.scalars]

    def _replacing(self, values: Iterable[Any]) -> Self:
        changes = dict(zip(self.scalars, values, strict=True))
        return dataclasses.replace(cast(Any, self), **changes) if changes else self

    def without_scalars(self) -> Self:
        """The job that stands for all that differ from this one only in their scalars."""
        return self._replacing(type(value)(1) for value in self.scalar_values())

    def with_scalars(self, values: AnyArray) -> Self:
        """The job with arrays for its scalars, from a float64 vector."""
        return self._replacing(
            values[i] if isinstance(old, float) else values[i].astype(np.int32)
            for i, old in enumerate(self.scalar_values())
        )

    def name_operands(self, arrays: Sequence[Field]) -> Operands:
        return jax.tree.structure(self.ranks).unflatten(arrays)

    def name_results(self, arrays: Sequence[Field]) -> Results:
        return jax.tree.structure(self.results(1, np.float32)).unflatten(arrays)

    def batches(self, arrays: Sequence[AnyArray]) -> list[tuple[int, ...]]:
        """Each operand's batch axes."""
        ranks = jax.tree.leaves(self.ranks)
        return [x.shape[: len(x.shape) - rank] for x, rank in zip(arrays, ranks, strict=True)]

    def batch(self, arrays: Sequence[AnyArray]) -> tuple[int, ...]:
        return np.broadcast_shapes(*self.batches(arrays))

    def constraint_count(self, arrays: Sequence[AnyArray]) -> int:
        A, *_ = arrays
        return A.shape[-2]

    def results_for(self, arrays: Sequence[AnyArray]) -> list[jax.ShapeDtypeStruct]:
        A, *_ = arrays
        return jax.tree.leaves(self.results(self.constraint_count(arrays), A.dtype))
