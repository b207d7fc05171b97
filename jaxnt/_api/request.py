"""How `solve` and `solve_lmi` are run: piece by piece, or as one program once that pays."""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from .._common import AnyArray, flag, is_traced
from .._cones import Group
from .._kkt import Storage
from .._runtime import (
    Call,
    Moves,
    Repeats,
    from_words,
    handed_back,
    may_repeat,
    numpy_results,
    to_words,
    typed,
    watched,
)
from .._status import is_solved
from .precision import in_float64, stays_wide
from .problem import Arguments, FlatProblem
from .tiny_rows import warn_of_noise

# The work around the solver costs a call about a fiftieth of what compiling it does.
_PATIENCE = 50
# A shared A whose zeros keep changing gets a program for only this many kinds of sparsity.
_MOST_SPARSITIES = 4

_repeats = Repeats()


@dataclasses.dataclass(frozen=True)
class _Examined(FlatProblem):
    """A problem whose A is traced, but whose zeros were seen before it was."""

    seen: tuple[Group, ...] = ()

    @classmethod
    def of(cls, problem: FlatProblem, sparsity: "_Sparsity", words: AnyArray) -> "_Examined":
        fields = {x.name: getattr(problem, x.name) for x in dataclasses.fields(problem)}
        fields |= {"A": from_words(words), "storage": sparsity.storage}
        return cls(**fields, seen=sparsity.groups)

    @property
    def groups(self) -> tuple[Group, ...]:
        return self.seen


@jax.tree_util.register_static
class _Sparsity:
    """What A's zeros allow, as an argument of a jitted function, which compares only identity."""

    def __init__(self, groups: tuple[Group, ...], storage: Storage) -> None:
        self.groups, self.storage = groups, storage


# A shared A that was seen before tracing: its sparsity, and the words of its flat form.
_Seen = tuple[()] | tuple[_Sparsity, AnyArray]


class Request(NamedTuple):
    """The arguments of a call."""

    check: Callable[..., Arguments]  # takes `data`, `form` and the other arrays
    finish: Callable[..., Any]  # takes the input, `smoothing`, `warm_start` and `options`
    data: tuple[Any, ...]  # the costs, A, the right sides and P
    form: tuple[Any, ...]  # the cones, and what else describes the problem
    smoothing: Any
    warm_start: Any
    options: Mapping[str, Any]
    is_lmi: bool = False

    def arguments(self, *traced: Any) -> Arguments:
        others = self.smoothing, self.warm_start, traced
        return self.check(*self.data, *self.form, others).within_limit()

    def results(self, arguments: Arguments, examined: _Seen = ()) -> Any:
        finish, options, is_lmi = self.finish, self.options, self.is_lmi

        def solved(arguments: Arguments, examined: _Seen, smoothing: Any, start: Any) -> Any:
            problem = FlatProblem.build(arguments)
            if examined:
                problem = _Examined.of(problem, *examined)
            else:
                warn_of_noise(problem, is_lmi)
            return finish(problem, smoothing=smoothing, warm_start=start, **options)

        others = examined, self.smoothing, self.warm_start
        return in_float64(arguments.dtype, solved, arguments, *others)

    def unsolved(self, results: Any) -> AnyArray:
        accepted = flag("accept_inaccurate", self.options.get("accept_inaccurate", False))
        return ~is_solved(results.status, accepted)

    def run(self) -> Any:
        with numpy_results():
            others = self.smoothing, self.warm_start
            wide = stays_wide(self.data, others) if may_repeat() else None
            call = None if wide is None else self.as_call(is_traced)
            if call and (results := call.run(bool(wide))) is not None:
                return results
            arguments = self.arguments()
            results = watched(self.results(arguments), self.unsolved)
        return handed_back(results, arguments.dtype)

    def as_call(self, moves: Moves) -> Call | None:
        if (smoothing := smoothing_argument(self.smoothing, moves)) is False:
            return None
        key = self.finish, typed(self.form), typed(list(self.options.items()))
        # The program must not keep this call's arrays, nor see a later change to a list.
        form = tuple(tuple(x) if isinstance(x, list) else x for x in self.form)
        function = functools.partial(_whole, self.check, self.finish, form, self.options)
        arguments = self.data, smoothing, self.warm_start
        examine = functools.partial(self._examine, moves)
        return Call(
            _repeats, "a solve", key, function, arguments, _PATIENCE, self.unsolved, extra=examine
        )

    def _examine(self, moves: Moves, table: dict[Hashable, Any]) -> Any:
        """The flat A and its sparsity, if it is a shared constant, so that the job stays the same.

        This refuses a constant P that is not positive semidefinite, and leaves an A that may
        deserve a warning to the way that gives it.
        """
        first, A, last, P = self.data
        fixed_A, fixed_P = (not any(map(moves, jax.tree.leaves(x))) for x in (A, P))
        if not fixed_P or (P is None and not fixed_A):
            return ()
        values = [np.asarray(x).tobytes() for x in jax.tree.leaves((A if fixed_A else None, P))]
        seen, found = table.get("last", (None, None))
        if values == seen:
            return found
        data = _zeros(first), A if fixed_A else _zeros(A), _zeros(last), P
        arguments = self._replace(data=data).arguments(self.data)
        with jax.enable_x64(True):
            problem, found, doubts = FlatProblem.build(arguments), (), []
        warn_of_noise(problem, self.is_lmi, lambda *doubt: doubts.append(doubt))
        if doubts:
            found = None
        elif fixed_A and math.prod(problem.A.shape[:-2]) == 1:
            known, kind = table.setdefault("sparsities", {}), (problem.groups, problem.storage)
            if kind not in known and len(known) == _MOST_SPARSITIES:
                return None
            found = known.setdefault(kind, _Sparsity(*kind)), to_words(np.asarray(problem.A))
        table["last"] = values, found
        return found


def _zeros(tree: Any) -> Any:
    def zero(x: Any) -> Any:
        return np.zeros(x.shape, x.dtype) if hasattr(x, "dtype") else type(x)()

    return jax.tree.map(zero, tree)


def smoothing_argument(smoothing: Any, moves: Moves) -> Any:
    """`smoothing` as a program can take it, or False if its value must be seen.

    A scalar that is known chooses the job, but each positive one chooses the same.
    """
    if smoothing is None or moves(smoothing) or getattr(smoothing, "ndim", 0):
        return smoothing
    if not isinstance(smoothing, float | np.floating | np.ndarray | jax.Array):
        return False
    mu, single = np.asarray(smoothing), np.finfo(np.float32)
    return mu if mu.dtype.kind == "f" and single.tiny < mu < single.max else False


def _whole(
    check: Callable[..., Arguments],
    finish: Callable[..., Any],
    form: tuple[Any, ...],
    options: Mapping[str, Any],
    examined: _Seen,
    data: tuple[Any, ...],
    smoothing: Any,
    warm_start: Any,
) -> Any:
    request = Request(check, finish, data, form, smoothing, warm_start, options)
    return request.results(request.arguments(), examined)
