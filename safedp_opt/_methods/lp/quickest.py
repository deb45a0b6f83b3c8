"""`auto`: the plain LP and the search over prices take turns, each for about as long as the other would need.

The turns are counted in pivots and evaluations, never in seconds, so that a run can be repeated.
"""

from functools import cache
from typing import TYPE_CHECKING

from safedp_opt._checks.policies import CheckedPolicy
from safedp_opt._methods.lp.choice import Forecast
from safedp_opt._methods.lp.decomposition import WarmStart, decompose
from safedp_opt._methods.lp.flows import Flows

if TYPE_CHECKING:
    from safedp_opt._methods.lp.plain import PlainLP


def by_quickest(flows: Flows, warm: WarmStart | None = None, optimum: CheckedPolicy | None = None) -> None:
    """`warm` is for the search. Beside a known `optimum`, the LP has only to supply its prices."""
    subproblem, search = flows.subproblem, flows.subproblem.search
    if not (search.settings.may_use_lp and (forecast := Forecast(search, *flows.parts)).lp_is_in_reach):
        decompose(subproblem, warm)
        return

    @cache
    def lp() -> "PlainLP":
        from safedp_opt._methods.lp.plain import PlainLP  # a search under one limit needs no HiGHS

        if optimum is not None:
            search.ledger.offer_policy(optimum.probabilities)
        return PlainLP(flows, forecast.algorithm)

    def by_lp(pivots: int) -> bool:
        share = forecast.share_of_time
        return pivots > 0 and lp().solve(search.clock.within(share * search.clock.remaining), pivots)

    if by_lp(first := forecast.first_pivots):
        return
    if (rest := forecast.most_pivots - first) <= 0:
        decompose(subproblem, warm)
        return
    decomposition = decompose(subproblem, warm, forecast.evaluations_after(first))
    if not search.is_answered and not by_lp(rest):
        decomposition.resume()
