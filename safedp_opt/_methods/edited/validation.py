"""Raise a `ModelError` that names any edit of a Pyomo model that would be silently ignored or relaxed."""

import contextlib
import math
from collections.abc import Iterable, Iterator
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.expr.relational_expr import RelationalExpression
from pyomo.core.expr.visitor import identify_mutable_parameters
from pyomo.core.kernel.base import ICategorizedObject

from safedp_opt._methods.edited.held import EditableModel, numeric_bounds, variables_in
from safedp_opt._model.errors import ModelError, quoted
from safedp_opt._tolerances import LIMIT_TOLERANCE, SIGNIFICANT

_UNDERSTOOD = (
    *(pyo.Var, pyo.Constraint, pyo.Objective, pyo.Expression),
    *(pyo.Param, pyo.Set, pyo.SetOf, pyo.RangeSet, pyo.Block, pyo.Suffix),
)
_CONSTRAINT_LIKE = (pyo.Constraint, ConstraintData, RelationalExpression, ICategorizedObject)


def check_components(held: EditableModel) -> None:
    """Each active component must be of a kind that can be checked, and the built ones must still be there."""
    model = held.model
    for part in model.component_objects(active=True):
        if part.ctype not in _UNDERSTOOD:
            raise ModelError(
                f"{quoted(part.name)} is a {part.ctype.__name__}, against which a policy cannot be "
                "checked. State it with variables and constraints."
            )
        if part.ctype is pyo.Suffix and part.local_name == "sosno" and len(part):
            raise ModelError(
                f"the Suffix {quoted(part.name)} declares special ordered sets, against which a policy "
                "cannot be checked. State them with binary variables and constraints."
            )
    for name, part in held.components.items():
        if part.ctype is pyo.Var and _lacks_a_member(held, name):
            raise ModelError(
                f"the variable {quoted(name)} was removed or replaced, and the answer is read from it. "
                "Call `formulate` again, and give your own component another name."
            )
        if part.ctype is pyo.Param and part.parent_block() is None and _is_param(model.component(name)):
            raise ModelError(
                f"the Param {quoted(name)} was replaced, but the rows still use the one that was built. "
                "Call `formulate` again, and set its value in place."
            )
    for name, argument in (("max_risk", "max_risk"), ("limit", "budgets")):
        if name in vars(model) and model.component(name) is None:
            raise ModelError(
                f"model.{name} was set, but the model was built without such a limit, so no row uses it. "
                f"Pass {argument}= to `formulate`."
            )
    for block in model.block_data_objects(active=True):
        _check_attributes(block, model)


def _lacks_a_member(held: EditableModel, name: str) -> bool:
    part = held.components[name]
    return part.parent_block() is None or not set(map(id, held.members(name))) <= set(map(id, part.values()))


def _is_param(component: Any) -> bool:
    return component is not None and component.ctype is pyo.Param


def _check_attributes(block: Any, model: Any) -> None:
    """Refuse a bare inequality or a list of constraints: Pyomo stores them where no solver sees them."""
    for name, value in vars(block).items():
        if name.startswith("_") or block.component(name) is not None:
            continue
        members = value.values() if isinstance(value, dict) else value
        if not isinstance(value, dict | list | tuple):
            members = [value]
        if unused := {id(member) for member in members if isinstance(member, _CONSTRAINT_LIKE)}:
            for row in model.component_data_objects(pyo.Constraint):
                unused -= {id(row), id(row.parent_component()), id(row.expr)}
        if unused:
            raise ModelError(
                f"{quoted(name)} is a plain attribute of the model and no component, so it would be ignored. "
                "State it as a Constraint or a ConstraintList of pyomo.environ, or delete it."
            )


def check_expressions(model: Any, parts: Iterable[Any]) -> None:
    """The rows and the objective that the user wrote must have values, and use this model's variables."""
    for part in parts:
        for variable in variables_in(part):
            # A variable has no parent once its own model has been garbage collected.
            if variable.parent_component() is None or variable.model() is not model:
                raise ModelError(
                    f"{quoted(part.name)} uses the variable {quoted(variable.name)}, which was deleted or "
                    "belongs to another model. Use a variable of this model."
                )
        with _evaluating(part):
            for parameter in identify_mutable_parameters(part.expr):
                parameter()
            if part.ctype is pyo.Constraint:
                part.to_bounded_expression(evaluate_bounds=True)


def check_variables(changed: list[Any], own: list[Any]) -> None:
    """Check the built variables whose range was changed, and the user's own."""
    for variable in (*changed, *own):
        with _evaluating(variable):
            lower, upper = numeric_bounds(variable)
        if variable.fixed:
            _check_fixed(variable, lower, upper)
        elif not (variable.is_continuous() or variable.is_integer()):
            raise ModelError(
                f"the domain of {quoted(variable.name)} is not an interval of real numbers or of integers, "
                "so a solver would not keep to it. Write a stepped variable as its step times an integer "
                "variable, and choose among listed values with binary variables."
            )
    for variable in own:  # no solver sees the bounds of a variable that no row uses
        lower, upper = numeric_bounds(variable)
        if lower > upper:
            raise ModelError(
                f"no value of its domain lies within the bounds of {quoted(variable.name)}. Correct them."
            )


def _check_fixed(variable: Any, lower: float, upper: float) -> None:
    """Refuse a fixed value outside the variable's bounds or domain, which Pyomo would ignore."""
    if (value := variable.value) is None or not math.isfinite(value):
        raise ModelError(f"{quoted(variable.name)} is fixed but has no value. Give `fix` a finite number.")
    nearest = min(max(round(value) if variable.is_integer() else value, lower), upper)
    is_near = math.isclose(value, nearest, rel_tol=LIMIT_TOLERANCE, abs_tol=SIGNIFICANT)
    if lower > upper or not is_near or nearest not in variable.domain:
        raise ModelError(
            f"{quoted(variable.name)} is fixed at {value}, which its bounds or its domain rule out. "
            "Fix it at another value, or widen them."
        )


@contextlib.contextmanager
def _evaluating(part: Any) -> Iterator[None]:
    """Turn a `ValueError` from evaluating `part` into a `ModelError` that names it."""
    try:
        yield
    except ValueError as error:
        raise ModelError(f"{quoted(part.name)} is not valid: {' '.join(str(error).split())}") from error
