"""The console script. It imports nothing slow until it can answer Ctrl-C."""

import os
import signal
from contextlib import suppress

_INTERRUPTED = 130


def main() -> int:
    """Load the command line, run it, and return its exit status."""
    is_ours = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    try:
        if is_ours:
            signal.signal(signal.SIGINT, _leave)
    except ValueError:  # this is not the main thread, so no Ctrl-C comes here
        is_ours = False
    try:
        from safedp_opt._cli.main import main as run
    finally:
        if is_ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)
    return run()


def _leave(*_: object) -> None:
    """There is nothing to tidy yet; and an import may swallow an exception, or turn it into another."""
    with suppress(OSError):
        os.write(2, b"Interrupted.\n")
    os._exit(_INTERRUPTED)
