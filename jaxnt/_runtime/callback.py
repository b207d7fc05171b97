"""A job inside a jitted program on one CPU device, as a call back to the host.

It then has all cores, and its programs serve every batch size and every jitted function.

XLA calls back on the thread that called the program, so that is where Python runs a signal's
handler. XLA turns whatever the handler raises into an error of its own, which `except
KeyboardInterrupt` would miss. Raising the first again later would hit the caller's `finally`. So
the one is exchanged for the other in the caller's frame, before any of that frame's code sees it.
"""

import dis
import functools
import inspect
import math
import sys
import weakref
from collections.abc import Callable, Sequence
from types import FrameType
from typing import Any, NoReturn

import jax
from jaxtyping import Array

from .._common import unstable
from .cpu_client import has_own_client
from .host import Pass
from .job import Job
from .modes import Mode

# Python runs pending handlers as a function starts, before its `try`, but not as it resumes from a
# `yield from`. That is this argument of the instruction RESUME,
_AFTER_YIELD_FROM = 2
# in the versions of CPython on which this has been tested.
_TESTED_PYTHONS = ((3, 11), (3, 12), (3, 13))


def can_call_back() -> bool:
    """Whether a jitted program on one CPU device can wait for the solver's own programs."""
    return unstable.can_call_host() and has_own_client()


def call_back(job: Job, mode: Mode, operands: Sequence[Array]) -> list[Array]:
    """The job's results, for a batch that is not empty."""
    batch = job.batch(operands)
    first = Pass(job, mode, operands, math.prod(batch), head_start=mode == "training")
    if mode == "compiled" or (mode == "auto" and not job.is_fallback):
        first.hold("it is called under jit")
    results = [jax.ShapeDtypeStruct(batch + x.shape, x.dtype) for x in job.results_for(operands)]
    return unstable.call_host(first.run, operands, results)


def _without_signals_on_entry(function: Callable[..., Any]) -> Callable[..., Any]:
    """A signal that came while XLA was computing is then handled inside the function's `try`.

    Python has no plain way to ask for that. Without it, such a signal still stops the program, but
    as XLA's error.
    """
    if sys.implementation.name != "cpython" or sys.version_info[:2] not in _TESTED_PYTHONS:
        return function
    code = function.__code__
    for instruction in dis.get_instructions(code):
        if instruction.opname == "RESUME":
            changed = bytearray(code.co_code)
            changed[instruction.offset + 1] = _AFTER_YIELD_FROM
            function.__code__ = code.replace(co_code=bytes(changed))
            break
    return function


def _raise(errors: list[BaseException], frame: FrameType, event: str, argument: Any) -> NoReturn:
    frame.f_trace_opcodes = False
    raise errors.pop()


def _restore(frame: FrameType, of_frame: Any, of_thread: Any) -> None:
    frame.f_trace = of_frame
    sys.settrace(of_thread)


def _raise_in(frame: FrameType, error: BaseException) -> None:
    """Have `frame` raise `error` as soon as it goes on, in place of any other exception.

    Only a trace function can do that. Python drops one that raises, and as it does, a debugger's
    own is put back.
    """
    if getattr(frame.f_trace, "func", None) is _raise:
        return
    trace = functools.partial(_raise, [error])
    weakref.finalize(trace, _restore, frame, frame.f_trace, sys.gettrace()).atexit = False
    frame.f_trace, frame.f_trace_opcodes = trace, True
    sys.settrace(lambda *_: None)


@_without_signals_on_entry
def _guarded(callback: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return callback(*arguments)
    except BaseException as error:
        # One of XLA's own threads has no caller, and handles no signal.
        if caller := getattr(inspect.currentframe(), "f_back", None):
            _raise_in(caller, error)
        raise


def keeping_exceptions(callback: Callable[..., Any]) -> Callable[..., Any]:
    """`callback`, for XLA to call with no other Python function in between."""
    return functools.partial(_guarded, callback)
