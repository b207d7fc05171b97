"""A call that is made again and again outside `jit`, as one jitted program.

Checking and arranging the data takes several times as long as a small solve, and under a plain
`jax.grad` or in PyTorch each piece of that is traced anew at every call. One program for the whole
has to be compiled, so as in ledger.py it is made once the calls so far have cost about as much.
Inside it the solver still runs as it would outside `jit`.
"""

import functools
import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .._common import forked, logger, unstable
from .cache import Key, NoRoom, Recent, make_room
from .execution import Mode, execution_mode, in_mode
from .results import on_one_cpu
from .unsolved import watched

# For each owner. A count that is forgotten only starts again.
_MOST_COUNTS, _MOST_PROGRAMS = 1024, 32
# Who has chosen "compiled" waits only until a call has shown that it is repeated.
_PATIENCE_IF_COMPILED = 2
# Beside a solve on more numbers, the work around it is nothing, and `jit` would copy them all.
_MOST_NUMBERS = 2**21

_ARRAYS = (np.ndarray, np.generic, jax.Array)
# Only these can be a program's constants. Any other object may hold other numbers at the next call.
_NUMBERS = (bool, int, float, complex)

Moves = Callable[[Any], bool]  # whether an array is being differentiated


class WholeCall:
    """`function` for one structure of arguments, taking `Call.extra` and their arrays."""

    def __init__(
        self, function: Callable[..., Any], structure: Any, constants: Sequence[Any], way: Mode
    ) -> None:
        def whole(extra: Any, *arrays: Any) -> Any:
            rest = iter(arrays)
            arguments = structure.unflatten(next(rest) if x is None else x for x in constants)
            with in_mode("counted" if way == "auto" else way):
                return function(extra, *arguments)

        self.plain, self.jitted = whole, jax.jit(whole)
        # What callers make of it, such as its forward and backward pass, ends when it does.
        self.derived: dict[Hashable, Any] = {}


class Repeats:
    """The calls of one owner so far, and its programs. A copy or a pickle starts afresh."""

    def __init__(self) -> None:
        self.counts, self.programs = Recent(), Recent()

    def __reduce__(self) -> tuple[Any, ...]:
        return Repeats, ()

    def find(
        self, key: Hashable, patience: int, make: Callable[[], WholeCall | None]
    ) -> WholeCall | None:
        if (whole := self.programs.get(key)) is not None:
            return whole
        calls = self.counts.get(key) or self.counts.add(key, itertools.count(), _MOST_COUNTS)
        if next(calls) < patience:
            return None
        self.counts.drop(key)
        whole = make()
        return whole and self.programs.add(key, whole, _MOST_PROGRAMS)


def may_repeat() -> bool:
    """Whether a call that is made now could go as one program."""
    return not forked() and execution_mode() in ("auto", "compiled") and on_one_cpu()


@functools.lru_cache(64)
def _is_one_cpu(sharding: jax.sharding.Sharding) -> bool:
    platforms = [device.platform for device in sharding.device_set]
    return platforms == ["cpu"] and not isinstance(sharding, jax.NamedSharding)


def _in_host_memory(x: Any) -> bool:
    known = unstable.known_value(x)
    if not isinstance(known, jax.Array):
        return known is not None
    return _is_one_cpu(known.sharding)


def _is_tracer(x: Any) -> bool:
    return isinstance(x, unstable.Tracer)


def typed(value: Any) -> Hashable:
    """An option as part of a key, in which 1 is not True."""
    if isinstance(value, list | tuple):
        return tuple(map(typed, value))
    return type(value), value


class Call(NamedTuple):
    """`function(extra, *arguments)`, which can run with all its arrays traced."""

    repeats: Repeats
    name: str  # for the log
    key: Hashable  # tells `function` from the others of `repeats`
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    patience: int  # the calls that cost as much as compiling the whole
    # From the program's results to the mask of the problems that have no derivative.
    unsolved: Callable[[Any], Any] = lambda results: np.False_
    # Sees the program's results once they are known. It may raise, or give None to refuse them.
    accept: Callable[[Any], Any] = lambda results: results
    # Looks at the values before they are traced, with a table in which to keep what it finds. It
    # gives a pytree, or None to refuse the program.
    extra: Callable[[dict[Hashable, Any]], Any] = lambda table: ()

    def whole(self, moves: Moves) -> tuple[WholeCall, list[Any]] | None:
        """Count this call, and give its program and its arguments if that pays by now."""
        leaves, structure = jax.tree.flatten(self.arguments)
        if not all(isinstance(x, _ARRAYS) or type(x) in _NUMBERS for x in leaves):
            return None
        arrays = [x for x in leaves if isinstance(x, _ARRAYS)]
        if sum(x.size for x in arrays) > _MOST_NUMBERS or not all(map(_in_host_memory, arrays)):
            return None
        constants, way = [None if isinstance(x, _ARRAYS) else x for x in leaves], execution_mode()
        types = tuple((x.shape, x.dtype, getattr(x, "weak_type", False), moves(x)) for x in arrays)
        kinds = tuple(map(type, constants)), jax.dtypes.canonicalize_dtype(float)
        try:
            key = Key((self.key, way, structure, tuple(constants), kinds, types))
        except TypeError:
            return None
        patience = _PATIENCE_IF_COMPILED if way == "compiled" else self.patience
        make = functools.partial(self._begin, structure, constants, way, patience)
        whole = self.repeats.find(key, patience, make)
        extra = None if whole is None else self.extra(whole.derived)
        return None if whole is None or extra is None else (whole, [extra, *arrays])

    def run(self, wide: bool = False) -> Any:
        """The program's results, or None. If `wide`, it runs with x64 on and gives NumPy's."""
        if (found := self.whole(_is_tracer)) is None:
            return None
        if not wide:
            results = found[0].jitted(*found[1])
            return self.accept(watched(results, self.unsolved))
        with jax.enable_x64(True):
            return self.accept(jax.tree.map(np.array, found[0].jitted(*found[1])))

    def _begin(
        self, structure: Any, constants: list[Any], way: Mode, calls: int
    ) -> WholeCall | None:
        # Without a call back, the solver would be compiled into the program once more.
        if not unstable.can_call_back():
            return None
        try:
            make_room()
        except NoRoom:
            return None
        message = "compiling the work around the solver in %s, because %d calls were alike"
        logger.info(message, self.name, calls)
        return WholeCall(self.function, structure, constants, way)
