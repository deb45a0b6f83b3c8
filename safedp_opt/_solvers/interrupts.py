"""Ctrl-C while a solver's library runs: an exception cannot cross its frames, so the press must wait."""

import contextlib
import signal
import subprocess
import threading
import traceback
from collections.abc import Callable, Iterator


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def end_programs(press: KeyboardInterrupt) -> None:
    """On Ctrl-C, `subprocess.run` kills its program but does not wait for it, which leaves a zombie.

    Pyomo keeps no handle on the program, so it is taken from the interrupted call.
    """
    for frame, _ in traceback.walk_tb(press.__traceback__):
        if frame.f_globals is vars(subprocess):
            for program in list(frame.f_locals.values()):
                if isinstance(program, subprocess.Popen) and getattr(program, "pid", None):
                    program.kill()
                    program.wait()


@contextlib.contextmanager
def deferred_interrupt() -> Iterator[Callable[[], bool]]:
    """Yield a test for Ctrl-C, for the solver's callbacks to poll, and raise it on the way out."""
    presses: list[int] = []
    ours = _in_main_thread() and signal.getsignal(signal.SIGINT) is signal.default_int_handler

    def pressed() -> bool:
        if _in_main_thread() and (handler := signal.getsignal(signal.SIGINT)) is not None:
            signal.signal(signal.SIGINT, handler)  # Xpress removes it behind Python's back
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
