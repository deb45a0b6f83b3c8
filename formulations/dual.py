"""The (l, λ) dual. l(i) is free; the prices λ, λ_b and ν(i) are at least zero.

objective   maximise  Σ μ(i) l(i) − p λ − Σ limit(b) λ_b
bellman[k]  l(i) − Σ Q(k, j) l(j) ≤ R(k) + λ K(k) + Σ λ_b C_b(k) + ν(i) (K(k) − q L(k)),   k at i

In the model, λ is `price`, λ_b is `budget_price[b]` and ν(i) is `relative_price[i]`.
"""

from typing import Any

import pyomo.environ as pyo

from safedp_opt._model.question import Kind
from safedp_opt._model.types import Mask, sp
from safedp_opt._reductions.presolve import Problem
from safedp_opt.formulations._algebra import (
    Duals,
    Reading,
    beside,
    building,
    dot,
    duals_of,
    rows_of,
    values_of,
)


def build(problem: Problem) -> Any:
    lp = problem.pure
    with building("dual") as m:
        m.states = pyo.RangeSet(0, lp.process.size - 1)
        m.pairs = pyo.RangeSet(0, lp.process.pairs - 1)
        m.l = pyo.Var(m.states, domain=pyo.Reals)
        if any(c.kind is Kind.RISK for c in lp.constraints):
            m.price = pyo.Var(domain=pyo.NonNegativeReals)
        m.budget_price = pyo.Var(range(len(lp.question.budgets)), domain=pyo.NonNegativeReals)
        m.relative_price = pyo.Var(lp.tempted.tolist(), domain=pyo.NonNegativeReals)

        paid = sum(float(limit) * price for limit, price in zip(lp.limits, _prices(m), strict=True))
        m.objective = pyo.Objective(expr=dot(lp.start, m.l) - paid, sense=pyo.maximize)

        usage, excess = sp.csr_array(lp.usage.T), lp.process.shares(lp.excess)[lp.tempted].T
        left = rows_of(
            beside(lp.process.laplacian, -usage, -excess),
            m.l,
            dict(enumerate(_prices(m))),
            m.relative_price,
        )
        m.bellman = pyo.Constraint(m.pairs, rule=lambda _, k: left(k) <= lp.cost[k])
    return m


def _prices(m: Any) -> list[Any]:
    return [*([m.price] if hasattr(m, "price") else []), *m.budget_price.values()]


def read(m: Any, duals: Duals | None) -> Reading:
    """The duals of `bellman` are the occupation measure x."""
    flow = None if duals is None else duals_of(m.bellman.values(), duals)
    return flow, values_of(m.l.values()), values_of(_prices(m))


def basis(m: Any, used: Mask, binding: Mask, mixing: Mask) -> list[Any]:
    """The complement of the primal's basis for the same policy."""
    return [
        *m.l.values(),
        *(row for row, basic in zip(m.bellman.values(), used, strict=True) if not basic),
        *(price for price, tight in zip(_prices(m), binding, strict=True) if tight),
        *(price for i, price in m.relative_price.items() if mixing[i]),
    ]
