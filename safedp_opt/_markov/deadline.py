"""The moment at which even a linear solve must end. Searches stop sooner, by their own clock."""

import contextlib
import math
import time
from collections.abc import Iterator
from contextvars import ContextVar

_DEADLINE: ContextVar[float] = ContextVar("deadline", default=math.inf)


class Inaccurate(ArithmeticError):
    """This policy cannot be evaluated to the accuracy that an answer needs: not in floats, or not in time."""


@contextlib.contextmanager
def ending_in(seconds: float) -> Iterator[None]:
    token = _DEADLINE.set(min(_DEADLINE.get(), time.perf_counter() + seconds))
    try:
        yield
    finally:
        _DEADLINE.reset(token)


def postpone(seconds: float) -> None:
    _DEADLINE.set(_DEADLINE.get() + seconds)


def time_left() -> float:
    return _DEADLINE.get() - time.perf_counter()


def require_time(seconds: float = 0.0) -> None:
    """Start no step that cannot finish."""
    if seconds >= time_left():
        raise Inaccurate("the time limit was reached")
