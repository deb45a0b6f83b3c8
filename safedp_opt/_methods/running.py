"""The context of every public call: one BLAS thread, and a deadline that also applies to linear solves."""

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
"""One thread limit for each call in progress. The first remembers the user's own setting."""


@cache
def _libraries() -> Any:
    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def running(clock: Clock) -> Iterator[None]:
    """Apply the clock's deadline, and limit BLAS to one thread.

    Our matrix products are too short to gain from threads, which would busy-wait and double the CPU time.
    """
    with _LOCK:
        _LIMITS.append(_libraries().limit(limits=1))
    try:
        with ending_in(clock.remaining + clock.grace):
            yield
    finally:
        with _LOCK:
            _LIMITS.pop().restore_original_limits()
