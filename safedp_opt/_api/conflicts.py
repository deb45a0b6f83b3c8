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


def constraints_in_proof(ledger: Ledger) -> list[Constraint] | None:
    """Return the constraints with a nonzero multiplier in the proof of infeasibility, the heaviest first.

    Returns None if there are few enough constraints to test one by one, or if the multipliers are not the
    whole proof.
    """
    question, weights = ledger.question, ledger.refutation and ledger.refutation.multipliers[1:]
    if weights is None or len(question.constraints) <= _MOST_NAMED:
        return None
    if question.relative is not None or barred_pairs(question).any():  # these have no multipliers here
        return None
    order = np.argsort(-weights * question.limit_sizes, kind="stable")
    return [question.start_constraints[i] for i in order if weights[i]]


def describe_conflict(
    question: Question, settings: Settings, proven: list[Constraint] | None = None
) -> str | None:
    """Name an irreducible infeasible subset of the constraints, and the nearest limits that can be met.

    The subset is found by a deletion filter: drop each constraint without which the rest still conflict. A
    long list of `proven` constraints is reported unfiltered. Returns None if the LP relaxation is feasible,
    so that the cause is the demand for a deterministic policy or a per-state bound.
    """
    relaxed = question.relaxed()
    constraints = tuple(proven or relaxed.constraints)
    is_long = proven is not None and len(proven) > _MOST_NAMED

    @cache
    def solve_subproblem(least: int | None, kept: tuple[int, ...]) -> tuple[bool, float]:
        """Minimise the measure of constraint `least` subject to the rest of `kept`.

        Returns whether that is infeasible, and the minimum.
        """
        nothing = Measure(np.zeros(len(question.mdp.cost)))
        side = relaxed.minimising(nothing if least is None else constraints[least].measure)
        side = replace(side, constraints=tuple(constraints[i] for i in kept if i != least))
        ledger = solve_convex(
            Search.of(side, settings.for_side_question("auto", LEAST_RISK_GAP * 100))
        ).ledger
        return ledger.status is Status.INFEASIBLE, ledger.upper if ledger.ray is None else math.inf

    conflicting = tuple(range(len(constraints)))
    if not question.is_convex and not proven and not solve_subproblem(None, conflicting)[0]:
        return None
    for i in () if is_long else reversed(conflicting):
        if solve_subproblem(i, conflicting)[0]:
            conflicting = tuple(other for other in conflicting if other != i)
    if not conflicting:
        return None
    nearest = []
    for i in conflicting[: 1 if is_long else _MOST_NAMED]:
        c, least = constraints[i], solve_subproblem(i, conflicting)[1]
        if math.isfinite(least):
            initial = 0.0 if c.measure.initial is None else float(question.start @ c.measure.initial)
            nearest.append(_text(c, round_to_feasible_side(c.figure(least + initial), c.negated)))
    names = [_text(constraints[i], f"{constraints[i].asked:.10g}") for i in conflicting]
    if len(names) == 1:
        advice = f" The nearest limit that can be met is {nearest[0]}." if nearest else " Loosen it."
        return f"No policy meets {names[0]}.{advice}"
    listed = names[:_MOST_NAMED]
    if len(names) > _MOST_NAMED:
        listed.append(f"{len(names) - _MOST_NAMED} more")
    advice = ""
    if nearest:
        subject = "limits are" if len(nearest) > 1 else "limit is"
        advice = f" Keeping the rest of these, the nearest {subject} {' or '.join(nearest)}."
    elif is_long:
        advice = " Loosen several of them."
    return f"No policy meets {' and '.join(listed)} together.{advice}"


def _text(c: Constraint, limit: str) -> str:
    return f"{c.title} {'>=' if c.negated else '<='} {limit}"


def round_to_feasible_side(number: float, down: bool = False) -> str:
    """Format a limit to ten digits, rounded to the side on which it can be met."""
    context = Context(prec=10, rounding=ROUND_FLOOR if down else ROUND_CEILING)
    return f"{float(context.create_decimal(f'{number:.14g}')):.10g}"
