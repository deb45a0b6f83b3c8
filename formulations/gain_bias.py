"""The dual of Hordijk and Kallenberg's multichain LP. The symbols are those of `multichain.py`.

The gain l(i) and the bias h(i) are free, and the prices λ are at least zero.

objective   maximise  Σ μ(i) l(i) − Σ λ_c limit(c)
bellman[k]  (Δl)(k) ≤ t(k) + Σ λ_c t_c(k),                 at every pair
gain[k]     l(i) + (Δh)(k) ≤ a(k) + Σ λ_c a_c(k),          at each quiet pair k of state i

In the model, λ is `price` for the risk bound and `budget_price[b]` for the others.

The `bellman` rows of the quiet pairs make l constant on their end component. With the components collapsed,
each has a single l instead, and those rows are left out.
"""

from typing import Any

import pyomo.environ as pyo
from pyomo.environ import quicksum

from safedp_opt._collector import collector_paused
from safedp_opt._reductions.problem import Reading
from safedp_opt.formulations._algebra import Duals, duals_of, one_index, values_of
from safedp_opt.formulations._long_run import LongRunData
from safedp_opt.formulations.dual import declare_prices, prices_of
from safedp_opt.formulations.multichain import with_long_run_sets


@collector_paused()
def build(lp: LongRunData) -> Any:
    m = with_long_run_sets("gain_bias", lp)
    m.l = pyo.Var(m.states, domain=pyo.Reals, doc="The gain from each state, with the limits priced in")
    m.h = pyo.Var(
        m.lasting, domain=pyo.Reals, doc="The bias: the total by which a run from a state exceeds the gain"
    )
    priced = declare_prices(m, lp)

    @m.Objective(sense=-lp.sense, doc="No policy within the limits does better")
    def objective(m: Any) -> Any:
        from_start = quicksum(lp.start[i] * m.l[i] for i in m.states if lp.start[i])
        return lp.in_users_terms(
            from_start - quicksum(limit.right_hand_side(m) * price for limit, price in priced)
        )

    @m.Constraint(m.pairs, doc="The gain is at most an action's priced cost plus the expected gain after it")
    @one_index
    def bellman(m: Any, k: Any) -> Any:
        decrease = quicksum(delta * m.l[j] for j, delta in lp.laplacian[k])
        return (
            decrease - sum(limit.amounts[k] * price for limit, price in priced if limit.amounts.get(k))
            <= lp.cost[k]
        )

    @m.Constraint(m.quiet, doc="No way of staying for ever has an average below the gain")
    @one_index
    def gain(m: Any, k: Any) -> Any:
        decrease = quicksum(delta * m.h[j] for j, delta in lp.long_run.laplacian[k])
        charges = sum(
            rates[k] * price for rates, (_, price) in zip(lp.limit_rates, priced, strict=True) if k in rates
        )
        return m.l[lp.settles_in[k]] + decrease - charges <= lp.rate[k]

    return m


def read(m: Any, lp: LongRunData, duals: Duals | None) -> Reading:
    """The duals of `bellman` are y, and those of `gain` are x."""
    flow = None if duals is None else duals_of([*m.bellman.values(), *m.gain.values()], duals)
    return Reading(flow, values_of([*m.l.values(), *m.h.values()]), values_of(prices_of(m, lp)))
