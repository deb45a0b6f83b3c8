"""The reasons for the status of an answer on an interval model."""

from dataclasses import replace

from safedp_opt._api.robust_question import Posed
from safedp_opt._checks.gap import Status
from safedp_opt._checks.robust_ledger import Limit, RobustLedger
from safedp_opt._markov.arena import Aim
from safedp_opt._methods.running import running
from safedp_opt._methods.settings import Settings
from safedp_opt._model.asking import Asked
from safedp_opt._model.request import NOTHING, Request
from safedp_opt._results.solution import Account


def _where(request: Request) -> str:
    return (
        "on one model within the intervals"
        if request.best_case
        else "against every model within the intervals"
    )


def message_of(request: Request, ledger: RobustLedger) -> str:
    if ledger.status is Status.OPTIMAL and not ledger.bound_is_checked:
        return (
            f"The policy was checked {_where(request)}, and the solver's bound shows that none is better by "
            "more than the gap, among those that remember no more than the question needs."
        )
    if ledger.status is Status.OPTIMAL:
        end = (
            "and meets every limit"
            if request.objective == NOTHING
            else "and a checked bound shows that none is better by more than the gap"
        )
        return f"The policy was checked {_where(request)}, {end}."
    usual = (
        "no model was found on which the bound closes the gap"
        if ledger.best
        else "the limits hold together on each model that was tried"
    )
    happened = "; ".join(ledger.remarks) or usual
    advice = " Try a longer --time-limit." * ("time limit" in happened)
    if not ledger.bound_is_checked:
        advice += " The bound is the solver's, for policies without further memory."
    if ledger.best is None:
        return f"No policy passed the check {_where(request)}, and nothing was proven: {happened}.{advice}"
    return f"The policy was checked {_where(request)}, but a better one may exist: {happened}.{advice}"


def why_infeasible(asked: Asked, settings: Settings) -> Account:
    """Find the best that each limited measure can do alone."""
    with running(clock := replace(settings.clock, started=settings.clock.started + settings.clock.elapsed)):
        posed = Posed(asked, replace(settings, clock=clock))
        limits = list(map(Limit.of, posed.request.requirements))
        alone = [posed.best_for(limit.aim) for limit in limits]
    where = "in any model" if posed.request.best_case else "in every model"
    figures = {
        limit: side.upper for limit, side in zip(limits, alone, strict=True) if side.status is Status.OPTIMAL
    }
    least = next((x for limit, x in figures.items() if limit.aim == Aim(posed.risk)), None)
    if not limits or any(side.status is Status.INFEASIBLE for side in alone):
        end = "stops" if posed.arena.must_stop else "reaches the set at which its total ends"
        return Account(
            f"No policy surely {end} {where} within the intervals. Try a --horizon or a discount.", None
        )
    for limit, best in figures.items():
        if not limit.holds(best):
            term, sense, asked_limit = limit.requirement
            what = "risk" if term == posed.risk else term
            return Account(
                f"No policy has {what} {sense} {asked_limit:.10g} {where} within the intervals. The nearest "
                f"limit that can be met is {limit.as_asked(best):.10g}.",
                least,
            )
    together = " and ".join(
        f"{term} {sense} {limit:.10g}" for term, sense, limit in posed.request.requirements
    )
    return Account(f"No policy meets {together} together, {where} within the intervals.", least)
