"""NumPy or a compiled program, on the CPU: the caller's choice, and the compile threshold.

By default a shape runs on NumPy until that has cost about as much as compiling would. Whatever
calls follow, the whole is then at most twice what the better choice would have cost. Costs are
reckoned from counts, in the seconds of a typical core, and never read from a clock. So a program
makes the same choices, and gives the same bits, each time that it is run.

Under `jit` the caller expects to compile, so a solve is compiled at once. But a jitted gradient is
as a rule the first step of many, and should not wait. It starts on NumPy, and goes on there while
its programs compile in the background. It changes over at a counted point, and not when they are
ready, again for the sake of the same bits.
"""

import contextlib
import functools
import os
import threading
from collections.abc import Iterator
from typing import Any, Literal, TypeAlias, get_args

import jax

from .programs import Shape

Choice: TypeAlias = Literal["auto", "numpy", "compiled"]
# "training" is "auto" for a job that is being differentiated.
Mode: TypeAlias = Choice | Literal["training"]
_CHOICES = get_args(Choice)


# Unlike a plain variable, this is part of the key of every cached trace.
_mode = jax.make_user_context(None)


def _checked(name: str, mode: Any) -> Mode:
    if not isinstance(mode, str) or mode not in _CHOICES:
        raise ValueError(f"{name} must be 'auto', 'numpy' or 'compiled', got {mode!r}")
    return mode  # pyright: ignore[reportReturnType]


@contextlib.contextmanager
def execution(way: Choice) -> Iterator[None]:
    """Choose how the solves of this thread and this block run on the CPU.

    Exports, meshes and accelerators are always compiled. Outside `jit`, a small batch that is
    committed to no device runs on the CPU unless `way` is "compiled". The environment variable
    JAXNT_EXECUTION chooses for a whole process.

    Args:
        way: With "numpy" the solver is never compiled, and with "compiled" always. With "auto", a
            shape of problem runs on NumPy until compiling pays. Under `jit` it is compiled at once,
            or for a gradient in the background.
    """
    with _mode(_checked("way", way)):
        yield


def in_mode(mode: Mode) -> contextlib.AbstractContextManager[Any]:
    return _mode(mode)


def execution_mode() -> Mode:
    return _mode.value or _checked("JAXNT_EXECUTION", os.environ.get("JAXNT_EXECUTION") or "auto")


# For code of `Effort.length` 1, in seconds:
_COMPILING = 9.0
_STEP = 4e-4  # Python's own time for a step of a loop
_OUTSIDE_LOOPS = 8  # the rest of a tile's work, in steps
# One problem's share of a step, in seconds:
_PROBLEM = 2.5e-6  # in any case
_NUMBER = 1.5e-8  # for each of its numbers
_PRODUCT = 2.5e-11  # for each product of two
# Shares of the cost of compiling, for a jitted gradient. Once NumPy has had the first, this is no
# single trial, and the compiler starts. At the second the gradient waits for it. That is early,
# since NumPy takes a core from the compiler, and JAX's cache may have had the program.
START_SHARE, WAIT_SHARE = 0.05, 0.25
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
        self.has_started = False  # whether the compiler has been given a head start
        self.length, self.loop_steps = shape.job.effort
        m = shape.job.constraint_count(shape.operands)
        order, numbers = shape.job.sizes(m)
        self.arithmetic = self.length * _PROBLEM + numbers * (_NUMBER + _PRODUCT * (m + order))
        self.price = self.length * _COMPILING

    def _cost(self, tiles: int, problems: int, loop_steps: float) -> float:
        step = tiles * self.length * _STEP + problems * self.arithmetic
        return (loop_steps + _OUTSIDE_LOOPS) * step

    def charge(self, problems: int, loop_steps: int) -> None:
        """For one tile. Later ones are expected to take as many steps."""
        self.loop_steps = loop_steps
        self.spent += self._cost(1, problems, self.loop_steps)

    def reset(self) -> None:
        """Start again, since the program has been paid for. One that failed to compile has not."""
        self.spent, self.has_started = 0.0, False

    def reason(self, tiles: int, problems: int, share: float) -> str | None:
        """Why these problems should be compiled, if NumPy would pass this `share` of the price."""
        if self.shape.in_use:
            return "it is in memory"
        if not self.shape.job.is_fallback:
            tiles += tiles * _foreseen.problems // problems
            problems += _foreseen.problems
        cost = self._cost(tiles, problems, self.loop_steps)
        if self.spent + cost < share * self.price:
            return None
        return (
            f"that is reckoned at {self.price:.1f} s, where NumPy has had {self.spent:.1f} s "
            f"and would need {cost:.1f} s for the {problems} problems at hand"
        )


threshold_for = functools.lru_cache(_MOST_SHAPES)(CompileThreshold)
