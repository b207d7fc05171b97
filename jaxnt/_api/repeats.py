"""A call that is made again and again outside `jit`, as one jitted program.

Checking and arranging the data takes several times as long as a small solve, and under a plain
`jax.grad` or in PyTorch each piece of that is traced anew at every call. One program for the whole
has to be compiled, so it is made once the calls so far have cost about as much. Inside it the
solver still runs as it would outside `jit`.

`solve`, `solve_lmi` and a layer each describe a call by `Call.of`. PyTorch takes the same `Call`,
and makes a forward and a backward program of it.
"""

import functools
import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .._common import forked, is_traced, logger, unstable
from .._derivative import readable_value, watched
from .._runtime import (
    Key,
    Mode,
    NoRoom,
    Recent,
    can_call_back,
    execution_mode,
    in_mode,
    make_room,
    on_one_cpu,
)
from .precision import stays_wide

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


def _moves(x: Any) -> bool:
    return is_traced(x) and x.dtype.kind in "fc"


def _moving(tree: Any) -> list[Any]:
    return list(filter(_moves, jax.tree.leaves(tree)))


def _with_moving(tree: Any, moved: Sequence[Any]) -> Any:
    rest = iter(moved)
    return jax.tree.map(lambda x: next(rest) if _moves(x) else x, tree)


def has_nan(gradients: Sequence[Any]) -> bool:
    """Of those that are there, and whose values are known."""
    return any(x is not None and np.isnan(x).any() for x in map(readable_value, gradients))


class WholeCall:
    """`function` for one structure of arguments, taking what was examined and their arrays."""

    def __init__(
        self, function: Callable[..., Any], structure: Any, constants: Sequence[Any], mode: Mode
    ) -> None:
        def whole(examined: Any, *arrays: Any) -> Any:
            rest = iter(arrays)
            arguments = structure.unflatten(next(rest) if x is None else x for x in constants)
            with in_mode("counted" if mode == "auto" else mode):
                return function(examined, *arguments)

        self.plain, self.jitted = whole, jax.jit(whole)
        # What callers make of it, such as its forward and backward pass, ends when it does.
        self.derived: dict[Hashable, Any] = {}

    def call(self, *arguments: Any) -> Any:
        """The program's results.

        Its backward pass gives a NaN where the plain function's raises an error. So if there is a
        NaN, that pass is run too.
        """
        if not is_traced(arguments):
            return self.jitted(*arguments)
        cotangents: list[Any] = []

        def keep(found: list[Any]) -> None:
            cotangents[:] = found

        def explain(gradients: list[Any]) -> None:
            if has_nan(gradients):
                values = map(unstable.known_value, _moving(arguments))
                results, pullback = jax.vjp(plain, *values)
                pairs = zip(cotangents, results, strict=True)
                pullback([np.zeros_like(x) if own is None else own for own, x in pairs])

        def plain(*moved: Any) -> list[Any]:
            found = self.plain(*_with_moving(arguments, moved))
            return list(itertools.compress(jax.tree.leaves(found), moves))

        results = self.jitted(*_with_moving(arguments, watched(_moving(arguments), explain)))
        moves = list(map(_moves, jax.tree.leaves(results)))
        return _with_moving(results, watched(_moving(results), keep))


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


def _may_repeat() -> bool:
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


def _typed(value: Any) -> Hashable:
    """An option as part of a key, in which 1 is not True."""
    if isinstance(value, list | tuple):
        return tuple(map(_typed, value))
    return type(value), value


def _smoothing_argument(smoothing: Any, moves: Moves) -> Any:
    """`smoothing` as a program can take it, or False if its value must be seen.

    A scalar that is known chooses the job, but each positive one chooses the same.
    """
    if smoothing is None or moves(smoothing) or getattr(smoothing, "ndim", 0):
        return smoothing
    if not isinstance(smoothing, float | np.floating | np.ndarray | jax.Array):
        return False
    mu, single = np.asarray(smoothing), np.finfo(np.float32)
    return mu if mu.dtype.kind == "f" and single.tiny < mu < single.max else False


class Repeatable(NamedTuple):
    """What stays the same from one call of an entry point to the next."""

    repeats: Repeats
    name: str  # for the log
    function: Callable[..., Any]  # of what `examine` found, the data, smoothing and a warm start
    options: Any  # all that tells `function` from the others of `repeats`
    patience: int  # the calls that cost as much as compiling the whole
    # Sees the program's results once they are known. It may raise, or give None to refuse them.
    accept: Callable[[Any], Any] = lambda results: results
    # Looks at the values before they are traced, with a table in which to keep what it finds. It
    # gives a pytree, or None to refuse the program.
    examine: Callable[[dict[Hashable, Any]], Any] = lambda table: ()


class Call(NamedTuple):
    """A call that can run with all its arrays traced."""

    entry: Repeatable
    arguments: tuple[Any, Any, Any]
    moves: Moves
    wide: bool  # whether its data is float64 although x64 is off

    @classmethod
    def of(
        cls, entry: Repeatable, moves: Moves, data: Any, smoothing: Any, warm_start: Any
    ) -> "Call | None":
        """None if `jit` would treat these arguments otherwise than the entry point does."""
        if not _may_repeat() or (smoothing := _smoothing_argument(smoothing, moves)) is False:
            return None
        wide = stays_wide(data, (smoothing, warm_start))
        return None if wide is None else cls(entry, (data, smoothing, warm_start), moves, wide)

    def whole(self) -> tuple[WholeCall, list[Any]] | None:
        """Count this call, and give its program and its arguments if that pays by now."""
        leaves, structure = jax.tree.flatten(self.arguments)
        if not all(isinstance(x, _ARRAYS) or type(x) in _NUMBERS for x in leaves):
            return None
        arrays = [x for x in leaves if isinstance(x, _ARRAYS)]
        if sum(x.size for x in arrays) > _MOST_NUMBERS or not all(map(_in_host_memory, arrays)):
            return None
        constants = [None if isinstance(x, _ARRAYS) else x for x in leaves]
        types = [(x.shape, x.dtype, getattr(x, "weak_type", False), self.moves(x)) for x in arrays]
        entry = self.entry
        mode = execution_mode()
        precision = jax.dtypes.canonicalize_dtype(float)
        try:
            key = Key((_typed((entry.options, constants)), mode, precision, structure, *types))
        except TypeError:
            return None
        patience = _PATIENCE_IF_COMPILED if mode == "compiled" else entry.patience
        make = functools.partial(self._begin, structure, constants, mode, patience)
        whole = entry.repeats.find(key, patience, make)
        examined = None if whole is None else entry.examine(whole.derived)
        return None if whole is None or examined is None else (whole, [examined, *arrays])

    def run(self) -> Any:
        """The program's results, or None if the call is to go the ordinary way."""
        if (found := self.whole()) is None:
            return None
        whole, arguments = found
        if not self.wide:
            return self.entry.accept(whole.call(*arguments))
        with jax.enable_x64(True):
            return self.entry.accept(jax.tree.map(np.array, whole.jitted(*arguments)))

    def _begin(
        self, structure: Any, constants: list[Any], mode: Mode, calls: int
    ) -> WholeCall | None:
        # Without a call back, the solver would be compiled into the program once more.
        if not can_call_back():
            return None
        try:
            make_room()
        except NoRoom:
            return None
        message = "compiling the work around the solver in %s, because %d calls were alike"
        logger.info(message, self.entry.name, calls)
        return WholeCall(self.entry.function, structure, constants, mode)
