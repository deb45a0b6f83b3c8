"""Read an edited Pyomo model back into a `Question`, and list the edits that a question cannot express."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn

from safedp_opt._methods.edited import validation
from safedp_opt._methods.edited.held import EditableModel, Range, variables_in
from safedp_opt._model.asking import checked_risk
from safedp_opt._model.errors import ModelError, quoted
from safedp_opt._model.numbers import parse_number
from safedp_opt._model.question import Constraint, Goal, Kind, Measure, Question
from safedp_opt._model.types import Floats

# Each added constraint stores a coefficient for every pair. If they would need more entries than this in all,
# they are tested as `conditions` instead.
_MOST_ENTRIES = 20_000_000


@dataclass
class Edits:
    stated: Question
    """The question as it was built, with the limits that the Params currently hold."""
    question: Question
    """`stated`, less the limits whose rows were edited, plus each added row that is linear in the visits."""
    own_variables: list[Any]
    """The variables that the user added."""
    added: dict[str, Any] = field(default_factory=dict)
    """The Pyomo row behind each added constraint of `question`, by the constraint's key."""
    bounded: dict[str, int] = field(default_factory=dict)
    """For each added constraint that comes from a bound on a visit variable: that variable's pair, by key."""
    conditions: list[Any] = field(default_factory=list)
    """The user's other rows, and the other variables whose range was changed. A policy must satisfy them."""
    structure: list[Any] = field(default_factory=list)
    """The rows and variables that may have ceased to describe this MDP. A policy need not satisfy them."""
    objective: Any = None
    """The Pyomo objective, if it is not a linear function of the visits alone."""
    linear_part: Measure | None = None
    """The terms of that objective that are linear in the visits. Minimising them suggests a policy."""
    is_relaxed: bool = False
    """Whether the model may have solutions that are not the occupation measure of any policy."""
    is_plain: bool = True
    """Whether `question` expresses the whole edited model."""


def read_edits(held: EditableModel) -> Edits:
    """Validate the model as it stands, and classify every difference from the model that was built."""
    validation.check_components(held)
    stated = _with_current_limits(held)
    active = {id(row): row for row in held.model.component_data_objects(pyo.Constraint, active=True)}
    touched = {id(row) for row, expr in held.rows if id(row) not in active or row.expr is not expr}
    if held.big_ms:
        big_ms = zip(held.members("link"), held.members("most_visits"), held.big_ms, strict=True)
        touched |= {id(row) for row, big_m, built in big_ms if big_m.value != built}
    intact = {id(row) for row, _ in held.rows} - touched
    rows = [row for key, row in active.items() if key not in intact]
    objective = _active_objective(held)
    as_built = (
        objective is held.objective and objective.expr is held.goal[0] and objective.sense == held.goal[1]
    )
    written = rows if as_built else [*rows, objective]
    validation.check_expressions(held.model, written)
    own_variables = _own_variables(held, written)
    changed = [(variable, built) for variable, built in held.ranges if not built.matches(variable)]
    variables = [variable for variable, _ in changed]
    validation.check_variables(variables, own_variables)
    if not held.has_visits:
        is_plain = as_built and not (touched or rows or variables)
        own = None if as_built else objective
        return Edits(
            stated, stated, own_variables, structure=rows + variables, objective=own, is_plain=is_plain
        )

    edits, limit_rows = Edits(stated, stated, own_variables), set(map(id, held.members("risk", "budget")))
    edits.structure = [row for row in rows if id(row) in touched and id(row) not in limit_rows]
    edits.is_plain = touched <= limit_rows
    widened = (built.is_exceeded_by(variable) for variable, built in changed)
    edits.is_relaxed = not edits.is_plain or any(widened)
    _release_limits(held, edits, touched | set(map(id, variables)))
    reader = _LinearEditReader(held, edits)
    reader.add([row for row in rows if id(row) not in touched or id(row) in limit_rows], variables)
    if not as_built:
        reader.set_objective(objective)
    edits.is_plain &= not (edits.conditions or edits.structure or edits.objective is not None)
    return edits


def _own_variables(held: EditableModel, parts: list[Any]) -> list[Any]:
    """Return the variables that the user declared, and any others in `parts`, such as a disjunction's."""
    found = [*held.model.component_data_objects(pyo.Var), *(v for part in parts for v in variables_in(part))]
    built = {id(variable) for variable, _ in held.ranges}
    return list({id(variable): variable for variable in found if id(variable) not in built}.values())


def _with_current_limits(held: EditableModel) -> Question:
    def limit(c: Constraint) -> float:
        if c.kind is Kind.RISK:
            return checked_risk(held.parts.max_risk.value)
        return parse_number(held.parts.limit[c.parameter].value, f"the limit on {quoted(c.name)}")

    question = held.problem.question
    return replace(question, constraints=tuple(c.at(limit(c)) for c in question.constraints))


def _active_objective(held: EditableModel) -> Any:
    objectives = list(held.model.component_data_objects(pyo.Objective, active=True))
    if not objectives:
        raise ModelError("the model has no active objective. Activate one, or add your own.")
    if len(objectives) > 1:
        names = " and ".join(quoted(objective.name) for objective in objectives[:2])
        raise ModelError(f"both {names} are active objectives. Deactivate all but one.")
    return objectives[0]


