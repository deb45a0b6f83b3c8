"""Progress on standard error. On a terminal it is one line, which is rewritten and then erased."""

import contextlib
import math
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import TextIO

from safedp_opt._cli.terminal import encodable, is_terminal
from safedp_opt._clock import WATCHER
from safedp_opt._reports.words import number, visible

_BAR = 20  # characters
DELAY = 1.0  # seconds
LOG_DELAY = 2.0  # seconds; lines in a log stay there, so a short run writes none


def describe(iteration: int, lower: float | None, upper: float | None) -> str:
    parts = [f"iteration {iteration:,}"]
    if lower is not None:
        parts.append(f"bound {number(lower, 7)}")
    if upper is not None:
        parts.append(f"cost {number(upper, 7)}")
    if lower is not None and upper is not None and (scale := abs(upper) or abs(lower)):
        parts.append(f"gap {number(max(0, upper - lower) / scale, 2)}")
    return ", ".join(parts)


def bar(share: float) -> str:
    return f"[{'#' * round(_BAR * share):-<{_BAR}}] {share:.0%}"


@contextlib.contextmanager
def progress(activity: str) -> Iterator[Callable[[int, float | None, float | None], None] | None]:
    """Yield a callback for a public function's `progress`; None unless standard error is a terminal."""
    if not is_terminal(sys.stderr):
        yield None
        return
    with _status_line(activity) as show:
        token = WATCHER.set(lambda stage, share: show(f"{stage} {bar(share)}"))
        try:
            yield lambda iteration, lower, upper: show(describe(iteration, lower, upper))
        finally:
            WATCHER.reset(token)


@contextlib.contextmanager
def row_progress(activity: str) -> Iterator[Callable[[int, int, str], None]]:
    """Yield a callback for `compare`'s `on_row`, which shows progress with or without a terminal."""
    with (_status_line if is_terminal(sys.stderr) else _log_lines)(activity) as show:
        yield lambda row, rows, name: show(f"row {row} of {rows}, {name}")


@contextlib.contextmanager
def _log_lines(activity: str) -> Iterator[Callable[[str], None]]:
    """Yield a function that writes each detail on a line. They are held back until `LOG_DELAY` has passed."""
    held: list[str] = []
    lock, due = threading.Lock(), math.inf

    def flush() -> None:
        with lock, contextlib.suppress(OSError):  # a broken log must not stop the work
            while held and stream is not None:
                print(encodable(held.pop(0), stream), file=stream, flush=True)

    def show(detail: str) -> None:
        nonlocal due
        held.append(f"{activity}: {visible(detail)}")
        if due == math.inf:
            due = time.monotonic() + LOG_DELAY
            timer.start()
        if time.monotonic() >= due:
            flush()

    timer = threading.Timer(LOG_DELAY, flush)
    with _own_stderr() as stream:
        try:
            yield show
        finally:
            timer.cancel()
            if timer.is_alive():
                timer.join()


@contextlib.contextmanager
def _status_line(activity: str) -> Iterator[Callable[[str], None]]:
    """Show the activity and its duration once `DELAY` has passed. Yields a function that sets the detail."""
    from rich.console import Console
    from rich.live import Live
    from rich.text import Text

    started, latest = time.monotonic(), ""

    def show(detail: str) -> None:
        nonlocal latest
        latest = f": {visible(detail)}"

    def line() -> Text:
        return Text(f"{activity}, {time.monotonic() - started:.0f} s{latest}", no_wrap=True, overflow="crop")

    with _own_stderr() as stream:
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
            yield show
        finally:
            timer.cancel()
            timer.join()
            live.stop()


@contextlib.contextmanager
def _own_stderr() -> Iterator[TextIO | None]:
    """Pyomo redirects standard error while a solver runs, so write to a duplicate of it."""
    try:
        duplicate = os.fdopen(os.dup(sys.stderr.fileno()), "w")
    except (OSError, AttributeError):  # it is no file, or it is closed
        yield sys.stderr
        return
    try:
        yield duplicate
    finally:
        with contextlib.suppress(OSError):
            duplicate.close()
