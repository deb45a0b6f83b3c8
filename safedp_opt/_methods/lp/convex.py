"""The questions that are linear programs: the chosen method first, then whatever repair its answer needs."""

from dataclasses import replace

import numpy as np

from safedp_opt._checks.duals import Dual
from safedp_opt._checks.gap import Status
from safedp_opt._checks.ledger import Ledger
from safedp_opt._checks.scope import barred_pairs
from safedp_opt._dp.pricing import rounded
from safedp_opt._markov.process import mask_of
from safedp_opt._methods.lp.cutting_planes import CuttingPlanes
from safedp_opt._methods.lp.decomposition import WarmStart, decompose
from safedp_opt._methods.lp.exact import solve_in_fractions
from safedp_opt._methods.lp.exact_potential import offer_exact_potential
from safedp_opt._methods.lp.flows import TotalFlows
from safedp_opt._methods.lp.priced import PricedTotals, totals_for
from safedp_opt._methods.lp.quickest import by_quickest
from safedp_opt._methods.lp.subproblem import IteratedTotals
from safedp_opt._methods.search import Search
from safedp_opt._tolerances import NOISE, SIGNIFICANT
from safedp_opt._tuning import ROUGH
from safedp_opt.formulations import LINEAR

_EXACT_SECONDS = 30


def solve_convex(search: Search) -> Search:
    """Returns the same search, run to its end."""
    if not settle_trivially(search):
        repair(search, own_answer(search))
    return search


def own_answer(search: Search) -> WarmStart:
    """Offer what the chosen method finds, with no other to help it. Returns where a repair could start."""
    with search.attempt():
        if search.settings.method in LINEAR:
            from safedp_opt._methods.lp.direct import solve_lp

            return solve_lp(search)
        if search.settings.method == "vi":
            CuttingPlanes(IteratedTotals(search)).run()
        elif isinstance(totals := totals_for(search.pruned()), PricedTotals):
            by_quickest(TotalFlows(totals))
        else:
            decompose(totals)
    return WarmStart()


def settle_trivially(search: Search) -> bool:
    """Settle what needs no optimisation. True if there is nothing left to solve."""
    ledger, question = search.ledger, search.question
    for row in np.flatnonzero(question.rooms[0] < 0):
        if ledger.scope.least(question.measures[1 + row]) == 0 or question.relative is not None:
            ledger.offer_dual(Dual(np.eye(len(question.measures))[1 + row], (np.zeros(len(question.start)),)))
    if not ledger.settled and not ledger.scope.states.size:
        search.offer_pure(search.problem.stopping_policy)
    return ledger.settled or not ledger.scope.states.size


def repair(search: Search, warm: WarmStart) -> None:
    """Settle the question without the solver's tolerances: by decomposition, else in exact fractions."""
    ledger = search.ledger
    if not search.is_answered and search.record.method != "lagrangian":
        with search.attempt():
            search.clock.check()
            search.record.repairs.append("policy iteration")
            decompose(totals_for(search), warm)
    if search.is_answered or not search.clock.remaining:
        return
    if ledger.scope.is_small:
        search.record.repairs.append("exact fractions")
        with search.attempt():
            if ledger.best is not None and search.record.prices is not None:
                offer_exact_potential(search, search.record.prices)
            if not ledger.settled:
                solve_in_fractions(search, search.clock.within(_EXACT_SECONDS))
    for row, constraint in enumerate(search.problem.constraints):
        if (
            constraint.measure.initial is not None
            and constraint.measure.never_falls
            and not ledger.settled
            and not ledger.scope.is_small
        ):
            _try_without_waste(search, row)


def _try_without_waste(search: Search, row: int) -> None:
    """Where a limit is at its least, no price may be high enough. Then drop the actions that add to it.

    That is a restriction: it can supply a policy or a ray, and its bound says nothing about the question.
    """
    problem, question = search.problem, search.question
    floor = solve_convex(
        search.aside(question.minimising(problem.constraints[row].measure), NOISE)
    ).ledger.checked
    if floor.dual is None or floor.value < problem.limits[row] - SIGNIFICANT * problem.limit_sizes[row]:
        return
    least = np.sum(floor.dual.parts, axis=0)[problem.states]
    drift, size = problem.process.drift(least)
    usage = problem.usage[row]
    harmless = usage + drift <= ROUGH * (usage + size + least[problem.process.owner])
    if not harmless.all():
        allowed = mask_of(problem.origin[np.flatnonzero(harmless)].indices, len(problem.usable))
        narrow = solve_convex(Search.of(question, search.settings.aside(), allowed)).ledger
        if narrow.best is not None:
            search.ledger.offer_policy(narrow.best.probabilities)
            if narrow.ray is not None:
                search.ledger.offer_ray(narrow.best.probabilities, narrow.ray)


def unbarred(search: Search) -> Search | None:
    """A limit of zero is met by dropping actions, so its price must come from the model with them.

    None unless there is an optimum with such a limit.
    """
    ledger, question, settings = search.ledger, search.question, search.settings
    if ledger.status is not Status.OPTIMAL or ledger.best is None or not barred_pairs(question).any():
        return None
    settings = replace(settings.aside(brief=True), may_use_lp=settings.may_use_lp)
    return Search(Ledger(question, ledger.gap, barring=False), settings)


def price_zero_limits(search: Search) -> None:
    if (full := unbarred(search)) is None or (best := search.ledger.best) is None:
        return
    if (problem := full.problem).process.size:
        seed = rounded(problem.process, problem.fitting(best.probabilities), problem.stopping_policy)
        with full.attempt():
            if isinstance(totals := totals_for(full), PricedTotals):
                by_quickest(TotalFlows(totals), WarmStart([seed]), best)
            else:
                decompose(totals, WarmStart([seed]))
    search.ledger.adopt(full.ledger)
