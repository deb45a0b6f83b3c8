"""What a user has added to a formulation, and how an answer is checked against it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn

from safedp_opt._analysis.problem import Problem
from safedp_opt._model.errors import ModelError, quoted
from safedp_opt._model.question import Limit

_ROUNDING = 1e-12


class Added(NamedTuple):
    """One side of a linear constraint on the visits: a budget like any other."""

    limit: Limit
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
        self._built = {row: row.expr for row in self._active((pyo.Constraint, pyo.Objective))}
        self._ranges = [(v, self._range(v)) for v in model.component_data_objects(pyo.Var)]
        self._identities = {*map(id, self._built), *(id(variable) for variable, _ in self._ranges)}

    def has_built(self, component: Any) -> bool:
        return id(component) in self._identities

    def _active(self, kinds: Any) -> Iterator[Any]:
        yield from self._model.component_data_objects(kinds, active=True)

    @staticmethod
    def _range(variable: Any) -> tuple[Any, Any, bool]:
        lower, upper = (variable.value, variable.value) if variable.fixed else variable.bounds
        return lower, upper, variable.is_integer()

    def extension(self, problem: Problem) -> Extension:
        active = dict.fromkeys(self._active((pyo.Constraint, pyo.Objective)))
        changed = [row for row, expr in self._built.items() if row not in active or row.expr is not expr]
        changed += [row for row in active if row.ctype is pyo.Objective and row not in self._built]
        if changed:
            raise ModelError(
                f"{quoted(changed[0].name)} is not as it was built, so an answer could not be checked "
                "against the question. Only add constraints; for other bounds, call `formulate` again."
            )
        visits = self._model.x.values() if hasattr(self._model, "x") else ()
        pair = {id(x): int(k) for x, k in zip(visits, problem.pure.origin.indices, strict=False)}
        found = Extension([], [])
        for row in active:
            if row not in self._built:
                self._sort(found, problem, pair, row.name, row.body, (row.lb, row.ub), row)
        for variable, built in self._ranges:
            if (now := self._range(variable)) != built:
                if id(variable) not in pair or now[2] or now[0] is None or now[0] < 0:
                    raise ModelError(
                        f"the range of {quoted(variable.name)} was changed. State that as a constraint."
                    )
                amounts = np.zeros(len(problem.mdp.cost))
                amounts[pair[id(variable)]] = 1
                found.limits.extend(_sides(variable.name, amounts, now[0] or None, now[1], None))
        return found

    @staticmethod
    def _sort(
        found: Extension, problem: Problem, pair: dict[int, int], name: str, body: Any, sides: Any, row: Any
    ) -> None:
        form = generate_standard_repn(body, quadratic=False)
        if not form.is_linear() or any(id(variable) not in pair for variable in form.linear_vars):
            found.others.append(row)
            return
        amounts = np.zeros(len(problem.mdp.cost))
        amounts[[pair[id(variable)] for variable in form.linear_vars]] = form.linear_coefs
        if not np.isfinite(amounts).all():
            raise ModelError(f"the constraint {quoted(name)} has an infinite or NaN coefficient. Correct it.")
        lower, upper = (None if side is None else side - form.constant for side in sides)
        found.limits.extend(_sides(name, amounts, lower, upper, row))


def _sides(name: str, amounts: Any, lower: float | None, upper: float | None, row: Any) -> Iterator[Added]:
    if upper is not None:
        yield Added(Limit(name, amounts, float(upper), _ROUNDING), row, 1)
    if lower is not None:
        yield Added(Limit(f"-{name}", -amounts, 0.0 - lower, _ROUNDING), row, -1)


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
    tolerance = 1e-9 * max(terms, abs(body))
    return bool(lower - tolerance <= body <= upper + tolerance)
