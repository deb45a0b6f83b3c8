"""The time limit of a run, the work that a step is allowed, and its progress reports."""

import math
import time
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, field, replace

Progress = Callable[[int, float | None, float | None], None]
"""Called with the iteration, the lower bound and the cost of the best policy so far."""


WATCHER: ContextVar[Callable[[str, float], None] | None] = ContextVar("watcher", default=None)
"""Told the stage of a long job whose size is known, and the share of it that is done."""


def report_stage(stage: str, done: float, whole: float) -> None:
    if (watcher := WATCHER.get()) is not None:
        watcher(stage, done / whole)


def counting_on(progress: Progress) -> Progress:
    """Each method counts its own iterations. Where one takes over, the reported count goes on."""
    earlier = latest = 0

    def report(iteration: int, lower: float | None, upper: float | None) -> None:
        nonlocal earlier, latest
        earlier, latest = earlier + latest * (iteration < latest), iteration
        progress(earlier + iteration, lower, upper)

    return report


class OutOfTime(Exception):
    """The time limit has passed."""


class OutOfWork(OutOfTime):
    """A step has used up its allowance. Work is counted, so this happens alike on every machine."""


@dataclass
class _Allowance:
    left: float


@dataclass(frozen=True)
class Clock:
    limit: float = math.inf
    progress: Progress | None = None
    started: float = field(default_factory=time.perf_counter)
    allowance: _Allowance | None = None

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self.started

    @property
    def remaining(self) -> float:
        return max(0.0, self.limit - self.elapsed)

    @property
    def seconds_left(self) -> float | None:
        """As a time limit for a further call."""
        return max(self.remaining, 0.01) if math.isfinite(self.limit) else None

    @property
    def grace(self) -> float:
        """How long the checks may go on past the limit. A run is to end within 1.25 times it, plus 1 s."""
        return 0.15 * self.limit + 0.5

    @property
    def counts_work(self) -> bool:
        """If so, no solver's branch and bound may run, since its work cannot be counted."""
        return self.allowance is not None

    def check(self, needed: float = 0.0, work: float = 1.0) -> None:
        """Raises unless more seconds are left than the next step has `needed`. Counts its `work` as done."""
        if self.remaining <= needed:
            raise OutOfTime
        if self.allowance is not None:
            self.allowance.left -= work
            if self.allowance.left < 0:
                raise OutOfWork

    def allowing(self, work: float) -> "Clock":
        """A clock for one stage, which ends with this one or after so much work."""
        return replace(self, allowance=_Allowance(work))

    def within(self, seconds: float) -> "Clock":
        """A clock for one stage, which ends after `seconds` or with this one."""
        return replace(self, limit=min(self.limit, self.elapsed + seconds))

    def extended(self) -> "Clock":
        """With a tenth more time, to make an answer of what was found."""
        return replace(self, limit=1.1 * max(self.limit, self.elapsed))

    def silent(self) -> "Clock":
        return replace(self, progress=None)

    def converting(self, convert: Callable[[float], float]) -> "Clock":
        """A clock whose reports of bounds are converted on their way out."""

        def progress(iteration: int, lower: float | None, upper: float | None) -> None:
            self.report(iteration, *(math.nan if x is None else convert(x) for x in (lower, upper)))

        return replace(self, progress=progress if self.progress else None)

    def report(self, iteration: int, lower: float, upper: float) -> None:
        if self.progress:
            self.progress(iteration, *(float(x) if math.isfinite(x) else None for x in (lower, upper)))
