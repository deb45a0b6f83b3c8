"""Every solver but HiGHS, through Pyomo's new interfaces where they exist and its legacy ones otherwise."""

import contextlib
import io
import logging
import math
import re
import warnings
from collections.abc import Iterator
from typing import Any

import pyomo.environ as pyo
from pyomo.contrib.solver.common.factory import SolverFactory

from safedp_opt._clock import Clock
from safedp_opt._model.errors import ModelError, nearest, quoted
from safedp_opt._model.imports import require
from safedp_opt._solvers.catalogue import KNOWN
from safedp_opt._solvers.settings import Outcome, Solver, Termination
from safedp_opt._tolerances import DEFAULT_GAP

_TERMINATIONS = {
    "convergenceCriteriaSatisfied": Termination.OPTIMAL,
    "optimal": Termination.OPTIMAL,
    "provenInfeasible": Termination.INFEASIBLE,
    "infeasible": Termination.INFEASIBLE,
    "unbounded": Termination.UNBOUNDED,
    "infeasibleOrUnbounded": Termination.INFEASIBLE_OR_UNBOUNDED,
    "maxTimeLimit": Termination.TIME_LIMIT,
}
_TOO_LARGE = re.compile(r"size-limited|too many|too large|size limits|maximum is", re.IGNORECASE)


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    logger = logging.getLogger("pyomo")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings(), contextlib.redirect_stderr(io.StringIO()):
            warnings.simplefilter("ignore")
            yield
    finally:
        logger.setLevel(level)


def _interface(name: str) -> tuple[Any, bool]:
    """A fresh solver object, and whether it is a legacy one."""
    if name in KNOWN:
        require(KNOWN[name].package, name, f"the solver {quoted(name)}")
    pyomo_name = KNOWN[name].pyomo_name if name in KNOWN else name
    legacy = pyomo_name not in SolverFactory
    interface = pyo.SolverFactory(pyomo_name) if legacy else SolverFactory(pyomo_name)
    if name not in KNOWN and not (
        interface.available(exception_flag=False) if legacy else interface.available()
    ):
        raise ModelError(
            f"the solver {quoted(name)} is not installed, or Pyomo knows none of that name."
            f"{nearest(name, KNOWN)} Choose from {', '.join(KNOWN)}, or run `safedp solvers`."
        )
    return interface, legacy


def check(solver: Solver) -> None:
    """Raise for a missing solver or an option that it rejects, by solving a one-variable model."""
    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(0, 1))
    model.row = pyo.Constraint(expr=model.x >= 0.5)
    model.cost = pyo.Objective(expr=model.x)
    if error := solve(model, Solver(solver.name), Clock(), DEFAULT_GAP, wants_duals=True).error:
        raise ModelError(
            f"{solver.name} does not run: {error.rstrip('.')}. Check its installation and licence."
        )
    for name, value in solver.options.items():
        if solve(model, Solver(solver.name, {name: value}), Clock(), DEFAULT_GAP, wants_duals=True).error:
            raise ModelError(
                f"{solver.name} rejects the option {quoted(name)} = {quoted(value)}. "
                "Check its spelling and range in the solver's manual."
            )


def solve(model: Any, solver: Solver, clock: Clock, gap: float, wants_duals: bool) -> Outcome:
    """`wants_duals` is for LPs; any other model is asked for its bound."""
    known = KNOWN.get(solver.name)
    options = {**(known.options if known else {}), **solver.options}
    seconds = max(clock.remaining, 0.01) if math.isfinite(clock.remaining) else None
    with _quietly():
        interface, legacy = _interface(solver.name)
        try:
            if legacy:
                outcome = _solve_legacy(interface, model, solver.name, options, seconds, gap, wants_duals)
            else:
                outcome = _solve_new(
                    interface, model, options, seconds, gap, wants_duals and (not known or known.duals)
                )
        except Exception as error:  # each solver raises classes of its own
            if known and _TOO_LARGE.search(str(error)):
                raise ModelError(
                    f"the model is too large for the {solver.name} licence in use (the free one takes "
                    f"{known.free_limit}). Install a full licence, or use --solver highs."
                ) from error
            outcome = Outcome(Termination.FAILED, error=" ".join(str(error).split())[:300] or repr(error))
    if outcome.termination is Termination.FAILED and not clock.remaining:
        outcome.termination = Termination.TIME_LIMIT
    return outcome


