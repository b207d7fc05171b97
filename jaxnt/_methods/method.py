"""What a method must provide."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
from jaxtyping import Array, Float

from .._kkt import Point, Problem, Residuals
from .._linalg import Mask, Scalar, xp
from .._status import Status


class Record(NamedTuple):
    """One main iteration's entry in `History`."""

    mu: Scalar
    delta: Scalar
    centered_delta: Scalar
    step: Scalar
    centering_steps: Scalar


class Step(NamedTuple):
    """The result of one main iteration."""

    point: Point
    memory: Any  # whatever else the method carries from one iteration to the next
    record: Record
    failed: Mask  # the step is void
    final: Mask | bool = False  # the step is good, but the method has no more to give


def proximity(values: Float[Array, "rank tile"], mu: Scalar) -> Scalar:
    """δ = ½‖V⁻¹ − V‖_F, the paper's (6). NaN outside the cone."""
    v = values / xp.sqrt(mu)
    return xp.sqrt(((1 / v - v) ** 2).sum(0)) / 2


class Method(eqx.Module):
    """An interior-point method. It holds no arrays, so it passes through `jax.jit` as is.

    This base class is for type annotations, and not for subclassing.
    """

    # The status of a problem whose step failed.
    _failure: ClassVar[Status]
    # Whether the iterates are those of the homogeneous model, which can prove infeasibility. The
    # other methods promise a bound on their iterations, so they are stopped and restarted less.
    _homogeneous: ClassVar[bool] = False
    # Whether the loop is a `lax.scan` over the whole step limit.
    _fixed_length: ClassVar[bool] = False

    @property
    def _scales(self) -> bool:
        """Whether the data is normalised first and the answer polished afterwards."""
        return True

    @abc.abstractmethod
    def _step_limit(self, rank: int, tol: float) -> int:
        """The default for `max_steps`."""

    @abc.abstractmethod
    def _usual_loop_steps(self, rank: int) -> float:
        """About how many steps a solve's loops take, the inner ones included."""

    @abc.abstractmethod
    def _cold_start(self, problem: Problem) -> Point:
        """A starting point with XS = μI."""

    @abc.abstractmethod
    def _begin(self, problem: Problem, point: Point, tol: Scalar | float) -> tuple[Point, Any]:
        """The first iterate and memory, from a point with XS = μI."""

    @abc.abstractmethod
    def _step(
        self, problem: Problem, point: Point, memory: Any, residuals: Residuals, active: Mask
    ) -> Step:
        """One main iteration."""
