"""Refusing a model that the solver cannot hold, and warning of one that will take long."""

import math
import warnings
from collections.abc import Sequence

from ..._cones import PSD, Cone, Hermitian
from ..._sparse import TooLarge

# The most numbers in one dense array: 4 GiB, and the solver holds several copies.
_MOST_NUMBERS = 2**29
# Passes over memory for this many numbers take a CPU about a minute.
_LONG_WORK = 2e10
# Work that can be done without may take as long as CVXPY takes to read a small model, and beyond
# that as long as this many iterations, which are some twenty solves.
_BRIEF_WORK, _SPARE_ITERATIONS = 2e8, 200
# A solve's work on a matrix block, in the same units, for each n³.
_BLOCK_WORK = 20
_ADVICE = (
    "jaxnt is for batches of small or thinly coupled problems. Use a solver such as Clarabel or "
    "SCS, with problem.solve(solver=cvxpy.CLARABEL) or through cvxpylayers."
)


def _entries(cones: Sequence[Cone]) -> int:
    return sum(math.prod(cone.shape) for cone in cones)


class Budget:
    """Asked before each large piece of work on one model. It warns at most once."""

    def __init__(self, variables: int, rows: int) -> None:
        self.counts = variables, rows
        self._model = f"The model has {variables:,} variables and {rows:,} rows in conic form"
        self.warned = False

    def spare(self, iteration: float = math.inf) -> "Budget":
        """One for work that can be done without, beside a solve whose `iteration` has this cost."""
        return _Spare(min(_BRIEF_WORK + _SPARE_ITERATIONS * iteration, _LONG_WORK))

    def factorise(self, rows: int, columns: int, other_work: float = 0) -> None:
        array = f"a dense array of {rows:,} × {columns:,} numbers"
        if rows * columns > _MOST_NUMBERS:
            raise TooLarge(
                f"{self._model}, and is too large: it needs {array}, and the limit is "
                f"{_MOST_NUMBERS:,} numbers. {_ADVICE}"
            )
        if rows * columns * min(rows, columns) + other_work > _LONG_WORK and not self.warned:
            self.warned = True
            warnings.warn(
                f"{self._model}. It needs {array}, and may take minutes or more. {_ADVICE}",
                stacklevel=2,
            )

    def solve(self, m: int, cones: Sequence[Cone], entries: int | None = None) -> None:
        """A standard form with m dense constraints, on all the cones' entries or on so many."""
        blocks = sum(cone.size**3 for cone in cones if isinstance(cone, PSD | Hermitian))
        entries = _entries(cones) if entries is None else entries
        # Presolve holds the constraints' combinations beside them.
        self.factorise(max(m, 1), entries + m, _BLOCK_WORK * blocks)


class _Spare(Budget):
    """It never warns, and refuses more than `most` work."""

    def __init__(self, most: float) -> None:
        self._most = most

    def factorise(self, rows: int, columns: int, other_work: float = 0) -> None:
        work = rows * columns * min(rows, columns) + other_work
        if rows * columns > _MOST_NUMBERS or work > self._most:
            raise TooLarge
