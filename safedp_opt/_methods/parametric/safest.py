"""The least attainable risk: the paper's Lemma 2, with the one-step risk K as the cost."""

import contextlib
from dataclasses import replace

import numpy as np

from safedp_opt._checks.duals import Dual
from safedp_opt._checks.gap import Status
from safedp_opt._checks.policies import CheckedPolicy
from safedp_opt._checks.scope import Scope
from safedp_opt._checks.starts import StartLedger
from safedp_opt._clock import OutOfTime
from safedp_opt._dp.columns import Column
from safedp_opt._markov.deadline import Inaccurate
from safedp_opt._methods.driver import solve_convex
from safedp_opt._methods.search import Search
from safedp_opt._methods.settings import Settings
from safedp_opt._model.asking import risk_bound
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.question import Measure, Question
from safedp_opt._model.types import Floats, Ints
from safedp_opt._pricers.total import TotalPricer
from safedp_opt._reductions.totals import TotalProblem, total_problem
from safedp_opt._tolerances import LIMIT_TOLERANCE, SIGNIFICANT, SMALLEST_TOTAL
from safedp_opt._tuning import LEAST_RISK_GAP


def safest_search(question: Question, settings: Settings) -> Search:
    """Minimise the risk from the start distribution, over the policies of a question without limits."""
    least = question.minimising(Measure.risk(question.mdp))
    return solve_convex(Search.of(least, replace(settings, gap=LEAST_RISK_GAP)))


def least_risk(search: Search) -> float | None:
    """Return the risk that a `safest_search` has proven optimal, or None.

    It includes the probability of starting in the forbidden set.
    """
    ledger, mdp = search.ledger, search.question.mdp
    return (
        min(ledger.upper + float(mdp.start[mdp.is_forbidden].sum()), 1)
        if ledger.status is Status.OPTIMAL
        else None
    )


def at_risk_of(question: Question, safest: CheckedPolicy) -> Question:
    """Return the question of the cheapest policy that is as safe as `safest`, whose objective is its risk.

    The limit excludes the probability of starting in the forbidden set, beside which the rest could be lost
    to rounding.
    """
    bound = risk_bound(question, safest.objective)
    bound = replace(bound, measure=bound.measure.without_initial)
    if not bound.limit and Scope(replace(question, constraints=(bound,))).is_empty:
        bound = replace(bound, limit=SMALLEST_TOTAL)
    return replace(question, constraints=(bound,))


def least_column(problem: TotalProblem, measure: Measure, settings: Settings) -> tuple[Column, Dual]:
    """Return a pure policy that minimises `measure` from every state, and the dual that proves it.

    The measure must be nonnegative. The column has one row of values, which is that of the measure.
    """
    problem, one = problem.with_question(problem.question.minimising(measure)), np.ones(1)
    pricer = TotalPricer(problem, settings.clock, settings.by_values)
    best = pricer.best_response(one, pricer.evaluate(problem.stopping_policy))
    assert isinstance(best, Column)  # no cycle has a negative cost
    dual = Dual(one, (best.values[0],))
    for found in pricer.duals(one, best, rounding_allowance=0):
        if isinstance(found, Dual):
            dual = found
        elif (found.values < best.values * (1 - SIGNIFICANT)).any():
            best = found
        else:
            break
    return best, problem.invert_dual(dual)


def least_risks(mdp: Indexed, states: Ints, settings: Settings) -> Floats:
    """Return the least risk S* of each state, or NaN where it is not proven.

    The minimum is over the policies that stop from `states`.
    """
    risks = np.where(mdp.is_running, np.nan, mdp.is_forbidden)
    risk = Measure.risk(mdp).without_initial
    ledger = StartLedger(Question(mdp, risk), LIMIT_TOLERANCE, states)
    if ledger.scope.states.size:
        problem = total_problem(ledger.scope)
        with contextlib.suppress(OutOfTime, Inaccurate), np.errstate(all="ignore"):
            column, dual = least_column(problem, risk, settings)
            ledger.offer_policy(problem.invert_pure(column.policy))
            ledger.offer_dual(dual)
    proven = ledger.is_decided & np.isfinite(ledger.upper)
    risks[proven] = np.minimum(ledger.upper[proven], 1)
    return risks
