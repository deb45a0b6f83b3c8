"""Explain why no policy meets the limits, and which limits can be met instead."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from safedp_opt._api.conflicts import constraints_in_proof, describe_conflict, round_to_feasible_side
from safedp_opt._api.staying import note_on_running_forever
from safedp_opt._checks.gap import Status
from safedp_opt._checks.ledger import Ledger
from safedp_opt._checks.scope import Scope
from safedp_opt._clock import Clock
from safedp_opt._methods.driver import solve_convex
from safedp_opt._methods.parametric.safest import least_risk, least_risks, safest_search
from safedp_opt._methods.running import running
from safedp_opt._methods.search import Search
from safedp_opt._methods.settings import Settings
from safedp_opt._model.costs import as_typed
from safedp_opt._model.errors import quoted
from safedp_opt._model.naming import listed_states, quoted_state
from safedp_opt._model.question import Constraint, Kind, Measure, Question
from safedp_opt._reductions.posing import model_of_risk
from safedp_opt._results.solution import Account
from safedp_opt._tolerances import NOISE


def deferred_explanation(ledger: Ledger, settings: Settings) -> Callable[[], Account]:
    """Return a function that works out the explanation, within the time that the search left unused.

    It holds a fresh copy of the question, so that the search's cached arrays can be freed.
    """
    question = replace(ledger.question, mdp=replace(ledger.question.mdp))
    return partial(
        _explain,
        question,
        constraints_in_proof(ledger),
        settings.for_side_question(),
        settings.clock.remaining,
    )


def _explain(
    question: Question, proven: list[Constraint] | None, settings: Settings, seconds: float
) -> Account:
    with running(clock := Clock(seconds)):
        return Account(*_why_infeasible(question, proven, replace(settings, clock=clock)))


def _why_infeasible(
    question: Question, proven: list[Constraint] | None, settings: Settings
) -> tuple[str, float | None]:
    """Return the reason, and the least risk from the start if it was computed."""
    mdp = question.mdp
    least = None
    if not question.needs_memory or (question.user_model.discount < 1 and question.run_length is None):
        model = model_of_risk(question)
        least = least_risk(safest_search(Question(model, Measure.risk(model)), settings))
    unconstrained = Scope(replace(question, constraints=(), relative=None))
    if unconstrained.infeasible_sources.size:
        return _never_ends(question, listed_states(mdp, unconstrained.infeasible_sources)), least
    kind = "pure policy" if question.deterministic else "policy"
    remedy = "Loosen a bound, or allow randomisation." if question.deterministic else "Loosen one of them."
    reason = _relative_reason(question, unconstrained) or _per_state_reason(question, settings)
    if question.needs_memory or any(c.kind in (Kind.ASKED, Kind.ADDED) for c in question.constraints):
        reason = reason or describe_conflict(question, settings, proven)
    elif proven:
        reason = (
            reason or _risk_reason(question, settings, least) or describe_conflict(question, settings, proven)
        )
    else:
        reason = reason or _risk_reason(question, settings, least) or _budget_reason(question, settings)
    if reason is None:
        return f"No {kind} meets all the bounds together. {remedy}", least
    return reason + note_on_running_forever(question, settings), least


def _never_ends(question: Question, names: str) -> str:
    if any(term.text for term in question.terms):
        return (
            f"Under every policy, a total that should be low is infinite from {names}. "
            "Ask for its long-run average, R [S], or bound the steps, as in C<=100."
        )
    totals = [c for c in question.constraints if c.term is not None and c.term.criterion == "total"]
    if totals and question.request is not None and question.request.has_averages:
        limit = f"{'>=' if totals[0].negated else '<='} {totals[0].asked:.10g}"
        return (
            f"Under every policy, a total of the question can grow for ever from {names}. The limit on "
            f"{quoted(totals[0].title)} is on its total. For a limit per step, write "
            f"--subject-to {as_typed(f'average({totals[0].title}) {limit}')}."
        )
    remedy = (
        "Give it a way out" if question.mdp.is_target.any() else "Name the states to stop in with --target"
    )
    accruing = ", with some total still accruing" if question.needs_memory else ""
    return (
        f"No policy stops with probability one from {names}: each can get stuck for ever"
        f"{accruing}. {remedy}; or ask for a --discount, "
        "a --horizon, or a long-run average such as --minimize 'average(cost)'."
    )


def _relative_reason(question: Question, unconstrained: Scope) -> str | None:
    mdp, ratio = question.mdp, question.relative
    if ratio is None or not (stuck := Scope(replace(question, constraints=())).infeasible_sources).size:
        return None
    faulty = np.setdiff1d(unconstrained.states, mdp.pair_state[question.excess <= 0])
    cause = f" At {listed_states(mdp, faulty)}, every action has K > qL." if faulty.size else ""
    return (
        f"No policy that stops from {listed_states(mdp, stuck)} is relatively safe at q = {ratio:.10g}."
        f"{cause} Raise q, or bound only the total risk, by --max-risk."
    )


def _per_state_reason(question: Question, settings: Settings) -> str | None:
    if (bound := question.per_state) is None:
        return None
    risks = least_risks(question.mdp, question.guarded, settings)[question.guarded]
    above = np.flatnonzero(risks > bound.limit * (1 + NOISE))
    if not above.size:
        return None
    above = above[np.argsort(-risks[above], kind="stable")]
    names = ", ".join(
        f"{quoted_state(question.mdp, question.guarded[i])} ({risks[i]:.6g})" for i in above[:6]
    )
    more = f" and {above.size - 6:,} more" if above.size > 6 else ""
    return (
        f"The least risk is above {bound.limit:.10g} at {names}{more}. "
        f"Raise the bound to {round_to_feasible_side(risks[above[0]])}, or leave those states out."
    )


def _risk_reason(question: Question, settings: Settings, least: float | None) -> str | None:
    if (bound := question.risk_bound) is None or bound.per_state or least is None:
        return None
    alone = Question(question.mdp, Measure(question.mdp.charged_cost), (bound,))
    if least <= bound.limit:
        if not Scope(alone).infeasible_sources.size:
            return None
        return "Every policy adds some risk, if too little to show, and the bound leaves room for none."
    at_least = replace(alone, constraints=(replace(bound, limit=least),))
    safest = solve_convex(Search.of(at_least, settings.for_side_question().with_limited_work())).ledger
    is_known = safest.status is Status.OPTIMAL and not question.mdp.cost_fault
    cost = f", at a cost of {safest.upper + question.mdp.cost_at_start:.8g}" if is_known else ""
    return (
        f"No policy has a risk of at most {bound.limit:.10g}. "
        f"The least risk is {round_to_feasible_side(least)}{cost}: raise the bound to that, or use `safest`."
    )


def _budget_reason(question: Question, settings: Settings) -> str | None:
    """Describe a budget that cannot be met on its own, or else one that cannot within the other bounds."""
    for others in (False, True):
        for budget in question.budgets:
            asked = Question(question.mdp, budget.measure.without_initial)
            if others:
                rest = tuple(c for c in question.constraints if c is not budget and not c.per_state)
                asked = replace(asked, constraints=rest, relative=question.relative)
            least_use = solve_convex(Search.of(asked, settings)).ledger
            rhs = question.right_hand_side(budget)[0]
            if least_use.bound.value > rhs and math.isfinite(least_use.upper):
                subject = "No policy within the other bounds" if others else "No policy"
                least = least_use.upper + (budget.limit - rhs)
                return (
                    f"{subject} uses at most {budget.limit:.10g} of {quoted(budget.name)}. "
                    f"The least is {round_to_feasible_side(least)}: raise the budget to that."
                )
    return None
