"""How to call a Pyomo solver and interpret its results. The base class serves any untested solver."""

import contextlib
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo

from safedp_opt._clock import Clock
from safedp_opt._solvers.settings import Stop, Termination

_TERMINATIONS = {
    "convergenceCriteriaSatisfied": Termination.OPTIMAL,
    "optimal": Termination.OPTIMAL,
    "provenInfeasible": Termination.INFEASIBLE,
    "infeasible": Termination.INFEASIBLE,
    "unbounded": Termination.UNBOUNDED,
    "infeasibleOrUnbounded": Termination.INFEASIBLE_OR_UNBOUNDED,
    "maxTimeLimit": Termination.TIME_LIMIT,
    "iterationLimit": Termination.LIMIT,
    "objectiveLimit": Termination.LIMIT,
    "maxIterations": Termination.LIMIT,
    "maxEvaluations": Termination.LIMIT,
    "minFunctionValue": Termination.LIMIT,
    "resourceInterrupt": Termination.LIMIT,
    "feasible": Termination.LIMIT,
}


@dataclass
class Dialect:
    """One call of `interface.solve(model)`. Each subclass corrects what Pyomo gets wrong for one solver."""

    interface: Any
    legacy: bool
    model: Any
    options: Mapping[str, Any]
    clock: Clock
    gap: float

    @property
    def seconds(self) -> float | None:
        return max(self.clock.remaining, 0.01) if math.isfinite(self.clock.remaining) else None

    @property
    def integer_variables(self) -> list[Any]:
        return [variable for variable in self.model.component_data_objects(pyo.Var) if variable.is_integer()]

    @property
    def has_warm_start(self) -> bool:
        """Whether there are integer variables and all of them have values."""
        start = [variable.value for variable in self.integer_variables]
        return bool(start) and None not in start

    def arguments(self) -> dict[str, Any]:
        """The keywords of `solve` that carry the options, the gap, the time limit and the start."""
        if self.legacy:
            limit = {"timelimit": math.ceil(seconds)} if (seconds := self.seconds) else {}
            return {"options": dict(self.options), **limit}
        has_warm_start = self.has_warm_start
        config = {
            "rel_gap": self.gap,
            "abs_gap": 0,
            "warmstart_discrete_vars": has_warm_start,
            "warmstart": has_warm_start,
        }
        return {
            "solver_options": dict(self.options),
            "time_limit": self.seconds,
            "raise_exception_on_nonoptimal_result": False,
            **{key: value for key, value in config.items() if key in self.interface.config},
        }

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Wrap the call, so that a subclass can make it respond to Ctrl-C or explain its failure."""
        yield

    def stop(self, results: Any) -> Stop:
        """Return why the solver stopped. Raises `KeyboardInterrupt` if the solver caught Ctrl-C itself."""
        reason = (results.solver if self.legacy else results).termination_condition.name
        if reason in ("interrupted", "userInterrupt"):
            raise KeyboardInterrupt
        termination = _TERMINATIONS.get(reason, Termination.FAILED)
        if not self.legacy:
            feasible = results.solution_status.name in ("optimal", "feasible")
            return Stop(termination, reason, feasible, results.objective_bound)
        feasible = len(results.solution) > 0 and reason in ("optimal", "feasible")
        # Some legacy interfaces copy the incumbent into the bound, so use the bound only if the two differ.
        lower, upper = results.problem.lower_bound, results.problem.upper_bound
        differs = isinstance(lower, float) and isinstance(upper, float) and lower < upper
        bound = upper if results.problem.sense == pyo.maximize else lower
        return Stop(termination, reason, feasible, bound if differs else None)

    def iterations(self, results: Any) -> int | None:
        return None


def limit_if_named(termination: Termination, reason: str) -> Termination:
    """Return `LIMIT` if the solver's `reason` mentions a limit other than time, and else `termination`."""
    if termination is Termination.TIME_LIMIT or "limit" not in reason.lower():
        return termination
    return Termination.LIMIT
