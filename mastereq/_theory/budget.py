"""A limit on the time that sympy may take. It has none of its own, and small inputs can keep it busy for days."""

import inspect
import sys
import time
from collections.abc import Callable
from types import FrameType
from typing import TypeVar

from mastereq._base.errors import LimitError

T = TypeVar("T")

_CALLS_A_LOOK = 200


class OutOfTime(LimitError):
    """Work in sympy that was given up."""


class _Stop(BaseException):
    """No `except Exception` in sympy can swallow this."""


def within(seconds: float, work: Callable[[], T], purpose: str) -> T:
    """The result of `work`, unless it takes more processor time than this, so a busy machine changes nothing.

    A trace function works in any thread and on any system, as neither an alarm signal nor a fork does.
    """
    deadline, calls = time.thread_time() + seconds, 0

    def watch(frame: FrameType, _event: str, _argument: object) -> None:
        nonlocal calls
        calls += 1
        if calls > _CALLS_A_LOOK:
            if time.thread_time() < deadline:
                calls = 0
            elif _may_stop(frame):
                raise _Stop

    earlier = sys.gettrace()
    sys.settrace(watch)
    try:
        return work()
    except _Stop:
        raise OutOfTime(f"{purpose} passed the limit of {seconds:g} s of work in sympy") from None
    except RecursionError:
        raise OutOfTime(f"{purpose} passed the limit on nesting in sympy") from None
    finally:
        sys.settrace(earlier)


def _may_stop(frame: FrameType) -> bool:
    """Python drops an exception in a generator that is being closed, and one in an import leaves it half done."""
    if frame.f_code.co_flags & inspect.CO_GENERATOR or not frame.f_globals.get("__name__", "").startswith("sympy"):
        return False
    caller: FrameType | None = frame
    while caller and caller.f_code is not within.__code__:
        if caller.f_code.co_name == "<module>":
            return False
        caller = caller.f_back
    return True
