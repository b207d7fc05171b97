"""How a solve ended."""

import enum
import functools
import operator

import numpy as np

from ._common import AnyArray


class Status(enum.IntEnum):
    """The values in `Solution.status`. Each has a `message` that says what to try next."""

    OPTIMAL = 0
    INACCURATE = 1
    PRIMAL_INFEASIBLE = 2
    DUAL_INFEASIBLE = 3
    MAX_STEPS = 4
    NUMERICAL_ERROR = 5
    INVALID_INPUT = 6
    ZETA_TOO_SMALL = 7

    @property
    def message(self) -> str:
        return _MESSAGES[self]


def is_one_of(status: AnyArray, *options: Status) -> AnyArray:
    return functools.reduce(operator.or_, (status == int(option) for option in options))


def is_certificate(status: AnyArray) -> AnyArray:
    """Which problems are proved infeasible or unbounded, by a ray in place of a point."""
    return is_one_of(status, Status.PRIMAL_INFEASIBLE, Status.DUAL_INFEASIBLE)


def is_conclusive(status: AnyArray) -> AnyArray:
    return (status == Status.OPTIMAL) | is_certificate(status)


def is_solved(status: AnyArray, accept_inaccurate: bool) -> AnyArray:
    """Which problems have a derivative, and raise no error."""
    return status <= int(Status.INACCURATE if accept_inaccurate else Status.OPTIMAL)


def which_problems(failed: np.ndarray) -> str:
    """For an error's message, a sentence that names the first in a mask, if there is a batch."""
    if not failed.ndim:
        return ""
    first = np.argwhere(failed)[0].tolist()
    return f" That is problem {first}; {failed.sum()} of {failed.size} failed."


class SolveError(RuntimeError):
    """Some problem was not solved, or a gradient that the loss needs was not computed.

    `status` is a NumPy array with every problem's `Status`.
    """

    # Pickles, and PyTorch's data loaders, build an error again from its message alone.
    def __init__(self, message: str, status: np.ndarray | None = None) -> None:
        super().__init__(message)
        self.status = np.zeros(0, np.int32) if status is None else status


_MESSAGES = {
    Status.OPTIMAL: "The tolerance holds on the data as given. Nothing more is needed.",
    Status.INACCURATE: (
        "The solve stalled near a solution. Check whether `error` is small enough for you, "
        "and if so pass accept_inaccurate=True, or loosen `tol`."
    ),
    Status.PRIMAL_INFEASIBLE: (
        "No point satisfies the constraints. Look at the certificate in the dual variables: "
        "its large entries mark the constraints that conflict."
    ),
    Status.DUAL_INFEASIBLE: (
        "The dual has no feasible point, so the problem is unbounded if it is feasible. Look at "
        "the ray in the primal variable, and add a constraint that limits it."
    ),
    Status.MAX_STEPS: "The step limit came first. Raise `max_steps` or loosen `tol`.",
    Status.NUMERICAL_ERROR: (
        "Precision ran out far from a solution. The problem may have no strictly feasible point "
        "or no attained optimum: remove redundant parts, or bound the variable."
    ),
    Status.INVALID_INPUT: (
        "The data holds a NaN, an infinity that is no bound, or a constraint of size beyond "
        "1e±140; or P is not positive semidefinite, or `smoothing` is not positive. "
        "Check the code that builds this problem."
    ),
    Status.ZETA_TOO_SMALL: (
        "A full step left the neighbourhood of the central path. Raise `zeta` or lower `theta`. "
        "The problem may also have no solution, which `PredictorCorrector` can prove."
    ),
}
