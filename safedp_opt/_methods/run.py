"""How a question is to be answered, and the record of one attempt."""

from __future__ import annotations

import importlib
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from safedp_opt._analysis.clock import Clock, Progress
from safedp_opt._backend.settings import DEFAULT_SOLVER, Outcome, Solver
from safedp_opt._model.errors import ModelError, quoted, unknown
from safedp_opt._model.numbers import parse_number
from safedp_opt._model.types import Floats
from safedp_opt.formulations import LINEAR

METHODS = ("auto", *LINEAR, "lagrangian", "vi")
DEFAULT_GAP = 1e-7


@dataclass
class Run:
    method: str = "auto"
    solver: Solver = field(default_factory=Solver)
    clock: Clock = field(default_factory=Clock)
    gap: float = DEFAULT_GAP
    warm_start: bool = True

    used_solver: bool = False
    iterations: int = 0
    outcome: Outcome | None = None
    """What the solver said of the method's own formulation, before any check."""
    reading: tuple[Floats | None, Floats | None, Floats | None] = (None, None, None)
    """The flow, potential and prices that go with it."""
    repairs: list[str] = field(default_factory=list)
    """The routes that had to take over where the method's own answer did not pass."""

    @property
    def names_solver(self) -> bool:
        return self.solver.name != DEFAULT_SOLVER or bool(self.solver.options)

    def load_pyomo(self) -> None:
        """The import takes about a second, which is no part of the solve."""
        before = self.clock.elapsed
        importlib.import_module("safedp_opt._backend.solve")
        self.clock = replace(self.clock, started=self.clock.started + self.clock.elapsed - before)

    def aside(self, method: str = "lagrangian") -> Run:
        """A run for a side question, under the same time limit."""
        return Run(method, self.solver, self.clock.silent(), self.gap, self.warm_start)


def start_run(
    method: str = "auto",
    solver: str = DEFAULT_SOLVER,
    solver_options: Mapping[str, Any] | None = None,
    time_limit: float | str | None = None,
    gap: float | str = DEFAULT_GAP,
    warm_start: bool = True,
    progress: Progress | None = None,
) -> Run:
    """Validate the settings and start the clock."""
    if method not in METHODS:
        raise unknown("method", method, METHODS)
    seconds = math.inf if time_limit is None else parse_number(time_limit, "the time limit")
    if seconds <= 0:
        raise ModelError(f"the time limit is {seconds:g}. It must be a positive number of seconds.")
    relative_gap = parse_number(gap, "the gap")
    if not 1e-12 <= relative_gap < 1:
        raise ModelError(
            f"the gap is {relative_gap:g}. It is relative, and must be at least 1e-12 and below 1."
        )
    if not isinstance(solver, str) or not solver.strip():
        raise ModelError(f"the solver is {quoted(solver)}. Give its name, such as highs.")
    options = {str(name): _typed(value) for name, value in (solver_options or {}).items()}
    run = Run(
        method, Solver(solver.strip().lower(), options), Clock(seconds, progress), relative_gap, warm_start
    )
    if run.names_solver:
        run.load_pyomo()
        from safedp_opt._backend.solve import check_solver

        check_solver(run.solver)
    return run


def start_iteration(
    verb: str, method: str, time_limit: float | None, gap: float, progress: Progress | None
) -> Run:
    """The run of a verb that works by dynamic programming alone."""
    if method in LINEAR:
        raise ModelError(
            f"{verb} is one search over prices, not one LP. Use --method auto, lagrangian or vi."
        )
    return start_run(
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
