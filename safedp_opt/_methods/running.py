"""What holds while a verb runs: one thread for BLAS, and a deadline that even a linear solve keeps."""

import contextlib
import threading
from collections.abc import Iterator
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

from safedp_opt._clock import Clock
from safedp_opt._markov.deadline import ending_in

_LOCK = threading.Lock()
_LIMITS: list[Any] = []
"""One for each verb that is running. The first holds the user's own setting."""


@cache
def _libraries() -> Any:
    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def running(clock: Clock) -> Iterator[None]:
    """Our products are too short for threads, which would spin between them and double the CPU time."""
    with _LOCK:
        _LIMITS.append(_libraries().limit(limits=1))
    try:
        with ending_in(clock.remaining + clock.grace):
            yield
    finally:
        with _LOCK:
            _LIMITS.pop().restore_original_limits()
