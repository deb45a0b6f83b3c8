"""Altman's occupation-measure LP for a constrained MDP with an expected total cost.

x(k) ≥ 0 is the expected number of times that state-action pair k is used. R is the pair's cost, and C_b its
use of resource b. Q, K and L are its probabilities of entering a running state, the forbidden set and the
target. μ is the start distribution, and Δ stands for I − Q.

cost         minimise  Σ R(k) x(k)
flow[j]      Σ_{k at j} x(k) − Σ Q(k, j) x(k) = μ(j)       that is, Δᵀx = μ
risk         Σ K(k) x(k) ≤ p
budget[b]    Σ C_b(k) x(k) ≤ limit(b)
relative[i]  Σ_{k at i} (K(k) − q L(k)) x(k) ≤ 0

The optimal policy chooses each pair of a state in proportion to its x.
"""

from typing import Any

import pyomo.environ as pyo
from pyomo.environ import quicksum

from safedp_opt._collector import collector_paused
from safedp_opt._model.types import Mask
from safedp_opt._reductions.problem import Reading
from safedp_opt.formulations._algebra import (
    Duals,
    Prices,
    Primal,
    Values,
    duals_of,
    one_index,
    paired,
    values_of,
    weighted_sum,
)
from safedp_opt.formulations._data import Data, new_model


@collector_paused()
def build(lp: Data, name: str = "primal") -> Any:
    m = new_model(name, lp)
    m.x = pyo.Var(m.pairs, domain=pyo.NonNegativeReals, doc="The expected uses of each pair")

    @m.Objective(sense=lp.sense, doc="The expected total cost, or the objective that was asked for")
    def cost(m: Any) -> Any:
        return lp.in_users_terms(quicksum(lp.cost[k] * m.x[k] for k in m.pairs))

    @m.Constraint(m.states, doc="A state is left as often as it is started in or entered")
    @one_index
    def flow(m: Any, j: Any) -> Any:
        outflow = quicksum(lp.leave[k] * m.x[k] for k in lp.pairs_at[j])
        inflow = quicksum(chance * m.x[k] for k, chance in lp.incoming[j])
        return outflow - inflow == lp.start[j]

    if bound := lp.risk:

        @m.Constraint(doc="The probability of the forbidden set is within its bound")
        def risk(m: Any) -> Any:
            return weighted_sum(bound.amounts, m.x) <= bound.right_hand_side(m)

    @m.Constraint(m.budgets if lp.budget else [], doc="The expected use of a resource is within its limit")
    def budget(m: Any, b: Any) -> Any:
        return weighted_sum(lp.budget[b].amounts, m.x) <= lp.budget[b].right_hand_side(m)

    @m.Constraint(
        m.violating_states if lp.violating_states else [],
        doc="Failure is at most q times as likely as success",
    )
    @one_index
    def relative(m: Any, i: Any) -> Any:
        return quicksum(lp.excess[k] * m.x[k] for k in lp.pairs_at[i]) <= 0

    return m


def limit_rows(m: Any, lp: Data) -> list[Any]:
    """The row of each of `lp.limits`."""
    return lp.in_order(m, "risk", "budget")


def read(m: Any, lp: Data, duals: Duals | None) -> Reading:
    """The duals of `flow` are the potential l; those of the limits are minus their prices."""
    flow = values_of(m.x.values())
    if duals is None:
        return Reading(flow)
    return Reading(flow, duals_of(m.flow.values(), duals), -duals_of(limit_rows(m, lp), duals))


def values(m: Any, lp: Data, policy: Primal, prices: Prices | None) -> Values:
    """The value of each variable at a checked solution."""
    return paired(m.x.values(), policy.flow)


def duals(m: Any, lp: Data, policy: Primal, prices: Prices) -> Values:
    """The dual of each row at a checked solution."""
    return [
        *paired(m.flow.values(), prices.potential),
        *paired(limit_rows(m, lp), -prices.limits),
        *paired(m.relative.values(), -prices.relative),
    ]


def basis(m: Any, lp: Data, used: Mask, binding: Mask, mixing: Mask) -> list[Any]:
    """The basic variables, and the rows with a basic slack, for a policy.

    `used` marks its pairs. `binding` marks its tight limits, and `mixing` its tight relative bounds.
    """
    return [
        *(x for x, basic in zip(m.x.values(), used, strict=True) if basic),
        *(row for row, tight in zip(limit_rows(m, lp), binding, strict=True) if not tight),
        *(row for row, tight in zip(m.relative.values(), mixing, strict=True) if not tight),
    ]
