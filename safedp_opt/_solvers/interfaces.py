"""Every solver but HiGHS, through Pyomo's new interfaces where they exist and its legacy ones otherwise."""

import contextlib
import io
import logging
import re
import threading
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.tee import capture_output
from pyomo.common.tempfiles import TempfileManager
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.core.expr import LinearExpression

from safedp_opt._clock import Clock
from safedp_opt._collector import collector_paused
from safedp_opt._model.errors import ModelError, nearest, quoted
from safedp_opt._model.imports import require
from safedp_opt._solvers.catalogue import TESTED_SOLVERS
from safedp_opt._solvers.dialect import Dialect
from safedp_opt._solvers.libraries import AppsiHighs, Cplex, Gurobi, Scip, Xpress
from safedp_opt._solvers.linear import Linear, Point
from safedp_opt._solvers.programs import Cbc, Glpk
from safedp_opt._solvers.settings import LicenceLimit, Outcome, Solver, Termination
from safedp_opt._tolerances import DEFAULT_GAP

ONE_AT_A_TIME = threading.RLock()
"""Pyomo captures the output of the whole process during a solve, and two threads that do so deadlock."""

_DIALECTS: dict[str, type[Dialect]] = {
    "gurobi_persistent": Gurobi,
    "gurobi_direct": Gurobi,
    "gurobi_direct_minlp": Gurobi,
    "cplex_direct": Cplex,
    "xpress_direct": Xpress,
    "xpress_persistent": Xpress,
    "scip_direct": Scip,
    "scip_persistent": Scip,
    "appsi_highs": AppsiHighs,
    "glpk": Glpk,
    "cbc": Cbc,
}
_TOO_LARGE = re.compile(r"size-limited|too many|size limits", re.IGNORECASE)
_NO_MEMORY = re.compile(r"out of memory|memory allocation limit", re.IGNORECASE)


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


@contextlib.contextmanager
def _removing_temporary_files() -> Iterator[None]:
    """Remove the solve's temporary files, which Pyomo does only if the solve ends normally."""
    depth = len(TempfileManager._context_stack)
    try:
        yield
    finally:
        while len(TempfileManager._context_stack) > depth:
            TempfileManager.pop()


def _dialect(model: Any, solver: Solver, clock: Clock, gap: float) -> Dialect:
    """Create a new Pyomo solver object, wrapped in its dialect."""
    name = solver.name
    if name in TESTED_SOLVERS:
        require(TESTED_SOLVERS[name].package, name, f"the solver {quoted(name)}")
    pyomo_name = TESTED_SOLVERS[name].pyomo_name if name in TESTED_SOLVERS else name
    legacy = pyomo_name not in SolverFactory
    interface = pyo.SolverFactory(pyomo_name) if legacy else SolverFactory(pyomo_name)
    if name not in TESTED_SOLVERS and not (
        interface.available(exception_flag=False) if legacy else interface.available()
    ):
        raise ModelError(
            f"the solver {quoted(name)} is not installed, or Pyomo knows none of that name."
            f"{nearest(name, TESTED_SOLVERS)} Choose from {', '.join(TESTED_SOLVERS)}, "
            "or run `safedp solvers`."
        )
    options = {**(TESTED_SOLVERS[name].options if name in TESTED_SOLVERS else {}), **solver.options}
    return _DIALECTS.get(pyomo_name, Dialect)(interface, legacy, model, options, clock, gap)


def check(solver: Solver) -> None:
    """Raise for a missing solver or an option that it rejects."""
    if error := _probe(Solver(solver.name)):
        raise ModelError(f"{solver.name} does not run: {error}. Check its installation and licence.")
    for name, value in solver.options.items():
        if error := _probe(Solver(solver.name, {name: value})):
            raise ModelError(
                f"{solver.name} rejects the option {quoted(name)} = {quoted(value)}: {error}. "
                "Check its spelling and range in the solver's manual."
            )


def _probe(solver: Solver) -> str:
    """Return the solver's error on a one-variable model, or "". Stopping at a limit is not an error."""
    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(0, 1))
    model.row = pyo.Constraint(expr=model.x >= 0.5)
    model.cost = pyo.Objective(expr=model.x)
    with capture_output(capture_fd=bool(solver.options)):  # SCIP complains straight to the terminal
        outcome = solve(model, solver, Clock(), DEFAULT_GAP, wants_duals=True)
    return outcome.error.rstrip(".!") if outcome.termination is Termination.FAILED else ""


