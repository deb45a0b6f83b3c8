"""The one driver for the questions that are linear programs. It runs a short plan until one is decided."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from safedp_opt._checks.gap import Status
from safedp_opt._checks.ledger import Ledger
from safedp_opt._checks.policies import Policy
from safedp_opt._checks.scope import Scope, barred_pairs
from safedp_opt._dp.columns import rounded
from safedp_opt._methods import steps
from safedp_opt._methods.search import Search, WarmStart
from safedp_opt._methods.steps import Step
from safedp_opt._methods.trivial import decide_trivially
from safedp_opt._model.question import Question
from safedp_opt._pricers.total import TotalPricer
from safedp_opt._reductions import lump, unroll
from safedp_opt._reductions.optional import Reduction
from safedp_opt.formulations import LINEAR

REDUCTIONS: list[Reduction] = [lump]
"""Each is tried in turn on the original question, if the search is free to use decomposition."""

# On more states than these, decomposition is quicker than the LP as a rule.
_MOST_LP_STATES_FOR_TOTALS, _MOST_LP_STATES_FOR_AVERAGES = 500, 1500
_STATES_PER_LIMIT = 6  # with a limit for so few states, the LP is quicker at any size
_MOST_UNROLLED_PAIRS = 20_000


def plan(scope: Scope, method: str) -> list[Step]:
    """The steps to try in turn: the chosen method, then decomposition, then a last resort for totals.

    It depends on the sizes of the question alone, and never on the clock.
    """
    chosen: list[Step] = []
    if method in LINEAR:
        chosen = [steps.pyomo_lp]
    elif method == "vi":
        chosen = [steps.value_iteration]
    elif method == "auto" and _suits_the_lp(scope):
        chosen = [steps.array_lp]
    if not scope.question.is_total:
        return [*chosen, steps.decomposition]
    return [*chosen, steps.decomposition, steps.exact_simplex if scope.is_small else steps.optimal_face]


def _suits_the_lp(scope: Scope) -> bool:
    """Under one limit on a total, or by backward induction, decomposition is quick at every size."""
    question, limits = scope.question, len(scope.question.start_constraints)
    if question.counts_steps or limits < (2 if question.is_total else 1):
        return False
    if question.settled is None:
        states, most = len(scope.states), _MOST_LP_STATES_FOR_TOTALS
    else:  # the settled copies of the states are not counted
        states, most = int((~question.settled[scope.states]).sum()), _MOST_LP_STATES_FOR_AVERAGES
    return states <= max(most, _STATES_PER_LIMIT * limits)


def run(search: Search, planned: Sequence[Step], warm: WarmStart | None = None) -> WarmStart:
    """Take the steps in turn until the question is decided. Returns where a further step could start."""
    warm = warm or WarmStart()
    if decide_trivially(search):
        return warm
    for step in planned:
        with search.attempt():
            search.clock.check()
            warm = step(search, warm)
        if search.should_stop:
            break
    return warm


def solve_convex(search: Search, guess: Policy | None = None) -> Search:
    """Returns the search that holds the answer. That is another only if the model had to be unrolled.

    `guess` is a policy of the question's model that may be nearly optimal.
    """
    scope, settings = search.ledger.scope, search.settings
    if settings.method in ("auto", "lagrangian"):
        for reduction in REDUCTIONS:
            if reduction.accepts(scope):
                solve_reduced(search, reduction)
                if search.ledger.is_decided or not search.clock.remaining:
                    return search
    run(search, plan(scope, settings.method), _warm_start(search, guess))
    if not search.should_stop and (crash := search.record.crash_start) is not None:
        search.adopt(crash)  # there was no time to solve the LP from that start
        if crash.ledger.best is not None:
            search.record.fallbacks.append("policy iteration")
    if search.should_stop or not search.clock.remaining:
        return search
    if (written := unrolled_if_small(search.question)) is search.question:
        return search
    again = Search.of(written, replace(search.settings, method="lagrangian"))
    run(again, plan(again.ledger.scope, "lagrangian"))
    again.record.fallbacks[:0] = [*search.record.fallbacks, "writing out the steps"]
    again.record.method = search.record.method
    return again if again.ledger.is_decided or search.ledger.best is None else search


def finish(search: Search, warm: WarmStart) -> Search:
    """Go on from what a solver or an earlier search has found, and price any limits of zero."""
    if not search.should_stop:
        run(search, plan(search.ledger.scope, "lagrangian"), warm)
    price_zero_limits(search)
    return search


def unrolled_if_small(question: Question) -> Question:
    """Within a horizon, exact fractions can take over only once each state is paired with the step."""
    small = question.horizon is not None and question.horizon * len(question.mdp.cost) <= _MOST_UNROLLED_PAIRS
    return unroll.apply(question) if small else question


def price_zero_limits(search: Search) -> None:
    """A limit of zero is met by dropping actions, so its price takes a second solve with those actions."""
    ledger, question, best = search.ledger, search.question, search.ledger.best
    if ledger.status is not Status.OPTIMAL or best is None or not barred_pairs(question).any():
        return
    method = "auto" if search.settings.method == "auto" else "lagrangian"
    full = Search(
        Ledger(question, ledger.gap, barring=False),
        search.settings.for_side_question(method).with_limited_work(),
    )
    if full.ledger.scope.states.size or question.horizon is not None:
        _find_prices(full, best.probabilities)
    ledger.adopt(full.ledger)


def _find_prices(search: Search, optimum: Policy) -> None:
    """The optimal policy is known. A price is optional, so no last resort is tried for one."""
    planned = plan(search.ledger.scope, search.settings.method)
    search.ledger.offer_policy(optimum)
    run(search, planned[:-1] if search.question.is_total else planned, _warm_start(search, optimum))


def _warm_start(search: Search, guess: Policy | None) -> WarmStart:
    """For totals: start from the pure policy that is nearest to the guess."""
    if guess is not None and search.question.is_total and search.ledger.scope.states.size:
        with search.attempt():
            problem, pricer = search.total_problem, search.pricer
            assert isinstance(pricer, TotalPricer)
            policy = rounded(problem.process, problem.largest_multiples(guess), problem.stopping_policy)
            return WarmStart([pricer.evaluate(policy)])
    return WarmStart()


def solve_reduced(search: Search, reduction: Reduction) -> None:
    """Solve the reduced question, and offer its evidence, mapped back, to the ledger of the original."""
    ledger = search.ledger
    with search.attempt():
        search.clock.check()
        if ledger.is_decided or (reduced := reduction.apply(search.question)) is None:
            return
        small = Search.of(reduced.question, search.settings)
        small.record, found = search.record, small.ledger
        run(small, plan(found.scope, search.settings.method))
        if found.best is not None:
            ledger.offer_policy(reduced.invert_policy(found.best.probabilities))
        if (dual := found.refutation or found.checked_bound.dual) is not None:
            ledger.offer_dual(reduced.invert_dual(dual))
        if found.checked_bound.dual is not None and found.is_decided and not ledger.is_decided:
            # The original's gains are summed in another order, and may come out a last digit lower.
            dual = reduced.invert_dual(found.checked_bound.dual)
            room = found.gap / 4 * abs(found.upper) * dual.multipliers[0]
            ledger.offer_dual(dual._replace(parts=(*dual.parts, np.full(len(search.question.start), -room))))
        ledger.remark(*found.remarks)