def _release_limits(held: EditableModel, edits: Edits, touched: set[int]) -> None:
    """Remove from the question each limit whose rows or variables the user has changed."""

    def is_touched(*names: str) -> bool:
        return any(id(member) in touched for member in held.members(*names))

    question, rows = edits.question, held.lp.in_order(held.parts, "risk", "budget")
    released = {
        limit.constraint.key
        for limit, row in zip(held.lp.limits, rows, strict=True)
        if id(row) in touched and limit is not held.lp.risk
    }
    frees_risk = is_touched("guard", "ahead", "s") if question.per_state else is_touched("risk")
    kept = tuple(
        c for c in question.constraints if not (frees_risk if c.kind is Kind.RISK else c.key in released)
    )
    edits.question = replace(question, constraints=kept)
    if frees_risk and question.per_state:
        edits.structure += [part for part in held.members("s", "risk") if id(part) not in touched]
    if is_touched("relative", "relative_choice"):
        edits.question = replace(edits.question, relative=None)
        edits.structure += [
            row for row in held.members("relative", "relative_choice") if id(row) not in touched
        ]


class _LinearEditReader:
    """Adds to the question those rows, bounds and objectives that are linear in the visits."""

    def __init__(self, held: EditableModel, edits: Edits) -> None:
        self.edits, self.pairs = edits, len(held.problem.mdp.cost)
        self.pair_of = dict(zip(map(id, held.members("x")), held.lp.counted.tolist(), strict=True))

    def _measure(self, amounts: Floats) -> Measure:
        """Return the measure Σ amounts·x. Under long-run averages x is a frequency, so they are rates."""
        return (
            Measure(amounts) if self.edits.question.is_total else Measure(np.zeros(self.pairs), rates=amounts)
        )

    def _linear(self, expression: Any, name: str) -> tuple[Floats, float] | None:
        """Return the coefficient of each pair and the constant, or None unless it is linear in the visits."""
        form = generate_standard_repn(expression, quadratic=False)
        if not np.isfinite([*form.linear_coefs, form.constant]).all():
            raise ModelError(f"{quoted(name)} has an infinite or NaN coefficient. Correct it.")
        if not form.is_linear() or not all(id(variable) in self.pair_of for variable in form.linear_vars):
            return None
        amounts = np.zeros(self.pairs)
        amounts[[self.pair_of[id(variable)] for variable in form.linear_vars]] = form.linear_coefs
        return amounts, float(form.constant)

    def add(self, rows: list[Any], variables: list[Any]) -> None:
        """Add each row and variable bound to the question if possible, and otherwise to the conditions."""
        edits, budgets = self.edits, []
        fits = (len(rows) + len(variables)) * self.pairs <= _MOST_ENTRIES
        for row in rows:
            if fits and (linear := self._linear(row.body, row.name)):
                amounts, constant = linear
                lower, upper = (None if side is None else side - constant for side in (row.lb, row.ub))
                sides = list(self._constraints_for(row.name, amounts, lower, upper))
                edits.added |= {side.key: row for side in sides}
                budgets += sides
            else:
                edits.conditions.append(row)
        for variable in variables:
            *sides_now, is_integer = Range.of(variable)
            lower, upper = (None if side is None else pyo.value(side) for side in sides_now)
            if fits and id(variable) in self.pair_of and not is_integer and lower is not None and lower >= 0:
                amounts = np.eye(1, self.pairs, self.pair_of[id(variable)]).ravel()
                sides = list(self._constraints_for(variable.name, amounts, lower or None, upper))
                edits.bounded |= {side.key: self.pair_of[id(variable)] for side in sides}
                budgets += sides
            else:
                edits.conditions.append(variable)
        edits.question = replace(edits.question, constraints=(*edits.question.constraints, *budgets))

    def _constraints_for(
        self, name: str, amounts: Floats, lower: float | None, upper: float | None
    ) -> Iterator[Constraint]:
        """Yield one ≤ constraint for each bound that is given. A lower bound is negated."""
        if any(name == c.name or f"-{name}" == c.name for c in self.edits.question.constraints):
            name = f"model.{name}"
        if upper is not None:
            yield Constraint(name, self._measure(amounts), float(upper), Kind.ADDED, two_sided=lower == upper)
        if lower is not None:
            yield Constraint(
                name, self._measure(-amounts), 0.0 - lower, Kind.ADDED, two_sided=lower == upper, negated=True
            )

    def set_objective(self, objective: Any) -> None:
        """Make this the question's objective. If it is not linear in the visits, record it in the edits."""
        sign, linear = int(objective.sense), self._linear(objective.expr, objective.name)
        amounts, constant = linear or (np.zeros(self.pairs), 0.0)
        goal = Goal(f"model.{objective.name}", sign, constant)
        self.edits.question = replace(
            self.edits.question, objective=self._measure(sign * amounts + 0.0), goal=goal
        )
        if not linear:
            form, linear_part = generate_standard_repn(objective.expr, quadratic=False), np.zeros(self.pairs)
            for amount, variable in zip(form.linear_coefs, form.linear_vars, strict=True):
                if id(variable) in self.pair_of:
                    linear_part[self.pair_of[id(variable)]] = sign * amount
            self.edits.objective, self.edits.linear_part = objective, Measure(linear_part)
