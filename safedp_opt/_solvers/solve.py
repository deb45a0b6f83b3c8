"""Solve a Pyomo model on any solver: scaled, silent, within the time limit and one at a time."""

import threading
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.errors import InfeasibleConstraintException

from safedp_opt._clock import Clock
from safedp_opt._solvers import highs, interfaces
from safedp_opt._solvers.linear import MILP_OPTIMUM, Linear, Point, compile_model, is_well_scaled, scaled
from safedp_opt._solvers.settings import Outcome, Solver, Termination
from safedp_opt._tuning import PRUNING
from safedp_opt.formulations._algebra import building, dot, rows_of

# Pyomo captures the process's output during a solve; two threads doing so deadlock.
_ONE_AT_A_TIME = threading.RLock()


def check_solver(solver: Solver) -> None:
    """Raise a `ModelError` if the solver is missing or rejects an option."""
    with _ONE_AT_A_TIME:
        if solver.name == "highs":
            highs.configured(solver.options)
        else:
            interfaces.check(solver)


def solve_nonlinear(model: Any, solver: Solver, clock: Clock, gap: float) -> Outcome:
    """The model goes to the solver as it is, so it must be stated in sensible units."""
    with _ONE_AT_A_TIME:
        return interfaces.solve(model, solver, clock, gap, wants_duals=False)


def solve_linear(
    model: Any,
    solver: Solver,
    clock: Clock,
    gap: float = 0,
    basic: Iterable[Any] | None = None,
    near: float | None = None,
) -> Outcome:
    """Solve an LP or MILP. HiGHS starts from the `basic` variables and rows, if given.

    A MILP is scaled for an optimum `near` this, and solved again if its own turns out far smaller.
    """
    outcome = _solve_scaled(model, solver, clock, gap, basic, near)
    found = outcome.objective if outcome.termination is Termination.OPTIMAL else None
    if not found or outcome.resolution <= 8 * PRUNING / MILP_OPTIMUM * abs(found):
        return outcome
    again = _solve_scaled(model, solver, clock, gap, basic, found)
    return outcome if again.objective is None else again


def _solve_scaled(
    model: Any, solver: Solver, clock: Clock, gap: float, basic: Iterable[Any] | None, near: float | None
) -> Outcome:
    with _ONE_AT_A_TIME:
        try:
            compiled = compile_model(model)
        except InfeasibleConstraintException:
            return Outcome(Termination.INFEASIBLE)
        linear, scaling = scaled(compiled.linear, near)

        def unscaled(objective: float) -> float:
            return compiled.sense * objective / scaling.objective + compiled.offset

        if not clock.remaining:
            point = Point(Termination.TIME_LIMIT)
        elif not linear.cost.size:
            point = Point(Termination.OPTIMAL, np.zeros(0), np.zeros(0))
        elif solver.name == "highs":
            basis = None
            if basic is not None:
                members = set(map(id, basic))
                columns, rows = (
                    np.array([id(c) in members for c in part], dtype=bool)
                    for part in (compiled.variables, compiled.constraints)
                )
                basis = (columns, rows)
            point = highs.solve(linear, solver.options, clock.converting(unscaled), gap, basis)
        else:
            point = _through_pyomo(linear, solver, clock, gap)

    outcome = Outcome(point.termination, iterations=point.iterations, well_scaled=is_well_scaled(linear))
    outcome.rows, outcome.columns, outcome.nonzeros = *linear.matrix.shape, linear.matrix.nnz
    if point.bound is not None:
        outcome.bound, outcome.resolution = unscaled(point.bound - PRUNING), PRUNING / scaling.objective
    if point.values is not None:
        outcome.objective = unscaled(float(linear.cost @ point.values))
        for variable, value in zip(
            compiled.variables, (point.values * scaling.columns).tolist(), strict=True
        ):
            variable.set_value(value, skip_validation=True)
    if point.duals is not None:
        duals = compiled.sense * point.duals * scaling.rows / scaling.objective
        outcome.duals = dict(zip(compiled.constraints, duals.tolist(), strict=True))
    return outcome


def _through_pyomo(linear: Linear, solver: Solver, clock: Clock, gap: float) -> Point:
    """State the scaled arrays as a Pyomo model of their own, which leaves the user's untouched."""
    is_lp = not linear.integer.any()
    with building("scaled") as m:
        m.x = pyo.Var(range(len(linear.cost)))
        x = list(m.x.values())
        for variable, lower, upper, whole, guess in zip(
            x, linear.lower, linear.upper, linear.integer, linear.guess, strict=True
        ):
            variable.domain = pyo.Integers if whole else pyo.Reals
            variable.bounds = (_finite(lower), _finite(upper))
            variable.set_value(None if is_lp else _finite(guess), skip_validation=True)
        row = rows_of(linear.matrix, m.x)
        m.cost = pyo.Objective(expr=dot(linear.cost, m.x))

        def within_limits(_: Any, i: int) -> Any:
            lower, upper = _finite(linear.row_lower[i]), _finite(linear.row_upper[i])
            return row(i) == upper if lower == upper else (lower, row(i), upper)

        m.rows = pyo.Constraint(range(linear.matrix.shape[0]), rule=within_limits)

    outcome = interfaces.solve(m, solver, clock, gap, wants_duals=is_lp)
    values = None if outcome.objective is None else np.array([variable.value or 0.0 for variable in x])
    duals = None if outcome.duals is None else np.array([outcome.duals.get(c, 0.0) for c in m.rows.values()])
    return Point(outcome.termination, values, duals, None if is_lp else outcome.bound, outcome.iterations)


def _finite(number: float) -> float | None:
    return float(number) if np.isfinite(number) else None
