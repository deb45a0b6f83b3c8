"""Ctrl-C while a solver's library runs: an exception cannot pass through its C code, so it is deferred."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


@contextlib.contextmanager
def deferred_interrupt() -> Iterator[Callable[[], bool]]:
    """Yield a function for callbacks to poll for Ctrl-C, and raise `KeyboardInterrupt` on exit if pressed."""
    presses: list[int] = []
    ours = _in_main_thread() and signal.getsignal(signal.SIGINT) is signal.default_int_handler

    def pressed() -> bool:
        if _in_main_thread() and (handler := signal.getsignal(signal.SIGINT)) is not None:
            signal.signal(signal.SIGINT, handler)  # Xpress removes the handler without Python noticing
        return bool(presses)

    if ours:
        signal.signal(signal.SIGINT, lambda number, _: presses.append(number))
    try:
        yield pressed
    finally:
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        if presses:
            raise KeyboardInterrupt from None
