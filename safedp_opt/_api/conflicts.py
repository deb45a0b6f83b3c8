"""Which constraints of an infeasible question conflict, and the nearest limits that can be met."""

import math
from dataclasses import replace
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from functools import cache

import numpy as np

from safedp_opt._checks.gap import Status
from safedp_opt._checks.ledger import Ledger
from safedp_opt._checks.scope import barred_pairs
from safedp_opt._methods.driver import solve_convex
from safedp_opt._methods.search import Search
from safedp_opt._methods.settings import Settings
from safedp_opt._model.question import Constraint, Measure, Question
from safedp_opt._tuning import LEAST_RISK_GAP

_MOST_NAMED = 4


def suspects(ledger: Ledger) -> list[Constraint] | None:
    """Those in the proof, the weightiest first, if there are too many constraints to try one by one."""
    question, weights = ledger.question, ledger.refutation and ledger.refutation.multipliers[1:]
    if weights is None or len(question.constraints) <= _MOST_NAMED:
        return None
    if question.relative is not None or barred_pairs(question).any():  # the weights leave those out
        return None
    order = np.argsort(-weights * question.limit_sizes, kind="stable")
    return [question.start_constraints[i] for i in order if weights[i]]


def conflict(question: Question, settings: Settings, proven: list[Constraint] | None = None) -> str | None:
    """None if only the demand for a pure policy, or a bound at several states, is in the way."""
    relaxed = question.relaxed()
    constraints = tuple(proven or relaxed.constraints)
    is_long = proven is not None and len(proven) > _MOST_NAMED

    @cache
    def solved(least: int | None, kept: tuple[int, ...]) -> tuple[bool, float]:
        """Whether the `kept` constraints but for one conflict, and else the least of that one's measure."""
        nothing = Measure(np.zeros(len(question.mdp.cost)))
        side = relaxed.minimising(nothing if least is None else constraints[least].measure)
        side = replace(side, constraints=tuple(constraints[i] for i in kept if i != least))
        ledger = solve_convex(
            Search.of(side, settings.for_side_question("auto", LEAST_RISK_GAP * 100))
        ).ledger
        return ledger.status is Status.INFEASIBLE, ledger.upper if ledger.ray is None else math.inf

    culprits = tuple(range(len(constraints)))
    if not question.is_convex and not proven and not solved(None, culprits)[0]:
        return None
    for i in () if is_long else reversed(culprits):
        if solved(i, culprits)[0]:
            culprits = tuple(other for other in culprits if other != i)
    if not culprits:
        return None
    nearest = []
    for i in culprits[: 1 if is_long else _MOST_NAMED]:
        c, least = constraints[i], solved(i, culprits)[1]
        if math.isfinite(least):
            initial = 0.0 if c.measure.initial is None else float(question.start @ c.measure.initial)
            nearest.append(_text(c, _typable(c.figure(least + initial), c.negated)))
    names = [_text(constraints[i], f"{constraints[i].asked:.10g}") for i in culprits]
    if len(names) == 1:
        advice = f" The nearest limit that can be met is {nearest[0]}." if nearest else " Loosen it."
        return f"No policy meets {names[0]}.{advice}"
    more = [f"{len(names) - _MOST_NAMED} more"] * (len(names) > _MOST_NAMED)
    advice = f" Keeping the rest of these, the nearest {'limits are' if nearest[1:] else 'limit is'} "
    advice = f"{advice}{' or '.join(nearest)}." if nearest else " Loosen several of them." * is_long
    return f"No policy meets {' and '.join(names[:_MOST_NAMED] + more)} together.{advice}"


def _text(c: Constraint, limit: str) -> str:
    return f"{c.title} {'>=' if c.negated else '<='} {limit}"


def _typable(number: float, down: bool) -> str:
    """Rounded to the side on which it can be met."""
    context = Context(prec=10, rounding=ROUND_FLOOR if down else ROUND_CEILING)
    return f"{float(context.create_decimal(f'{number:.14g}')):.10g}"
