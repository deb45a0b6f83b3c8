"""`auto`: the plain LP and the search over prices take turns, each for about as long as the other would need.

The turns are counted in pivots and evaluations, never in seconds, so that a run can be repeated.
"""

from safedp_opt._methods.lp.choice import Forecast
from safedp_opt._methods.lp.column_generation import decompose
from safedp_opt._methods.lp.flows import Flows


def by_quickest(flows: Flows) -> None:
    subproblem, search = flows.subproblem, flows.subproblem.search
    if not (search.settings.may_use_lp and (forecast := Forecast(search, *flows.parts)).lp_is_in_reach):
        decompose(subproblem)
        return

    def by_lp(most_pivots: int) -> bool:
        from safedp_opt._methods.lp.plain import solve_plain  # a search under one limit needs no HiGHS

        clock = search.clock.within(forecast.share_of_time * search.clock.remaining)
        return solve_plain(flows, clock, most_pivots, forecast.interior)

    if forecast.first_pivots and by_lp(forecast.first_pivots):
        return
    if forecast.first_pivots == forecast.most_pivots:
        decompose(subproblem)
        return
    decomposition = decompose(subproblem, most_evaluations=forecast.most_evaluations)
    if not search.ledger.settled and not by_lp(forecast.most_pivots):
        decomposition.resume()
