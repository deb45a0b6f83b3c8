"""A line on the terminal that shows how a long run is getting on, and leaves no trace."""

import contextlib
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import TextIO

from safedp_opt._cli.terminal import is_terminal
from safedp_opt._reports.words import number

DELAY = 1.0  # seconds


def describe(iteration: int, lower: float | None, upper: float | None) -> str:
    parts = [f"iteration {iteration:,}"]
    if lower is not None:
        parts.append(f"bound {number(lower, 7)}")
    if upper is not None:
        parts.append(f"cost {number(upper, 7)}")
    if lower is not None and upper is not None and (scale := abs(upper) or abs(lower)):
        parts.append(f"gap {number(max(0, upper - lower) / scale, 2)}")
    return ", ".join(parts)


@contextlib.contextmanager
def progress(activity: str) -> Iterator[Callable[[int, float | None, float | None], None] | None]:
    """Yield a callback for a verb's `progress`; None unless standard error is a terminal."""
    if not is_terminal(sys.stderr):
        yield None
        return
    from rich.console import Console
    from rich.live import Live
    from rich.text import Text

    started, latest = time.monotonic(), ""

    def report(iteration: int, lower: float | None, upper: float | None) -> None:
        nonlocal latest
        latest = ": " + describe(iteration, lower, upper)

    def line() -> Text:
        return Text(f"{activity}, {time.monotonic() - started:.0f} s{latest}", no_wrap=True, overflow="crop")

    with _own_terminal() as stream:
        live = Live(
            console=Console(file=stream),
            get_renderable=line,
            transient=True,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        timer = threading.Timer(DELAY, live.start, [True])
        timer.start()
        try:
            yield report
        finally:
            timer.cancel()
            timer.join()
            live.stop()


def _own_terminal() -> contextlib.AbstractContextManager[TextIO]:
    """Pyomo redirects standard error while a solver runs, so write to a duplicate of it."""
    try:
        return os.fdopen(os.dup(sys.stderr.fileno()), "w")
    except OSError:
        return contextlib.nullcontext(sys.stderr)
