"""Solve a Pyomo model on any solver: scaled, silent, within the time limit and one at a time."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.common.errors import InfeasibleConstraintException

from safedp_opt._clock import Clock
from safedp_opt._solvers import highs, interfaces, limits, phase_one
from safedp_opt._solvers.arrays import Form, solve_arrays
from safedp_opt._solvers.linear import (
    MILP_OPTIMUM,
    Compiled,
    compile_model,
)
from safedp_opt._solvers.settings import Outcome, Solver, Stop, Termination
from safedp_opt._tuning import PRUNING
from safedp_opt.formulations import DUAL_FORMS, PRIMAL_FORMS


def check_solver(solver: Solver) -> None:
    """Raise a `ModelError` if the solver is missing or rejects an option."""
    with interfaces.ONE_AT_A_TIME:
        if solver.name == "highs":
            highs.configured(solver.options)
        else:
            interfaces.check(solver)


def solve_nonlinear(model: Any, solver: Solver, clock: Clock, gap: float) -> Outcome:
    """The model goes to the solver as it is, so it must be stated in sensible units."""
    with interfaces.ONE_AT_A_TIME:
        outcome = interfaces.solve(model, solver, clock, gap, wants_duals=False)
    sense = int(next(model.component_data_objects(pyo.Objective, active=True)).sense)

    def signed(value: float | None) -> float | None:
        return None if value is None else sense * value

    reported = Stop(outcome.termination, outcome.reason, bound=signed(outcome.bound))
    minimising = limits.in_scaled_units(solver, lambda x: sense * x, 1)
    stop = limits.adjusted_stop(reported, signed(outcome.objective), minimising, gap, is_branching=True)
    return replace(outcome, termination=stop.termination, reason=stop.reason, bound=signed(stop.bound))


def solve_linear(
    model: Any,
    solver: Solver,
    clock: Clock,
    gap: float = 0,
    basic: Iterable[Any] | None = None,
    near: float | None = None,
) -> Outcome:
    """Solve an LP or MILP. HiGHS starts from the `basic` variables and rows, if they are given.

    `near` is an estimate of a MILP's optimum, by which its objective is scaled. If the optimum turns out to
    be far smaller, the MILP is scaled and solved again.
    """
    outcome = _solve_compiled(model, solver, clock, gap, basic, near)
    found = outcome.objective if outcome.termination is Termination.OPTIMAL else None
    if not found or outcome.resolution <= 8 * PRUNING / MILP_OPTIMUM * abs(found):
        return outcome
    again = _solve_compiled(model, solver, clock, gap, basic, found)
    return outcome if again.objective is None else again


def _solve_compiled(
    model: Any, solver: Solver, clock: Clock, gap: float, basic: Iterable[Any] | None, near: float | None
) -> Outcome:
    with interfaces.ONE_AT_A_TIME:
        try:
            compiled = compile_model(model)
        except InfeasibleConstraintException:
            return Outcome(Termination.INFEASIBLE)
        linear, sense = compiled.linear, compiled.sense

        def as_stated(objective: float) -> float:
            return sense * objective + compiled.offset

        solver = limits.in_scaled_units(solver, lambda objective: sense * (objective - compiled.offset), 1)
        basis = None if basic is None else _basis_of(compiled, basic)
        form: Form = None
        if model.name in PRIMAL_FORMS:
            form = "primal"
        elif model.name in DUAL_FORMS:
            form = "dual"
        point = solve_arrays(linear, solver, clock.converting(as_stated), gap, basis, form, near)

    outcome = Outcome(point.termination, reason=point.reason, error=point.error, iterations=point.iterations)
    outcome.rows, outcome.columns, outcome.nonzeros = *linear.matrix.shape, linear.matrix.nnz
    outcome.well_scaled, outcome.resolution = point.well_scaled, point.resolution
    if point.bound is not None:
        outcome.bound = as_stated(point.bound)
    if point.values is not None:
        outcome.objective = as_stated(float(linear.cost @ point.values))
        for variable, value in zip(compiled.variables, point.values.tolist(), strict=True):
            variable.set_value(value, skip_validation=True)
    if point.duals is not None:
        outcome.duals = dict.fromkeys(compiled.constraints, 0.0)
        for constraint, dual in zip(compiled.constraints, (sense * point.duals).tolist(), strict=True):
            outcome.duals[constraint] += dual
    if point.termination is Termination.INFEASIBLE and point.farkas is not None:
        outcome.certificate = ComponentMap(zip(compiled.constraints, point.farkas, strict=True))
    elif point.ray is not None:
        outcome.certificate = ComponentMap(zip(compiled.variables, point.ray, strict=True))
    return outcome


def _basis_of(compiled: Compiled, basic: Iterable[Any]) -> phase_one.Basis:
    members = set(map(id, basic))
    columns = np.array([id(variable) in members for variable in compiled.variables], dtype=bool)
    rows = np.array([id(constraint) in members for constraint in compiled.constraints], dtype=bool)
    return columns, rows
