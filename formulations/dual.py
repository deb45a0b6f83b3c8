"""The dual of Altman's occupation-measure LP. The symbols are those of `primal.py`.

The potential l(i) is free. It is at most the optimal value of state i for the Lagrangian cost, which is the
right-hand side of `bellman`. The Lagrange multipliers, or prices, λ, λ_b and ν(i) are at least zero.

objective   maximise  Σ μ(i) l(i) − p λ − Σ limit(b) λ_b
bellman[k]  l(i) − Σ Q(k, j) l(j) ≤ R(k) + λ K(k) + Σ λ_b C_b(k) + ν(i) (K(k) − q L(k)),   k at i

In the model, λ is `price`, λ_b is `budget_price[b]` and ν(i) is `relative_price[i]`.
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
)
from safedp_opt.formulations._data import Data, Limit, new_model


@collector_paused()
def build(lp: Data) -> Any:
    m = new_model("dual", lp)
    m.l = pyo.Var(m.states, domain=pyo.Reals, doc="The cost from each state, with the limits priced in")
    priced = declare_prices(m, lp)
    m.relative_price = pyo.Var(
        m.violating_states if lp.violating_states else [],
        domain=pyo.NonNegativeReals,
        doc="The price of K - qL at a state",
    )
    charged, violating_states = [(limit.amounts, price) for limit, price in priced], set(lp.violating_states)

    @m.Objective(sense=-lp.sense, doc="No policy within the limits does better")
    def objective(m: Any) -> Any:
        from_start = quicksum(lp.start[i] * m.l[i] for i in m.states if lp.start[i])
        return lp.in_users_terms(
            from_start - quicksum(limit.right_hand_side(m) * price for limit, price in priced)
        )

    @m.Constraint(m.pairs, doc="l is at most an action's priced cost plus the expected l after it")
    @one_index
    def bellman(m: Any, k: Any) -> Any:
        decrease = quicksum(delta * m.l[j] for j, delta in lp.laplacian[k])
        charges = [amounts[k] * price for amounts, price in charged if k in amounts]
        if (i := lp.state_of[k]) in violating_states:
            charges.append(lp.excess[k] * m.relative_price[i])
        return (decrease - sum(charges) if charges else decrease) <= lp.cost[k]

    return m


def declare_prices(m: Any, lp: Data) -> list[tuple[Limit, Any]]:
    """Add a variable λ for each limit, and return each limit with its variable."""
    if lp.risk:
        m.price = pyo.Var(domain=pyo.NonNegativeReals, doc="The price of the risk")
    m.budget_price = pyo.Var(
        m.budgets if lp.budget else [], domain=pyo.NonNegativeReals, doc="The price of each other limit"
    )
    return list(zip(lp.limits, prices_of(m, lp), strict=True))


def prices_of(m: Any, lp: Data) -> list[Any]:
    """The variable λ of each of `lp.limits`."""
    return lp.in_order(m, "price", "budget_price")


def read(m: Any, lp: Data, duals: Duals | None) -> Reading:
    """The duals of `bellman` are the occupation measure x."""
    flow = None if duals is None else duals_of(m.bellman.values(), duals)
    return Reading(flow, values_of(m.l.values()), values_of(prices_of(m, lp)))


def values(m: Any, lp: Data, policy: Primal, prices: Prices | None) -> Values:
    """The value of each variable at a checked solution."""
    if prices is None:
        return []
    return [
        *paired(m.l.values(), prices.potential),
        *paired(prices_of(m, lp), prices.limits),
        *paired(m.relative_price.values(), prices.relative),
    ]


def duals(m: Any, lp: Data, policy: Primal, prices: Prices) -> Values:
    """The dual of each row at a checked solution."""
    return paired(m.bellman.values(), policy.flow)


def basis(m: Any, lp: Data, used: Mask, binding: Mask, mixing: Mask) -> list[Any]:
    """The complement of the primal's basis for the same policy."""
    return [
        *m.l.values(),
        *(row for row, basic in zip(m.bellman.values(), used, strict=True) if not basic),
        *(price for price, tight in zip(prices_of(m, lp), binding, strict=True) if tight),
        *(price for price, tight in zip(m.relative_price.values(), mixing, strict=True) if tight),
    ]