def _has_start(model: Any) -> bool:
    whole = [variable.value for variable in model.component_data_objects(pyo.Var) if variable.is_integer()]
    return bool(whole) and None not in whole


def _solve_new(
    interface: Any, model: Any, options: dict[str, Any], seconds: float | None, gap: float, wants_duals: bool
) -> Outcome:
    warm = _has_start(model)
    config = {"rel_gap": gap, "abs_gap": 0, "warmstart_discrete_vars": warm, "warmstart": warm}
    results = interface.solve(
        model,
        time_limit=seconds,
        solver_options=options,
        load_solutions=False,
        raise_exception_on_nonoptimal_result=False,
        **{key: value for key, value in config.items() if key in interface.config},
    )
    reason = results.termination_condition.name
    if reason == "interrupted" or (reason == "error" and "KeyboardInterrupt" in (results.solver_log or "")):
        raise KeyboardInterrupt
    outcome = Outcome(
        _TERMINATIONS.get(reason, Termination.FAILED), iterations=_iterations(interface, results)
    )
    if outcome.termination in (Termination.OPTIMAL, Termination.TIME_LIMIT):
        outcome.bound = results.objective_bound
        if results.solution_status.name in ("optimal", "feasible"):
            results.solution_loader.load_vars()
            outcome.objective = results.incumbent_objective
    if wants_duals and outcome.termination is Termination.OPTIMAL:
        with contextlib.suppress(NotImplementedError):
            outcome.duals = dict(results.solution_loader.get_duals())
    return outcome


def _iterations(interface: Any, results: Any) -> int | None:
    """Pyomo passes no count on for most solvers, so ask the solver's own model."""
    native: Any = getattr(interface, "_solver_model", None) or getattr(
        getattr(results, "solution_loader", None), "_solver_model", None
    )
    readers = (
        lambda: native.IterCount + native.BarIterCount,
        lambda: native.getNLPIterations(),
        lambda: native.solution.progress.get_num_iterations(),
        lambda: results.extra_info.simplex_iterations,
    )
    for read in readers:
        with contextlib.suppress(Exception):
            return int(read())  # type: ignore[no-untyped-call]
    return None


def _solve_legacy(
    interface: Any,
    model: Any,
    name: str,
    options: dict[str, Any],
    seconds: float | None,
    gap: float,
    wants_duals: bool,
) -> Outcome:
    extras: dict[str, Any] = {}
    if name == "cplex":
        options = {
            "mip_tolerances_mipgap": min(gap, 1),
            **({"timelimit": seconds} if seconds else {}),
            **options,
        }
        options = {key.replace(".", "_"): value for key, value in options.items()}
        extras["warmstart"] = _has_start(model)
    elif seconds:
        extras["timelimit"] = math.ceil(seconds)
    if wants_duals and not hasattr(model, "dual"):
        model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    results = interface.solve(model, load_solutions=False, options=options, **extras)
    reason = str(results.solver.termination_condition)
    if reason == "userInterrupt" or (
        name == "cplex" and interface._solver_model.solution.get_status() in (13, 113, 114)
    ):
        raise KeyboardInterrupt
    outcome = Outcome(
        _TERMINATIONS.get(reason, Termination.FAILED), iterations=_iterations(interface, results)
    )
    if outcome.termination in (Termination.OPTIMAL, Termination.TIME_LIMIT) and len(results.solution):
        model.solutions.load_from(results)
        outcome.objective = pyo.value(
            next(model.component_data_objects(pyo.Objective, active=True)), exception=False
        )
        outcome.bound = results.problem.lower_bound
        if wants_duals and outcome.termination is Termination.OPTIMAL and len(model.dual):
            outcome.duals = dict(model.dual.items())
    return outcome
