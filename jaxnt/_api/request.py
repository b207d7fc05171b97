"""A call of `solve` or `solve_lmi`: check the arguments, flatten them, and run the job.

A call that is repeated outside `jit` goes as one program (repeats.py). Its A is then traced, so
the zeros of a shared A are looked at beforehand.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from .._common import AnyArray, is_traced
from .._cones import Group
from .._derivative import require_solved
from .._kkt import Storage
from .._runtime import from_words, handed_back, numpy_results, to_words
from .arguments import Arguments
from .precision import in_float64
from .problem import FlatProblem
from .repeats import Call, Moves, Repeatable, Repeats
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
    def of(cls, problem: FlatProblem, sparsity: "_KnownZeros", words: AnyArray) -> "_Examined":
        fields = {x.name: getattr(problem, x.name) for x in dataclasses.fields(problem)}
        fields |= {"A": from_words(words), "storage": sparsity.storage}
        return cls(**fields, seen=sparsity.groups)

    @property
    def groups(self) -> tuple[Group, ...]:
        return self.seen


@jax.tree_util.register_static
class _KnownZeros:
    """What A's zeros allow, as an argument of a jitted function, which compares only identity."""

    def __init__(self, groups: tuple[Group, ...], storage: Storage) -> None:
        self.groups, self.storage = groups, storage


# A shared A that was seen before tracing: its sparsity, and the words of its flat form.
_Seen = tuple[()] | tuple[_KnownZeros, AnyArray]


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
        """The checked arguments. `traced` are other values that count for the precision."""
        others = self.smoothing, self.warm_start, traced
        return self.check(*self.data, *self.form, others).within_limit()

    def results(self, arguments: Arguments, examined: _Seen = ()) -> Any:
        """The solution. `examined` is what `_examine` found, if this is part of a program."""
        finish, options, is_lmi = self.finish, self.options, self.is_lmi

        def solved(arguments: Arguments, examined: _Seen, smoothing: Any, start: Any) -> Any:
            problem = FlatProblem.build(arguments)
            if examined:
                problem = _Examined.of(problem, *examined)
            else:
                warn_of_noise(problem, is_lmi)
            found = finish(problem, smoothing=smoothing, warm_start=start, **options)
            data = (problem.A, 2), (problem.C, 1), (problem.b, 1), (problem.P, 2), (smoothing, 0)
            accepted = options.get("accept_inaccurate", False)
            return require_solved(found, found.status, data, accepted)

        others = examined, self.smoothing, self.warm_start
        return in_float64(arguments.dtype, solved, arguments, *others)

    def run(self) -> Any:
        with numpy_results():
            call = self.as_call(is_traced)
            if call and (results := call.run()) is not None:
                return results
            arguments = self.arguments()
            results = self.results(arguments)
        return handed_back(results, arguments.dtype)

    def as_call(self, moves: Moves) -> Call | None:
        """This call, in the form that can go as one program."""
        # The program must not keep this call's arrays, nor see a later change to a list.
        form = tuple(tuple(x) if isinstance(x, list) else x for x in self.form)
        blank = self._replace(data=(), form=form, smoothing=None, warm_start=None)
        options = self.finish, form, list(self.options.items())
        examine = functools.partial(self._examine, moves)
        entry = Repeatable(_repeats, "a solve", blank._whole, options, _PATIENCE, examine=examine)
        return Call.of(entry, moves, self.data, self.smoothing, self.warm_start)

    def _whole(self, examined: _Seen, data: tuple[Any, ...], smoothing: Any, start: Any) -> Any:
        request = self._replace(data=data, smoothing=smoothing, warm_start=start)
        return request.results(request.arguments(), examined)

    def _examine(self, moves: Moves, table: dict[Hashable, Any]) -> Any:
        """The flat A and its sparsity, if it is a shared constant, so that the job stays the same.

        This refuses a constant P that is not positive semidefinite, and leaves an A that may
        deserve a warning to the ordinary call, which gives it.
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
            problem, found, warned = FlatProblem.build(arguments), (), []
        warn_of_noise(problem, self.is_lmi, lambda *warning: warned.append(warning))
        if warned:
            found = None
        elif fixed_A and math.prod(problem.A.shape[:-2]) == 1:
            known = table.setdefault("sparsities", {})
            kind = (problem.groups, problem.storage)
            if kind not in known and len(known) == _MOST_SPARSITIES:
                return None
            found = known.setdefault(kind, _KnownZeros(*kind)), to_words(np.asarray(problem.A))
        table["last"] = values, found
        return found


def _zeros(tree: Any) -> Any:
    def zero(x: Any) -> Any:
        return np.zeros(x.shape, x.dtype) if hasattr(x, "dtype") else type(x)()

    return jax.tree.map(zero, tree)