def solve(model: Any, solver: Solver, clock: Clock, gap: float, wants_duals: bool) -> Outcome:
    """Solve the model as it is. Only an LP may set `wants_duals`.

    The bound is the one that the solver reports, which `limits.adjusted_stop` has yet to correct.
    """
    known = TESTED_SOLVERS.get(solver.name)
    with _quietly(), _removing_temporary_files():
        dialect = _dialect(model, solver, clock, gap)
        try:
            outcome = _run(dialect, wants_duals and (not known or known.duals))
        except ModelError:
            raise
        except Exception as error:  # each solver raises classes of its own
            text = " ".join(str(error).split())[:300] or repr(error)
            _raise_at_size_limit(solver, text)
            outcome = Outcome(Termination.FAILED, error=text)
            if _NO_MEMORY.search(text):
                outcome.termination, outcome.reason = Termination.LIMIT, "out of memory"
    # A run that is cut short may end in an error, or (CBC's preprocessing) in a false "infeasible".
    if outcome.termination in (Termination.FAILED, Termination.INFEASIBLE) and not clock.remaining:
        outcome.termination, outcome.bound = Termination.TIME_LIMIT, None
    return outcome


def _raise_at_size_limit(solver: Solver, complaint: str) -> None:
    """Recognise the error by which a commercial solver refuses a model that its licence does not cover."""
    product = solver.name.partition("_")[0]  # gurobi_direct has the licence of gurobi
    if (
        product in TESTED_SOLVERS
        and TESTED_SOLVERS[product].free_limit != "none"
        and _TOO_LARGE.search(complaint)
    ):
        raise LicenceLimit(
            f"the model is too large for the {product} licence in use. The size limit of the free licence is "
            f"{TESTED_SOLVERS[product].free_limit}. Install a full licence, or use --solver highs."
        )


def _run(dialect: Dialect, wants_duals: bool) -> Outcome:
    model = dialect.model
    if dialect.legacy and wants_duals and not hasattr(model, "dual"):
        model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    with dialect.running():
        results = dialect.interface.solve(model, load_solutions=False, **dialect.arguments())
    stop = dialect.stop(results)
    outcome = Outcome(stop.termination, bound=stop.bound, reason=stop.reason)
    with contextlib.suppress(Exception):  # a solver that stops early may have no count to give
        outcome.iterations = dialect.iterations(results)
    if not (stop.feasible and stop.termination.keeps_progress):
        return outcome
    if dialect.legacy:
        results.solver.status = pyo.SolverStatus.ok  # Pyomo takes most limits for errors, and loads nothing
        model.solutions.load_from(results)
    else:
        results.solution_loader.load_vars()
    objective = next(model.component_data_objects(pyo.Objective, active=True))
    outcome.objective = pyo.value(objective, exception=False)
    if wants_duals and stop.termination is Termination.OPTIMAL:
        with contextlib.suppress(NotImplementedError):
            duals = model.dual if dialect.legacy else results.solution_loader.get_duals()
            outcome.duals = dict(duals.items()) or None
    return outcome


def solve_as_model(linear: Linear, solver: Solver, clock: Clock, gap: float) -> Point:
    """Solve the scaled arrays as a new Pyomo model, so that the user's model is not modified."""
    is_lp = not linear.integer.any()
    with collector_paused():
        m = pyo.ConcreteModel(name="scaled")
        m.x = pyo.Var(range(len(linear.cost)))
        x = list(m.x.values())
        for variable, lower, upper, is_integer, guess in zip(
            x, linear.lower, linear.upper, linear.integer, linear.guess, strict=True
        ):
            variable.domain = pyo.Integers if is_integer else pyo.Reals
            variable.bounds = (_finite(lower), _finite(upper))
            variable.set_value(None if is_lp else _finite(guess), skip_validation=True)
        starts, columns, entries = (
            part.tolist() for part in (linear.matrix.indptr, linear.matrix.indices, linear.matrix.data)
        )

        def total(coefficients: list[Any], indices: list[int]) -> Any:
            # Pyomo rejects a constraint without variables, so an empty sum gets one with a zero coefficient.
            terms = [x[j] for j in indices or [0]]
            return LinearExpression(linear_coefs=coefficients or [0.0], linear_vars=terms)

        def within_limits(_: Any, i: int) -> Any:
            row = total(entries[starts[i] : starts[i + 1]], columns[starts[i] : starts[i + 1]])
            lower, upper = _finite(linear.row_lower[i]), _finite(linear.row_upper[i])
            return row == upper if lower == upper else (lower, row, upper)

        costly = np.flatnonzero(linear.cost)
        m.cost = pyo.Objective(expr=total(linear.cost[costly].tolist(), costly.tolist()))
        m.rows = pyo.Constraint(range(linear.matrix.shape[0]), rule=within_limits)

    with ONE_AT_A_TIME:
        outcome = solve(m, solver, clock, gap, wants_duals=is_lp)
    values = None if outcome.objective is None else np.array([variable.value or 0.0 for variable in x])
    duals = None if outcome.duals is None else np.array([outcome.duals.get(c, 0.0) for c in m.rows.values()])
    return Point(
        outcome.termination, values, duals, outcome.bound, outcome.iterations, outcome.reason, outcome.error
    )


def _finite(number: float) -> float | None:
    return float(number) if np.isfinite(number) else None
