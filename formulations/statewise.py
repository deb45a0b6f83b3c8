"""The LP of Wisniewski and Bujorianu's "Safe Dynamic Programming" (arXiv:2109.03307), as printed there.

It has a multiplier λ(i) ≥ 0 for each state. The other symbols are those of `primal.py`.

objective   maximise  Σ μ(i) (l(i) − p λ(i))
bellman[k]  l(i) − Σ Q(k, j) l(j) ≤ R(k) + λ(i) K(k),   k at i

It is the dual of the occupation LP with Σ_{k at i} K(k) x(k) ≤ p μ(i) for each i. Those rows imply the
risk bound, so its optimum is an upper bound on the cheapest cost, and not that cost. The paper's
l ≥ 0 is kept where it is harmless, that is, when no cost is negative.
"""

from typing import Any

import pyomo.environ as pyo
from pyomo.environ import quicksum

from safedp_opt._collector import collector_paused
from safedp_opt._model.question import COST, Question
from safedp_opt._reductions.problem import Reading
from safedp_opt.formulations._algebra import Duals, duals_of, one_index
from safedp_opt.formulations._data import Data, new_model


def applies(question: Question) -> bool:
    """Whether the question is the paper's: least total cost, with one bound on the risk from the start."""
    plain = question.is_convex and question.relative is None and question.goal == COST and question.is_total
    plain &= question.memory is None
    return plain and question.risk_bound is not None and not question.budgets


@collector_paused()
def build(lp: Data) -> Any:
    assert lp.risk is not None
    m = new_model("statewise", lp)
    domain = pyo.NonNegativeReals if lp.stated.lp.amounts[0].min() >= 0 else pyo.Reals
    m.l = pyo.Var(m.states, domain=domain, doc="The cost from each state, with the risk priced in")
    m.price = pyo.Var(m.states, domain=pyo.NonNegativeReals, doc="The price of the risk at each state")
    # The bound for the running states, after any start mass in the forbidden set has used its part.
    p = lp.risk.right_hand_side(m) / float(lp.stated.lp.start.sum())

    @m.Objective(sense=pyo.maximize, doc="An upper bound on the cheapest safe policy's cost")
    def objective(m: Any) -> Any:
        return quicksum(lp.start[i] * (m.l[i] - p * m.price[i]) for i in m.states if lp.start[i])

    @m.Constraint(m.pairs, doc="l is at most an action's priced cost plus the expected l after it")
    @one_index
    def bellman(m: Any, k: Any) -> Any:
        decrease = quicksum(delta * m.l[j] for j, delta in lp.laplacian[k])
        risk = lp.step_risk[k]
        return (decrease - risk * m.price[lp.state_of[k]] if risk else decrease) <= lp.cost[k]

    return m


def read(m: Any, lp: Data, duals: Duals | None) -> Reading:
    """Only the occupation measure is returned, since this LP's l and λ give no lower bound."""
    return Reading(None if duals is None else duals_of(m.bellman.values(), duals))
