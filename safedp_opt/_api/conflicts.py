"""Which constraints of an infeasible question conflict, and the nearest limits that can be met."""

import math
from dataclasses import replace
from decimal import ROUND_CEILING, ROUND_FLOOR, Context

import numpy as np

from safedp_opt._checks.gap import Status
from safedp_opt._methods.criteria.solving import solve_any
from safedp_opt._methods.search import Search
from safedp_opt._methods.settings import Settings
from safedp_opt._model.question import Constraint, Measure, Question
from safedp_opt._tuning import LEAST_RISK_GAP

_MOST_NAMED = 4


def conflict(question: Question, settings: Settings) -> str | None:
    """None if only the demand for a pure policy, or a bound at several states, is in the way."""
    relaxed = question.relaxed()

    def solved(objective: Measure, constraints: list[Constraint]) -> Search:
        side = replace(relaxed.minimising(objective), constraints=tuple(constraints))
        return solve_any(Search.of(side, settings.aside(gap=LEAST_RISK_GAP * 100)))

    def is_infeasible(constraints: list[Constraint]) -> bool:
        nothing = Measure(np.zeros(len(question.mdp.cost)))
        return solved(nothing, constraints).ledger.status is Status.INFEASIBLE

    culprits = list(relaxed.constraints)
    if not question.is_convex and not is_infeasible(culprits):
        return None
    for c in reversed(relaxed.constraints):
        if is_infeasible(others := [other for other in culprits if other is not c]):
            culprits = others
    if not culprits:
        return None
    nearest = []
    for c in culprits[:_MOST_NAMED]:
        ledger = solved(c.measure, [other for other in culprits if other is not c]).ledger
        if math.isfinite(ledger.upper) and ledger.ray is None:
            initial = 0.0 if c.measure.initial is None else float(question.start @ c.measure.initial)
            nearest.append(_text(c, _typable(c.figure(ledger.upper + initial), c.negated)))
    names = [_text(c, f"{c.asked:.10g}") for c in culprits]
    if len(names) == 1:
        advice = f" The nearest limit that can be met is {nearest[0]}." if nearest else " Loosen it."
        return f"No policy meets {names[0]}.{advice}"
    more = [f"{len(names) - _MOST_NAMED} more"] * (len(names) > _MOST_NAMED)
    advice = f" Keeping the rest of these, the nearest limits are {' or '.join(nearest)}." if nearest else ""
    return f"No policy meets {' and '.join(names[:_MOST_NAMED] + more)} together.{advice}"


def _text(c: Constraint, limit: str) -> str:
    return f"{c.title} {'>=' if c.negated else '<='} {limit}"


def _typable(number: float, down: bool) -> str:
    """Rounded to the side on which it can be met."""
    context = Context(prec=10, rounding=ROUND_FLOOR if down else ROUND_CEILING)
    return f"{float(context.create_decimal(f'{number:.14g}')):.10g}"
