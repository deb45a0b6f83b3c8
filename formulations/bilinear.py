"""One randomised policy π that is safe from each state of a set A: the occupation LP, and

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

from safedp_opt._model.types import Floats
from safedp_opt._reductions.presolve import Problem
from safedp_opt.formulations import primal
from safedp_opt.formulations._algebra import rows_of


def build(problem: Problem, most_visits: Floats, risk_range: tuple[Floats, Floats]) -> Any:
    """`most_visits` bounds y, and may be infinite."""
    lp = problem.pure
    owner, first = lp.process.owner.tolist(), lp.process.first.tolist()
    m = primal.build(problem, "bilinear")
    m.pi = pyo.Var(m.pairs, bounds=(0, 1))
    m.y = pyo.Var(
        m.states, bounds=lambda _, i: (0, float(most_visits[i]) if np.isfinite(most_visits[i]) else None)
    )
    m.s = pyo.Var(m.states, bounds=lambda _, i: (float(risk_range[0][i]), float(risk_range[1][i])))
    m.a = pyo.Var(m.pairs, bounds=(0, 1))

    def at(i: int) -> range:
        return range(first[i], first[i + 1])

    laplacian = rows_of(lp.process.laplacian, m.s)
    m.choice = pyo.Constraint(m.states, rule=lambda m, i: sum(m.pi[k] for k in at(i)) == 1)
    m.total = pyo.Constraint(m.states, rule=lambda m, i: sum(m.x[k] for k in at(i)) == m.y[i])
    m.link = pyo.Constraint(m.pairs, rule=lambda m, k: m.x[k] == m.pi[k] * m.y[owner[k]])
    m.ahead = pyo.Constraint(m.pairs, rule=lambda m, k: m.a[k] - m.s[owner[k]] + laplacian(k) == lp.risk[k])
    m.guard = pyo.Constraint(m.states, rule=lambda m, i: m.s[i] >= sum(m.pi[k] * m.a[k] for k in at(i)))

    excess = rows_of(lp.process.shares(lp.excess), m.pi)
    m.relative_choice = pyo.Constraint(lp.tempted.tolist(), rule=lambda _, i: excess(i) <= 0)
    return m
