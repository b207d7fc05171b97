"""What `Layer.solve` returns."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Array, Int

from .._common import AnyArray
from .._solution import PerProblem, summarise


class Standard(NamedTuple):
    """A solution of the standard form. X and S are blocks."""

    X: Sequence[AnyArray]
    y: AnyArray
    S: Sequence[AnyArray]


class Restart(eqx.Module):
    """A solution of the standard form that `form` describes, from which to start another solve."""

    point: Standard
    form: str = eqx.field(static=True)


class LayerSolution(eqx.Module):
    """The result of `Layer.solve`. In its status, "primal" means the CVXPY problem.

    Where the status is not OPTIMAL, the variables are finite, are no solution, and have no
    derivative: mask them out of the loss.

    Attributes:
        variables: The value of each of the layer's variables.
        objective: The value of the problem's objective.
        error: That of the standard form that was solved.
        status: A value of `Status`.
        iterations: The solver's.
    """

    # Files of Equinox leaves fix which leaves this has, so its `Restart` lies outside the pytree.
    __slots__ = ("_restart",)

    variables: tuple[Array, ...]
    objective: PerProblem
    error: PerProblem
    status: Int[Array, "*batch"]
    iterations: Int[Array, "*batch"]

    def __repr__(self) -> str:
        return summarise("LayerSolution", self.status, self.objective, self.error, self.iterations)

    def __getstate__(self) -> dict[str, Any]:
        restart = getattr(self, "_restart", None)
        return self.__dict__ | ({} if restart is None else {"_restart": restart})

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            object.__setattr__(self, name, value)


class WarmSolution(LayerSolution):
    """The result of a warm solve. Its `Restart` is among its leaves, so it passes through `jit`."""

    restart: Restart


def layer_solution(fields: tuple[Any, ...], restart: Restart, warm: bool) -> LayerSolution:
    if warm:
        return WarmSolution(*fields, restart=restart)
    solution = LayerSolution(*fields)
    object.__setattr__(solution, "_restart", restart)
    return solution


def restart_of(solution: LayerSolution) -> Restart | None:
    if isinstance(solution, WarmSolution):
        return solution.restart
    return getattr(solution, "_restart", None)
