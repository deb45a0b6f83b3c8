"""What a user has added to a formulation, and how an answer is checked against it."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn

from safedp_opt._model.errors import ModelError, quoted
from safedp_opt._model.question import Constraint, Kind, Measure
from safedp_opt._reductions.presolve import Problem
from safedp_opt._tolerances import LIMIT_TOLERANCE

_UNDERSTOOD = (
    *(pyo.Var, pyo.Constraint, pyo.Objective, pyo.Expression),
    *(pyo.Param, pyo.Set, pyo.SetOf, pyo.RangeSet, pyo.Block, pyo.Suffix),
)


class Added(NamedTuple):
    """One side of a linear constraint on the visits: a budget like any other."""

    limit: Constraint
    constraint: Any
    """None for a variable's own bound."""
    sign: int


class Extension(NamedTuple):
    limits: list[Added]
    others: list[Any]
    """The constraints that are nonlinear or involve other variables."""


class Blueprint:
    """A model as it was built, to tell additions from changes."""

    def __init__(self, model: Any) -> None:
        self._model = model
        self._rows = [(row, row.expr) for row in _active_rows(model)]
        self._ranges = [(variable, _range(variable)) for variable in model.component_data_objects(pyo.Var)]
        self._senses = [(row, row.sense) for row, _ in self._rows if row.ctype is pyo.Objective]
        self._built = {id(component) for component, _ in (*self._rows, *self._ranges)}

    def has_built(self, component: Any) -> bool:
        return id(component) in self._built

    def extension(self, problem: Problem) -> Extension:
        visits = self._model.x.values() if hasattr(self._model, "x") else ()
        pair = {id(x): int(k) for x, k in zip(visits, problem.pure.origin.indices, strict=False)}
        found = Extension([], [])

        for row in self._added_rows():
            form = generate_standard_repn(row.body, quadratic=False)
            if form.is_linear() and all(id(variable) in pair for variable in form.linear_vars):
                amounts = np.zeros(len(problem.mdp.cost))
                amounts[[pair[id(variable)] for variable in form.linear_vars]] = form.linear_coefs
                lower, upper = (None if side is None else side - form.constant for side in (row.lb, row.ub))
                found.limits.extend(_sides(row.name, amounts, lower, upper, row))
            else:
                found.others.append(row)
        for variable, built in self._ranges:
            lower, upper, whole = now = _range(variable)
            if now == built:
                continue
            if id(variable) not in pair or whole or lower is None or lower < 0:
                raise ModelError(
                    f"the range of {quoted(variable.name)} was changed. State that as a constraint."
                )
            amounts = np.zeros(len(problem.mdp.cost))
            amounts[pair[id(variable)]] = 1
            found.limits.extend(_sides(variable.name, amounts, lower or None, upper, None))
        return found

    def _added_rows(self) -> list[Any]:
        active = {id(row): row for row in _active_rows(self._model)}
        added = [row for row in active.values() if not self.has_built(row)]
        changed = [row for row, expr in self._rows if id(row) not in active or row.expr is not expr]
        changed += [row for row in added if row.ctype is pyo.Objective]
        changed += [objective for objective, sense in self._senses if objective.sense != sense]
        for part in self._model.component_objects(active=True):
            if part.ctype not in _UNDERSTOOD:
                raise ModelError(
                    f"{quoted(part.name)} is a {part.ctype.__name__}, against which a policy cannot be "
                    "checked. State it with variables and constraints."
                )
        if changed:
            raise ModelError(
                f"{quoted(changed[0].name)} is not as it was built, so an answer could not be checked "
                "against the question. Only add constraints; for other bounds, call `formulate` again."
            )
        return added


def _active_rows(model: Any) -> list[Any]:
    return list(model.component_data_objects((pyo.Constraint, pyo.Objective), active=True))


def _range(variable: Any) -> tuple[Any, Any, bool]:
    lower, upper = (variable.value, variable.value) if variable.fixed else variable.bounds
    return lower, upper, variable.is_integer()


def _sides(name: str, amounts: Any, lower: float | None, upper: float | None, row: Any) -> Iterator[Added]:
    if not np.isfinite(amounts).all():
        raise ModelError(f"the constraint {quoted(name)} has an infinite or NaN coefficient. Correct it.")
    if upper is not None:
        yield Added(
            Constraint(name, Measure(amounts), float(upper), Kind.ADDED, two_sided=lower == upper), row, 1
        )
    if lower is not None:
        yield Added(
            Constraint(f"-{name}", Measure(-amounts), 0.0 - lower, Kind.ADDED, two_sided=lower == upper),
            row,
            -1,
        )


def is_met(constraint: Any) -> bool:
    """Whether the constraint holds at the variables' values, to a relative 1e-9 of its terms."""
    form = generate_standard_repn(constraint.body, quadratic=False)
    body = pyo.value(constraint.body, exception=False)
    if body is None:
        return False
    terms = sum(abs(a * v.value) for a, v in zip(form.linear_coefs, form.linear_vars, strict=True))
    lower, upper = (
        -math.inf if constraint.lb is None else constraint.lb,
        math.inf if constraint.ub is None else constraint.ub,
    )
    tolerance = LIMIT_TOLERANCE * max(terms, abs(body))
    return bool(lower - tolerance <= body <= upper + tolerance)
