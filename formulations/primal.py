"""The occupation-measure LP. x(k) ≥ 0 is the expected number of times that state-action pair k is used.

cost         minimise  Σ R(k) x(k)
flow[j]      Σ_{k at j} x(k) − Σ Q(k, j) x(k) = μ(j)       that is, Δᵀx = μ
risk         Σ K(k) x(k) ≤ p
budget[b]    Σ C_b(k) x(k) ≤ limit(b)
relative[i]  Σ_{k at i} (K(k) − q L(k)) x(k) ≤ 0
"""

from typing import Any

import pyomo.environ as pyo

from safedp_opt._model.question import Kind
from safedp_opt._model.types import Mask
from safedp_opt._reductions.presolve import Problem
from safedp_opt.formulations._algebra import Duals, Reading, building, dot, duals_of, rows_of, values_of


def build(problem: Problem, name: str = "primal") -> Any:
    lp = problem.pure
    with building(name) as m:
        m.states = pyo.RangeSet(0, lp.process.size - 1)
        m.pairs = pyo.RangeSet(0, lp.process.pairs - 1)
        m.x = pyo.Var(m.pairs, domain=pyo.NonNegativeReals)
        m.cost = pyo.Objective(expr=dot(lp.cost, m.x), sense=pyo.minimize)

        net_outflow = rows_of(lp.process.laplacian.T, m.x)
        m.flow = pyo.Constraint(m.states, rule=lambda _, j: net_outflow(j) == lp.start[j])
        rows = [dot(usage, m.x) <= limit for usage, limit in zip(lp.usage, lp.limits, strict=True)]
        if lp.constraints and lp.constraints[0].kind is Kind.RISK:
            m.risk = pyo.Constraint(expr=rows.pop(0))
        m.budget = pyo.Constraint(range(len(rows)), rule=lambda _, b: rows[b])
        excess = rows_of(lp.process.shares(lp.excess), m.x)
        m.relative = pyo.Constraint(lp.tempted.tolist(), rule=lambda _, i: excess(i) <= 0)
    return m


def _limit_rows(m: Any) -> list[Any]:
    return [*([m.risk] if hasattr(m, "risk") else []), *m.budget.values()]


def read(m: Any, duals: Duals | None) -> Reading:
    """The duals of `flow` are the potential l; those of the limits are minus their prices."""
    flow = values_of(m.x.values())
    if duals is None:
        return flow, None, None
    return flow, duals_of(m.flow.values(), duals), -duals_of(_limit_rows(m), duals)


def basis(m: Any, used: Mask, binding: Mask, mixing: Mask) -> list[Any]:
    """The basic variables and rows of a policy that uses these pairs, limits and relative bounds in full."""
    return [
        *(x for x, basic in zip(m.x.values(), used, strict=True) if basic),
        *(row for row, tight in zip(_limit_rows(m), binding, strict=True) if not tight),
        *(row for i, row in m.relative.items() if not mixing[i]),
    ]
