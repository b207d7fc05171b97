"""Carrying an exception out of a call back with its own type.

XLA calls back on the thread that called the program, so that is where Python runs a signal's
handler. XLA turns whatever the handler raises into an error of its own, which `except
KeyboardInterrupt` would miss. Raising the first again later would hit the caller's `finally`. So
the one is exchanged for the other in the caller's frame, before any of that frame's code sees it.
"""

import dis
import functools
import inspect
import sys
import weakref
from collections.abc import Callable
from types import FrameType
from typing import Any, NoReturn

# Python runs pending handlers as a function starts, before its `try`, but not as it resumes from a
# `yield from`. That is this argument of the instruction RESUME.
_AFTER_YIELD_FROM = 2


def _deaf_at_its_start(function: Callable[..., Any]) -> Callable[..., Any]:
    """A signal that came while XLA was computing is then handled inside the function's `try`."""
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


@_deaf_at_its_start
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
