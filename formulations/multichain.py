"""Hordijk and Kallenberg's LP for long-run averages, which allows any number of recurrent classes.

A pair is quiet if it lies in an end component in which no total accrues, so that a policy can use it for
ever. A policy settles when it starts to do so. y(k) ≥ 0 is the expected number of uses of pair k before then.
x(k) ≥ 0, for quiet pairs only, is the pair's long-run frequency. t holds the amounts of the totals, and a
those of the averages. The other symbols are those of `primal.py`.

cost        minimise  Σ t(k) y(k) + Σ a(k) x(k)
flow[j]     (Δᵀy)(j) + Σ_{k at j} x(k) = μ(j)
balance[j]  (Δᵀx)(j) = 0
risk        Σ K(k) y(k) ≤ p
budget[b]   Σ t_b(k) y(k) + Σ a_b(k) x(k) ≤ limit(b)

With the end components collapsed, as `solve` states it, each has one `flow` row, the sum of its states' rows.
The y of the pairs inside it cancel from that sum, and are left out.
"""

from collections import defaultdict
from typing import Any

import pyomo.environ as pyo
from pyomo.environ import quicksum

from safedp_opt._collector import collector_paused
from safedp_opt._reductions.problem import Reading
from safedp_opt.formulations._algebra import Duals, duals_of, index_set, one_index, values_of
from safedp_opt.formulations._data import Limit, new_model
from safedp_opt.formulations._long_run import LongRunData
from safedp_opt.formulations.primal import limit_rows


def with_long_run_sets(name: str, lp: LongRunData) -> Any:
    """A model with the index sets and the limits that this LP and its dual share."""
    m = new_model(name, lp)
    m.quiet = index_set(lp.quiet, "The pairs that can be used for ever, with no total accruing")
    m.lasting = index_set(lp.recurrent_states, "The states that have a quiet pair")
    return m


@collector_paused()
def build(lp: LongRunData) -> Any:
    m = with_long_run_sets("multichain", lp)
    m.y = pyo.Var(m.pairs, domain=pyo.NonNegativeReals, doc="The expected uses of each pair before settling")
    m.x = pyo.Var(
        m.quiet, domain=pyo.NonNegativeReals, doc="The long-run share of the steps that a pair takes"
    )

    settling_pairs = defaultdict(list)
    for k, j in lp.settles_in.items():
        settling_pairs[j].append(k)

    def usage(limit: Limit) -> Any:
        rates = lp.limit_rates[lp.limits.index(limit)]
        total = quicksum(amount * m.y[k] for k, amount in limit.amounts.items() if amount or not rates)
        return total + quicksum(rate * m.x[k] for k, rate in rates.items())

    @m.Objective(sense=lp.sense, doc="The expected total, or the long-run average")
    def cost(m: Any) -> Any:
        total = quicksum(lp.cost[k] * m.y[k] for k in m.pairs if lp.cost[k])
        return lp.in_users_terms(total + quicksum(lp.rate[k] * m.x[k] for k in m.quiet))

    @m.Constraint(m.states, doc="A state is left or settled in as often as it is started in or entered")
    @one_index
    def flow(m: Any, j: Any) -> Any:
        outflow = quicksum(lp.leave[k] * m.y[k] for k in lp.pairs_at[j])
        inflow = quicksum(chance * m.y[k] for k, chance in lp.incoming[j])
        settling = quicksum(m.x[k] for k in settling_pairs[j])
        return outflow - inflow + settling == lp.start[j]

    @m.Constraint(m.lasting, doc="In the long run a state is left as often as it is entered")
    @one_index
    def balance(m: Any, j: Any) -> Any:
        outflow = quicksum(lp.long_run.leave[k] * m.x[k] for k in lp.long_run.pairs_at[j])
        inflow = quicksum(chance * m.x[k] for k, chance in lp.long_run.incoming[j])
        return outflow - inflow == 0

    if bound := lp.risk:

        @m.Constraint(doc="The probability of the forbidden set is within its bound")
        def risk(m: Any) -> Any:
            return usage(bound) <= bound.right_hand_side(m)

    @m.Constraint(m.budgets if lp.budget else [], doc="A total or an average is within its limit")
    def budget(m: Any, b: Any) -> Any:
        return usage(lp.budget[b]) <= lp.budget[b].right_hand_side(m)

    return m


def read(m: Any, lp: LongRunData, duals: Duals | None) -> Reading:
    """The duals of `flow` are the gain l, those of `balance` the bias h, and the others minus the prices."""
    flow = values_of([*m.y.values(), *m.x.values()])
    if duals is None:
        return Reading(flow)
    return Reading(
        flow, duals_of([*m.flow.values(), *m.balance.values()], duals), -duals_of(limit_rows(m, lp), duals)
    )
