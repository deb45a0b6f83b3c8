"""`auto`: the plain LP and the search over prices take turns, each for about as long as the other would need.

The turns are counted in pivots and evaluations, never in seconds, so that a run can be repeated.
"""

from functools import cache
from typing import TYPE_CHECKING

from safedp_opt._methods.lp.choice import Forecast
from safedp_opt._methods.lp.decomposition import decompose
from safedp_opt._methods.lp.flows import Flows

if TYPE_CHECKING:
    from safedp_opt._methods.lp.plain import PlainLP


def by_quickest(flows: Flows) -> None:
    subproblem, search = flows.subproblem, flows.subproblem.search
    if not (search.settings.may_use_lp and (forecast := Forecast(search, *flows.parts)).lp_is_in_reach):
        decompose(subproblem)
        return

    @cache
    def lp() -> "PlainLP":
        from safedp_opt._methods.lp.plain import PlainLP  # a search under one limit needs no HiGHS

        return PlainLP(flows, forecast.algorithm)

    def by_lp(pivots: int) -> bool:
        share = forecast.share_of_time
        return pivots > 0 and lp().solve(search.clock.within(share * search.clock.remaining), pivots)

    if by_lp(first := forecast.first_pivots):
        return
    if (rest := forecast.most_pivots - first) <= 0:
        decompose(subproblem)
        return
    decomposition = decompose(subproblem, most_evaluations=forecast.evaluations_after(first))
    if not search.is_answered and not by_lp(rest):
        decomposition.resume()
