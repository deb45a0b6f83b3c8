"""`auto`: Newton's method, the plain LP and column generation, in the order that is likely to be quickest."""

from safedp_opt._methods.lp.choice import Forecast
from safedp_opt._methods.lp.column_generation import decompose
from safedp_opt._methods.lp.flows import Flows


def by_quickest(flows: Flows) -> None:
    subproblem, search = flows.subproblem, flows.subproblem.search
    if search.settings.may_use_lp and (forecast := Forecast(search, flows.process)).lp_beats_columns:
        if not forecast.lp_beats_newton:
            decompose(subproblem, only_newton=True)
        from safedp_opt._methods.lp.plain import solve_plain

        if search.ledger.settled or solve_plain(flows, forecast.interior):
            return
    decompose(subproblem)
