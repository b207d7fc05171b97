"""Running the same source on NumPy or under JAX's tracing: array functions, loops and branches.

Numerical code takes its array functions from `xp` and its loops from this module. It never writes
`x += y`, which on NumPy would change an array that others hold.

A job is all `on_numpy` or all `on_jax`. Code outside a job is `on_either`, since it mixes known and
traced arrays. There a function of `xp` is NumPy's unless it is given one of JAX's arrays, which
needs no compilation and keeps constants constant in `jit`. Loops there are JAX's, unless the code
is `computing_on` NumPy's arrays.

On a GPU each test of a loop or a branch copies a flag to the host and waits for it. A loop of
known length does not. So where a test only saves work, it can be cheaper to do the work. `Forms`
holds that choice for the platform that a program is traced for.
"""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._common import AnyArray, unstable

_NUMPY_TYPES = np.ndarray, np.generic, float, int, complex, str, np.dtype, type


def all_numpy(*trees: Any) -> bool:
    """Whether NumPy will do for these arrays, and the plain values among them."""
    return all(isinstance(x, _NUMPY_TYPES) for x in jax.tree_util.tree_leaves(trees))


class _Either:
    """NumPy or JAX, as the arguments of each call need."""

    asarray = staticmethod(jnp.asarray)  # for a constant that a traced index is to read

    def __getattr__(self, name: str) -> Any:
        of_numpy, of_jax = getattr(np, name), getattr(jnp, name)
        if not callable(of_numpy) or isinstance(of_numpy, type):
            return of_jax
        return lambda *x, **options: (of_numpy if all_numpy(x, options) else of_jax)(*x, **options)


class _Namespace(threading.local):
    """A name is looked up once for each thread and library, and is then a plain attribute."""

    library: Any = _Either()

    def __getattr__(self, name: str) -> Any:
        value = vars(self)[name] = getattr(self.library, name)
        return value


_namespace = _Namespace()
if TYPE_CHECKING:
    xp = jnp
else:
    xp = _namespace


def is_numpy() -> bool:
    return _namespace.library is np


@contextlib.contextmanager
def _computing_with(library: Any) -> Iterator[None]:
    names = vars(_namespace)
    earlier = dict(names)
    try:
        names.clear()
        _namespace.library = library
        yield
    finally:
        names.clear()
        names.update(earlier)


@contextlib.contextmanager
def on_numpy() -> Iterator[None]:
    """Compute with NumPy in this thread. As in XLA, a NaN or an overflow passes in silence."""
    with _computing_with(np), np.errstate(all="ignore"):
        yield


def on_jax() -> contextlib.AbstractContextManager[None]:
    """For code that traces. A signal's handler may call it in the middle of a solve on NumPy."""
    return _computing_with(jnp)


@contextlib.contextmanager
def on_either() -> Iterator[None]:
    """How a thread starts. An entry point asks for it, in case a signal has interrupted a job."""
    with _computing_with(_Namespace.library):
        yield


def computing_on(*arrays: AnyArray) -> contextlib.AbstractContextManager[None]:
    """Have the loops run on NumPy if it will do for these arrays."""
    return on_numpy() if all_numpy(*arrays) else on_either()


State = TypeVar("State")


class Forms(NamedTuple):
    """The forms of code that suit a platform."""

    guided: bool = True  # whether the compiler needs barriers and written-out sums to fuse well
    lockstep: bool = False  # whether tests are dear, and the whole batch keeps one pace


# Unlike a plain variable, this is part of the key of every cached trace.
_forms = jax.make_user_context(Forms())


class _Steps(threading.local):
    count = 0


_steps = _Steps()


@contextlib.contextmanager
def using(forms: Forms) -> Iterator[None]:
    with _forms(forms):
        yield


def guided() -> bool:
    return not is_numpy() and _forms.value.guided


def in_lockstep() -> bool:
    return not is_numpy() and _forms.value.lockstep


def loop_steps() -> int:
    """How many steps this thread's `while_loop`s have taken on NumPy: a measure of its work."""
    return _steps.count


