"""A question's constraints in the user's terms, with their values under a checked policy and their prices."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from safedp_opt._checks.policies import CheckedPolicy
from safedp_opt._model.imports import pd
from safedp_opt._model.question import Constraint, Kind, Question
from safedp_opt._model.request import set_named
from safedp_opt._model.types import Floats
from safedp_opt._results import tables


class ConstraintRow(NamedTuple):
    constraint: str
    sense: str
    value: float | None
    limit: float
    price: float | None
    """The improvement of the objective per unit by which the limit is relaxed, or for an equation, raised."""
    holds: bool | None


def constraint_rows(
    question: Question, policy: CheckedPolicy | None, prices: Floats | None
) -> list[ConstraintRow]:
    """Return a row for each constraint, and one for both halves of an equation.

    `holds` says whether the policy meets the whole question, so it is the same in every row.
    """
    position = {(c.kind, c.key): j for j, c in enumerate(question.start_constraints)}
    rows: list[ConstraintRow] = []
    probabilities = {str(term) for term in question.terms if term.criterion == "reach"}
    for c in question.constraints:
        j = position.get((c.kind, c.key), -1)
        price = None if prices is None else tables.finite(prices[j])
        if is_second_half(question, c):
            upper = rows[-1].price
            rows[-1] = rows[-1]._replace(price=None if upper is None or price is None else upper - price)
            continue
        if c.negated:
            sense = ">="
        elif c.two_sided:
            sense = "=="
        else:
            sense = "<="
        value = None if policy is None else c.figure(_value(question, c, policy, j))
        if value is not None and c.title in probabilities:
            value = min(value, 1.0)
        holds = None if policy is None else policy.holds
        rows.append(ConstraintRow(c.title, sense, value, c.asked + 0.0, price, holds))
    return rows


def budget_rows(
    question: Question, policy: CheckedPolicy | None, prices: Floats | None
) -> dict[str, dict[str, float | None]]:
    """Return the use, limit and price of each budget, and of each row that was added to a Pyomo model."""
    return {
        c.key: {
            "used": None if policy is None else tables.finite(_value(question, c, policy, j)),
            "limit": c.limit,
            "price": None if prices is None else tables.finite(prices[j]),
        }
        for j, c in enumerate(question.start_constraints)
        if c.kind in (Kind.BUDGET, Kind.ADDED)
    }


def risk_price(question: Question, rows: Sequence[ConstraintRow], is_optimal: bool) -> float | None:
    """What the objective gains per unit of extra risk, however the bound on the risk was written.

    Without such a bound it is zero, unless some other limit may be holding the risk down.
    """
    stated = [c for c in question.constraints if not is_second_half(question, c)]
    prices = [row.price for c, row in zip(stated, rows, strict=True) if _bounds_risk(question, c)]
    if prices:
        return None if None in prices else sum(filter(None, prices), 0.0)
    limits_a_probability = any(c.term is not None and c.term.criterion == "reach" for c in stated)
    if not is_optimal or question.deterministic or question.relative is not None or limits_a_probability:
        return None
    return 0.0


def _bounds_risk(question: Question, c: Constraint) -> bool:
    term, mdp = c.term, question.user_model
    if term is None or c.negated or term.discounted != question.discounted_risk or term.criterion != "reach":
        return False
    if term.until is not None or term.within is not None or term.missed or term.thresholds:
        return False
    return np.array_equal(set_named(mdp, term.name), mdp.is_forbidden)


def is_second_half(question: Question, c: Constraint) -> bool:
    """Whether `c` is the ≥ half of an equation, which is reported in the row of the ≤ half."""
    return (
        c.two_sided
        and c.negated
        and any((o.kind, o.key) == (c.kind, c.name) for o in question.start_constraints)
    )


def _value(question: Question, c: Constraint, policy: CheckedPolicy, row: int) -> float:
    if c.per_state and policy.by_state is not None:
        return float(policy.by_state[question.guarded].max())
    return float(policy.usage[row] + (0 if c.measure.initial is None else question.start @ c.measure.initial))


def constraint_table(rows: Iterable[ConstraintRow]) -> pd.DataFrame:
    table = pd.DataFrame(list(rows), columns=list(ConstraintRow._fields))
    return table.astype({"value": float, "limit": float, "price": float})
