"""The paper's LP as printed, with a multiplier λ(i) ≥ 0 for each state.

objective   maximise  Σ μ(i) (l(i) − p λ(i))
bellman[k]  l(i) − Σ Q(k, j) l(j) ≤ R(k) + λ(i) K(k),   k at i

It is the dual of the occupation LP with Σ_{k at i} K(k) x(k) ≤ p μ(i) for each i. Those rows imply the
risk bound, so its optimum is an upper bound on the cheapest cost, and not that cost. The paper's
l ≥ 0 is kept where it is harmless, that is, when no cost is negative.
"""

from typing import Any

import pyomo.environ as pyo

from safedp_opt._model.question import Question
from safedp_opt._reductions.presolve import Problem
from safedp_opt.formulations._algebra import Duals, Reading, beside, building, dot, duals_of, rows_of


def applies(question: Question) -> bool:
    """The paper's LP has a bound on the risk from the start, and nothing else."""
    plain = question.is_convex and question.relative is None
    return plain and question.risk_bound is not None and not question.budgets


def build(problem: Problem) -> Any:
    process, start = problem.process, problem.start
    p = problem.limits.item() / start.sum()  # what start mass in the forbidden set leaves of the bound
    with building("statewise") as m:
        m.states = pyo.RangeSet(0, process.size - 1)
        m.pairs = pyo.RangeSet(0, process.pairs - 1)
        m.l = pyo.Var(m.states, domain=pyo.NonNegativeReals if problem.cost.min() >= 0 else pyo.Reals)
        m.price = pyo.Var(m.states, domain=pyo.NonNegativeReals)
        m.objective = pyo.Objective(expr=dot(start, m.l) - dot(p * start, m.price), sense=pyo.maximize)

        left = rows_of(beside(process.laplacian, -process.shares(problem.risk).T), m.l, m.price)
        m.bellman = pyo.Constraint(m.pairs, rule=lambda _, k: left(k) <= problem.cost[k])
    return m


def read(m: Any, duals: Duals | None) -> Reading:
    """Its l and λ bound nothing from below, so only the occupation measure is passed on."""
    return None if duals is None else duals_of(m.bellman.values(), duals), None, None