def materialise(value: State) -> State:
    """An optimisation barrier. Without it, XLA would compute `value` again in each reader."""
    if not guided():
        return value
    if jax.__version_info__ < (0, 12):
        # Its CPU backend drops barriers before it fuses, but it cannot fuse through a call.
        value = unstable.through_call(value)
    return lax.optimization_barrier(value)


def while_loop(
    going: Callable[[State], Any], step: Callable[[State], State], state: State
) -> State:
    if not is_numpy():
        return lax.while_loop(going, step, state)
    while going(state):
        state, _steps.count = step(state), _steps.count + 1
    return state


def fori_loop(
    low: Array | int,
    high: Array | int,
    step: Callable[[Any, State], State],
    state: State,
    unroll: bool | None = None,
) -> State:
    if not is_numpy():
        return lax.fori_loop(low, high, step, state, unroll=unroll)
    for index in np.arange(int(low), int(high)):
        state = step(index, state)
    return state


def bounded_loop(
    going: Callable[[State], Any], step: Callable[[State], State], state: State, length: int
) -> State:
    """A `while_loop` that ends within `length` steps, as a `lax.scan` of that length."""
    if is_numpy():
        return while_loop(going, step, state)

    def round_(state: State, _: None) -> tuple[State, None]:
        # The predicate is one for the whole tile, so the rounds left over cost nothing.
        return lax.cond(going(state), step, lambda state: state, state), None

    return lax.scan(round_, state, length=length)[0]


def cond(test: Array, if_true: Callable[[], State], if_false: Callable[[], State]) -> State:
    if is_numpy():
        return if_true() if test else if_false()
    return lax.cond(test, if_true, if_false)


def for_each(function: Callable[[Any], State], stacks: Any) -> list[State]:
    """The function's result for each entry of a tree's leading axis. It is traced only once."""

    def entries(tree: Any) -> list[Any]:
        count = len(jax.tree.leaves(stacks)[0])
        return [jax.tree.map(lambda x, i=i: x[i], tree) for i in range(count)]

    return [*map(function, entries(stacks))] if is_numpy() else entries(lax.map(function, stacks))


def scan(
    step: Callable[[State, Any], tuple[State, Any]],
    state: State,
    stacks: Any,
    reverse: bool = False,
) -> Any:
    """The outputs of `lax.scan`. The stacks and each step's output are tuples of arrays."""
    if not is_numpy():
        return lax.scan(step, state, stacks, reverse=reverse)[1]
    direction, outputs = -1 if reverse else 1, []
    for entries in list(zip(*stacks, strict=True))[::direction]:
        state, output = step(state, entries)
        outputs.append(output)
    return tuple(np.stack(parts[::direction]) for parts in zip(*outputs, strict=True))


def zeros_for(function: Callable[..., State], *arguments: Any) -> State:
    """Zeros that are shaped as the function's results."""
    if is_numpy():
        return jax.tree.map(np.zeros_like, function(*arguments))
    return jax.tree.map(jax.numpy.zeros_like, jax.eval_shape(function, *arguments))


def constant(x: Array) -> Array:
    """`x`, with no derivative."""
    return x if is_numpy() else lax.stop_gradient(x)


def root(function: Callable[[Array], Array], start: Array, solve: Callable[..., Array]) -> Array:
    """`solve(function, start)`, differentiated as the root of a function that acts entrywise."""
    if is_numpy():
        return solve(function, start)
    return lax.custom_root(
        function, start, solve, lambda linear, value: value / linear(jax.numpy.ones_like(value))
    )


def repeat(count: int, step: Callable[[State], State], start: State) -> State:
    """A few steps. In lockstep they are written out, since a loop's counter is a launch too."""
    return fori_loop(0, count, lambda _, state: step(state), start, unroll=in_lockstep())


def loop(
    going: Callable[[State], Array],
    step: Callable[[State], State],
    start: State,
    usual: int,
    enough: bool = False,
) -> State:
    """`while_loop`, for a step that leaves alone the problems that have finished.

    In lockstep the test is made once in every `usual` steps. If that many are `enough`, because
    the caller notices what is left undone, it is never made.
    """
    if not in_lockstep():
        return while_loop(going, step, start)
    several = functools.partial(repeat, usual, step)
    return several(start) if enough else while_loop(going, several, start)
