"""The MILP for the best deterministic policy.

A binary z(k) says whether pair k is its state's action. These rows are added to the LP of `primal.py`:

choice[i]  Σ_{k at i} z(k) = 1
link[k]    x(k) ≤ M(k) z(k),   where the big-M bounds x(k) for every policy that could be optimal
cuts       exclude the candidate policies that failed their exact evaluation

With the bound at each state of a set A, s(i) stands for the risk from i:

guard[k]   s(i) ≥ K(k) + Σ Q(k, j) s(j) − (1 − z(k)),   k at i;   0 ≤ s ≤ 1, and s ≤ p on A
"""

from typing import Any

import pyomo.environ as pyo
from pyomo.environ import quicksum

from safedp_opt._collector import collector_paused
from safedp_opt._model.types import Floats
from safedp_opt._tolerances import UNDERFLOW
from safedp_opt.formulations import primal
from safedp_opt.formulations._algebra import Prices, Primal, Values, one_index, paired
from safedp_opt.formulations._data import Data, risk_variable


@collector_paused()
def build(lp: Data, most_visits: Floats, least_risk: Floats | None) -> Any:
    m, big_m = primal.build(lp, "selection"), lp.by_pair(most_visits)
    m.z = pyo.Var(m.pairs, domain=pyo.Binary, doc="Whether a pair is its state's action")
    m.most_visits = pyo.Param(
        m.pairs, initialize=one_index(lambda _, k: big_m[k]), mutable=True, domain=pyo.Reals, doc="The big-M"
    )

    @m.Constraint(m.states, doc="Each state has one action")
    @one_index
    def choice(m: Any, i: Any) -> Any:
        return quicksum(m.z[k] for k in lp.pairs_at[i]) == 1

    @m.Constraint(m.pairs, doc="Only that action is used")
    @one_index
    def link(m: Any, k: Any) -> Any:
        return m.x[k] <= m.most_visits[k] * m.z[k]

    m.cuts = pyo.ConstraintList(doc="Candidates that failed their evaluation")

    if lp.question.per_state is not None:
        m.s = risk_variable(m, lp, least_risk)

        @m.Constraint(m.pairs, doc="The risk from a state is at least that of its action")
        @one_index
        def guard(m: Any, k: Any) -> Any:
            # Condition on leaving the state, or a solver's tolerance would hide a slow action's risk.
            leave = max(lp.leave[k], UNDERFLOW)
            ahead = quicksum(chance / leave * m.s[j] for j, chance in lp.moves[k])
            return m.s[lp.state_of[k]] - ahead - m.z[k] >= lp.step_risk[k] / leave - 1

    return m


def values(m: Any, lp: Data, policy: Primal, prices: Prices | None) -> Values:
    """The value of each variable at a checked solution."""
    risks = [] if lp.question.per_state is None else paired(m.s.values(), policy.risk)
    return [*paired(m.x.values(), policy.flow), *paired(m.z.values(), policy.probabilities), *risks]
