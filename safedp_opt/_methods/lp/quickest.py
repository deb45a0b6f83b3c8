"""`auto`: the search over prices and the plain LP, in the order that is likely to be quickest."""

from safedp_opt._methods.lp.choice import Forecast
from safedp_opt._methods.lp.column_generation import decompose
from safedp_opt._methods.lp.flows import Flows


def by_quickest(flows: Flows) -> None:
    subproblem, search = flows.subproblem, flows.subproblem.search
    if search.settings.may_use_lp and (forecast := Forecast(search, flows.process)).lp_is_in_reach:
        if not forecast.lp_goes_first:
            decompose(subproblem, most_columns=forecast.most_columns)
        from safedp_opt._methods.lp.plain import solve_plain

        if search.ledger.settled or solve_plain(flows, forecast.interior):
            return
    decompose(subproblem)
