"""The bilinear program for one randomised policy π that meets the risk bound from each state of a set A.

y(i) is the expected number of visits to state i, and s(i) bounds the risk from it. a(k) bounds the risk after
choosing pair k, and S* is the least risk of any policy. These rows are added to the LP of `primal.py`:

choice[i]  Σ_{k at i} π(k) = 1
total[i]   y(i) = Σ_{k at i} x(k)
link[k]    x(k) = π(k) y(i)
ahead[k]   a(k) = K(k) + Σ Q(k, j) s(j)
guard[i]   s(i) ≥ Σ_{k at i} π(k) a(k);   S* ≤ s ≤ 1, and s ≤ p on A

The products in `link` and `guard` make it nonconvex.
"""

from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.environ import quicksum

from safedp_opt._collector import collector_paused
from safedp_opt._model.types import Floats
from safedp_opt.formulations import primal
from safedp_opt.formulations._algebra import Prices, Primal, Values, one_index, paired
from safedp_opt.formulations._data import Data, risk_variable


@collector_paused()
def build(lp: Data, most_visits: float, least_risk: Floats) -> Any:
    """`most_visits` bounds y, and may be infinite."""
    m = primal.build(lp, "bilinear")
    m.pi = pyo.Var(m.pairs, bounds=(0, 1), doc="The probability of each action")
    m.y = pyo.Var(
        m.states, bounds=(0, most_visits if np.isfinite(most_visits) else None), doc="The expected visits"
    )
    m.s = risk_variable(m, lp, least_risk)
    m.a = pyo.Var(m.pairs, bounds=(0, 1), doc="The risk of taking an action, then following the policy")

    @m.Constraint(m.states, doc="A state's probabilities add up to one")
    @one_index
    def choice(m: Any, i: Any) -> Any:
        return quicksum(m.pi[k] for k in lp.pairs_at[i]) == 1

    @m.Constraint(m.states, doc="Each visit uses an action")
    @one_index
    def total(m: Any, i: Any) -> Any:
        return quicksum(m.x[k] for k in lp.pairs_at[i]) == m.y[i]

    @m.Constraint(m.pairs, doc="A state's visits are split as the policy says")
    @one_index
    def link(m: Any, k: Any) -> Any:
        return m.x[k] == m.pi[k] * m.y[lp.state_of[k]]

    @m.Constraint(m.pairs, doc="An action's risk is that of its own step plus that of its successors")
    @one_index
    def ahead(m: Any, k: Any) -> Any:
        staying = (1 - lp.leave[k]) * m.s[lp.state_of[k]]
        return m.a[k] - staying - quicksum(chance * m.s[j] for j, chance in lp.moves[k]) == lp.step_risk[k]

    @m.Constraint(m.states, doc="The risk from a state is at least the mean risk of its actions")
    @one_index
    def guard(m: Any, i: Any) -> Any:
        return m.s[i] >= quicksum(m.pi[k] * m.a[k] for k in lp.pairs_at[i])

    @m.Constraint(
        m.violating_states if lp.violating_states else [], doc="The relative bound, in unvisited states too"
    )
    @one_index
    def relative_choice(m: Any, i: Any) -> Any:
        return quicksum(lp.excess[k] * m.pi[k] for k in lp.pairs_at[i]) <= 0

    return m


def values(m: Any, lp: Data, policy: Primal, prices: Prices | None) -> Values:
    """The value of each variable at a checked solution."""
    process = lp.process
    ahead = (
        lp.question.mdp.step_risk[lp.model_pairs] + policy.risk[process.owner] + process.drift(policy.risk)[0]
    )
    return [
        *paired(m.x.values(), policy.flow),
        *paired(m.pi.values(), policy.probabilities),
        *paired(m.y.values(), process.per_state(policy.flow)),
        *paired(m.s.values(), policy.risk),
        *paired(m.a.values(), ahead.clip(0, 1)),
    ]
