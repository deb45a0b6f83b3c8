"""Which solver to call and how, and what it reports back."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, NamedTuple

from safedp_opt._model.errors import ModelError

DEFAULT_SOLVER = "highs"
INFINITE = 1e20
"""Most solvers treat any number of at least this size as infinite."""


class LicenceLimit(ModelError):
    """The model exceeds the size limit of the solver's licence."""


@dataclass(frozen=True)
class Solver:
    name: str = DEFAULT_SOLVER
    options: Mapping[str, Any] = field(default_factory=dict)


class Termination(StrEnum):
    """Why the solver stopped. None of these is believed without a check."""

    OPTIMAL = "optimal"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    INFEASIBLE_OR_UNBOUNDED = "infeasible or unbounded"
    TIME_LIMIT = "time limit"
    LIMIT = "limit"
    """Any limit but time: on nodes, iterations, solutions, work, memory, the objective or the gap."""
    FAILED = "failed"

    @property
    def keeps_progress(self) -> bool:
        """Whether the solver's feasible point and its bound, if it has them, mean anything."""
        return self in (Termination.OPTIMAL, Termination.TIME_LIMIT, Termination.LIMIT)


class Stop(NamedTuple):
    """What a solver says of its run."""

    termination: Termination
    reason: str = ""
    feasible: bool = False
    """Whether it holds a point that it calls feasible."""
    bound: float | None = None


@dataclass
class Outcome:
    """If `objective` is set, the model's variables hold the solver's point."""

    termination: Termination
    objective: float | None = None
    bound: float | None = None
    """None for an LP, and infinite if the solver's search gives none that can be trusted."""
    resolution: float = 0.0
    """The absolute tolerance within which the solver may have pruned better solutions.

    `bound` allows for it.
    """
    duals: dict[Any, float] | None = None
    """d(objective) / d(right-hand side), by constraint."""
    certificate: Mapping[Any, float] | None = None
    """Why there is no optimum: Farkas multipliers by constraint, or an improving ray by variable."""
    iterations: int | None = None
    rows: int | None = None
    columns: int | None = None
    nonzeros: int | None = None
    error: str = ""
    """What the solver raised, if it did."""
    well_scaled: bool = True
    """False if some coefficient is so small or large that the solver may have dropped it or lost accuracy."""
    reason: str = ""
    """The solver's own word for its stop, where it has one."""

    @property
    def description(self) -> str:
        """Why it stopped, for a message."""
        vague = self.termination in (Termination.LIMIT, Termination.FAILED)
        detail = (self.error or self.reason).rstrip(".") if vague else ""
        return f"'{self.termination}' ({detail})" if detail else f"'{self.termination}'"
