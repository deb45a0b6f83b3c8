"""How a question is to be answered."""

from __future__ import annotations

import importlib
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from safedp_opt._clock import Clock, Progress, counting_on
from safedp_opt._markov.deadline import postpone
from safedp_opt._model.errors import ModelError, quoted, unknown
from safedp_opt._model.numbers import parse_number
from safedp_opt._solvers.settings import DEFAULT_SOLVER, Solver
from safedp_opt._tolerances import DEFAULT_GAP, SMALLEST_GAP
from safedp_opt.formulations import LINEAR

METHODS = ("auto", *LINEAR, "lagrangian", "vi")
_MOST_OPTIONAL_ITERATIONS = 3000


@dataclass(frozen=True)
class Settings:
    """The method's options. Searches read them, and write what happened in a `Record`."""

    method: str = "auto"
    named_solver: Solver | None = None
    """The solver or the options that the user chose, and therefore expects to be run."""
    clock: Clock = field(default_factory=Clock)
    gap: float = DEFAULT_GAP
    warm_start: bool = True

    @property
    def solver(self) -> Solver:
        return self.named_solver or Solver()

    @property
    def by_values(self) -> bool:
        """Whether to use value iteration in place of policy iteration."""
        return self.method == "vi"

    def with_pyomo(self) -> Settings:
        """Import Pyomo with the clock stopped: that takes about a second, and is no part of the solve."""
        before = self.clock.elapsed
        importlib.import_module("safedp_opt._solvers.solve")
        postpone(pause := self.clock.elapsed - before)
        return replace(self, clock=replace(self.clock, started=self.clock.started + pause))

    def for_side_question(self, method: str = "lagrangian", gap: float | None = None) -> Settings:
        """For a question that only serves another one. It shares the time limit, and reports no progress."""
        return replace(self, method=method, clock=self.clock.silent(), gap=gap or self.gap)

    def with_limited_work(self) -> Settings:
        """For a side question whose answer is optional, and which may be far harder than the main one."""
        return replace(self, clock=self.clock.allowing(_MOST_OPTIONAL_ITERATIONS))


def new_settings(
    method: str = "auto",
    solver: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    time_limit: float | str | None = None,
    gap: float | str = DEFAULT_GAP,
    warm_start: bool = True,
    progress: Progress | None = None,
) -> Settings:
    """Validate the settings and start the clock."""
    if method not in METHODS:
        raise unknown("method", method, METHODS)
    seconds = math.inf if time_limit is None else parse_number(time_limit, "the time limit")
    if seconds <= 0:
        raise ModelError(f"the time limit is {seconds:g}. It must be a positive number of seconds.")
    relative_gap = parse_number(gap, "the gap")
    if not SMALLEST_GAP <= relative_gap < 1:
        raise ModelError(
            f"the gap is {relative_gap:g}. It is relative, and must be at least {SMALLEST_GAP:g} and below 1."
        )
    if solver is not None and (not isinstance(solver, str) or not solver.strip()):
        raise ModelError(f"the solver is {quoted(solver)}. Give its name, such as highs.")
    options = {str(name): _typed(value) for name, value in (solver_options or {}).items()}
    chosen = Solver((solver or DEFAULT_SOLVER).strip().lower(), options)
    settings = Settings(
        method,
        chosen if solver or options else None,
        Clock(seconds, progress and counting_on(progress)),
        relative_gap,
        warm_start,
    )
    if settings.named_solver is not None:
        settings = settings.with_pyomo()
        from safedp_opt._solvers.solve import check_solver

        check_solver(chosen)
    return settings


def start_iteration(
    verb: str, method: str, time_limit: float | None, gap: float, progress: Progress | None
) -> Settings:
    """The settings of a public function that works by dynamic programming alone."""
    if method in LINEAR:
        raise ModelError(
            f"{verb} is one search over prices, not one LP. Use --method auto, lagrangian or vi."
        )
    return new_settings(
        "lagrangian" if method == "auto" else method, time_limit=time_limit, gap=gap, progress=progress
    )


def _typed(value: Any) -> Any:
    """An option typed on a command line, as the number that a solver expects."""
    if isinstance(value, str):
        for kind in (int, float):
            try:
                return kind(value)
            except ValueError:
                pass
    return value
