"""Optimise the variables that the user added, with the built variables fixed at a checked policy's values."""

import contextlib
import math
from typing import Any

import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn

from safedp_opt._clock import Clock
from safedp_opt._methods.edited.edits import Edits
from safedp_opt._methods.edited.held import EditableModel, numeric_bounds
from safedp_opt._solvers.settings import Solver
from safedp_opt._solvers.solve import solve_linear


def optimise_own_variables(held: EditableModel, edits: Edits, clock: Clock) -> None:
    """Set the user's variables by an auxiliary LP or MILP. A variable in a nonlinear term keeps its value.

    The values are only a proposal, which the caller tests against every constraint.
    """
    if not (own := [variable for variable in edits.own_variables if not variable.fixed]):
        return
    for variable in own:
        variable.set_value(_nearest_allowed(variable, variable.value), skip_validation=True)
    rows = [part for part in (*edits.conditions, *edits.structure) if part.ctype is pyo.Constraint]
    objective = None if edits.objective is None else int(edits.objective.sense) * edits.objective.expr
    try:
        objective_form, *forms = _linear_forms(
            held, [0 if objective is None else objective, *(row.body for row in rows)]
        )
    except (ArithmeticError, TypeError, ValueError):  # such as the logarithm of no visits
        return

    m = pyo.ConcreteModel()
    m.own, m.rows = pyo.Var(range(len(own))), pyo.ConstraintList()
    copies = {id(variable): copy for variable, copy in zip(own, m.own.values(), strict=True)}
    ranges = {id(variable): list(numeric_bounds(variable)) for variable in own}

    def linear_sum(form: Any) -> Any:
        terms = zip(form.linear_coefs, form.linear_vars, strict=True)
        return pyo.quicksum(a * copies[id(variable)] for a, variable in terms if id(variable) in copies)

    for row, form in zip(rows, forms, strict=True):
        if not form.linear_vars or not all(id(variable) in copies for variable in form.linear_vars):
            continue
        lower, upper = (side - form.constant for side in _infinite_if_none(row.lb, row.ub))
        if len(form.linear_vars) > 1 or form.linear_vars[0].is_integer():
            m.rows.add((lower, linear_sum(form), upper))
        else:  # use a bound, which a solver meets exactly; it meets a row only to an absolute tolerance
            low, high = sorted((lower / form.linear_coefs[0], upper / form.linear_coefs[0]))
            known = ranges[id(form.linear_vars[0])]
            known[:] = max(known[0], low), min(known[1], high)
    for variable in own:
        copy, (low, high) = copies[id(variable)], ranges[id(variable)]
        copy.domain = pyo.Integers if variable.is_integer() else pyo.Reals
        copy.bounds = min(low, high), high
        copy.set_value(variable.value, skip_validation=True)
    m.objective = pyo.Objective(expr=linear_sum(objective_form))
    if len(m.rows) or objective_form.linear_vars:
        m.rows.add(0 * m.own[0] <= 1)  # Pyomo compiles no model without a row
        solve_linear(m, Solver(), clock.extended().silent())
    for variable in own:
        copy = copies[id(variable)]
        value = _nearest_allowed(copy, copy.value)
        variable.set_value(_nearest_allowed(variable, value), skip_validation=True)


def _linear_forms(held: EditableModel, expressions: list[Any]) -> list[Any]:
    """Return each expression as a linear form in the user's variables, with all the others fixed."""
    with contextlib.ExitStack() as undo:

        def fix(variables: Any) -> None:
            for variable in variables:
                if not variable.fixed:
                    variable.fixed = True
                    undo.callback(variable.unfix)

        fix(variable for variable, _ in held.ranges)
        forms = [generate_standard_repn(expression, quadratic=False) for expression in expressions]
        if all(form.is_linear() for form in forms):
            return forms
        fix(variable for form in forms for variable in form.nonlinear_vars)
        return [generate_standard_repn(expression, quadratic=False) for expression in expressions]


def _infinite_if_none(lower: float | None, upper: float | None) -> tuple[float, float]:
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


def _nearest_allowed(variable: Any, value: float | None) -> float:
    """Return the nearest value that the variable's bounds and integrality allow."""
    value, (low, high) = value or 0.0, numeric_bounds(variable)
    return float(min(max(round(value) if variable.is_integer() else value, low), high))
