"""The compile threshold: when compiling a shape of problem pays.

A shape runs on NumPy until that has cost about as much as compiling would. Whatever calls follow,
the whole is then at most twice what the better of the two ways would have cost. Costs are reckoned
from counts, in the seconds of a typical core, and never read from a clock. So a program takes the
same ways, and gives the same bits, each time that it is run.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator

from .programs import Shape

# For code of `Effort.length` 1: compiling it, loading it, and Python's time for a step of a loop.
_COMPILING, _LOADING, _STEP = 9.0, 0.6, 4e-4
# One problem's share of a step: in any case, for each of its numbers, and for each product of two.
_PROBLEM, _NUMBER, _PRODUCT = 2.5e-6, 1.5e-8, 2.5e-11
# A shape that is forgotten only starts again.
_MOST_SHAPES = 4096


class _Foreseen(threading.local):
    problems = 0


_foreseen = _Foreseen()


@contextlib.contextmanager
def foreseeing(problems: int) -> Iterator[None]:
    """Say that this many more of the same shape will follow the solve in this block."""
    earlier, _foreseen.problems = _foreseen.problems, problems
    try:
        yield
    finally:
        _foreseen.problems = earlier


class CompileThreshold:
    """The work that NumPy has done for one shape since it was last compiled."""

    def __init__(self, shape: Shape) -> None:
        self.shape, self.spent = shape, 0.0
        self.length, self.trips = shape.job.effort
        m = shape.job.constraint_count(shape.operands)
        order, numbers = shape.job.sizes(m)
        self.arithmetic = self.length * _PROBLEM + numbers * (_NUMBER + _PRODUCT * (m + order))
        self.price = self.length * (_LOADING if shape.on_disk else _COMPILING)

    def _cost(self, tiles: int, problems: int, trips: float) -> float:
        return trips * (tiles * self.length * _STEP + problems * self.arithmetic)

    def charge(self, problems: int, trips: int) -> None:
        """For one tile. Later ones are expected to take as many steps."""
        self.trips = max(trips, 1)
        self.spent += self._cost(1, problems, self.trips)

    def reset(self) -> None:
        """Start again, since the program has been paid for. One that failed to compile has not."""
        self.spent = 0.0

    def reason(self, tiles: int, problems: int) -> str | None:
        """Why these problems should go to the compiled program, if they should."""
        if self.shape.in_memory:
            return "it is in memory"
        if not self.shape.job.is_fallback:
            tiles += tiles * _foreseen.problems // problems
            problems += _foreseen.problems
        cost = self._cost(tiles, problems, self.trips)
        if self.spent + cost < self.price:
            return None
        return (
            f"that is reckoned at {self.price:.1f} s, where NumPy has had {self.spent:.1f} s "
            f"and would need {cost:.1f} s for the {problems} problems at hand"
        )


threshold_for = functools.lru_cache(_MOST_SHAPES)(CompileThreshold)
