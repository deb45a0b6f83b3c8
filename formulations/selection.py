"""Policy selection: the occupation LP with a binary z(k) that says whether pair k is its state's action.

choice[i]  Σ_{k at i} z(k) = 1
link[k]    x(k) ≤ M(k) z(k),   M(k) a bound on the visits of any policy worth having
cuts       candidates that failed their exact evaluation

With the bound at each state of a set A, s(i) stands for the risk from i:

guard[k]   s(i) ≥ K(k) + Σ Q(k, j) s(j) − (1 − z(k)),   k at i;   0 ≤ s ≤ 1, and s ≤ p on A
"""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from safedp_opt._markov.process import mask_of
from safedp_opt._model.types import Floats, sp
from safedp_opt._reductions.presolve import Problem
from safedp_opt._tolerances import UNDERFLOW
from safedp_opt.formulations import primal
from safedp_opt.formulations._algebra import beside, collector_paused, rows_of


def build(problem: Problem, most_visits: Floats, risk_range: tuple[Floats, Floats] | None) -> Any:
    process = problem.process
    m = primal.build(problem, "selection")
    with collector_paused():
        m.z = pyo.Var(m.pairs, domain=pyo.Binary)
        chosen = rows_of(process.shares(np.ones(process.pairs)), m.z)
        m.choice = pyo.Constraint(m.states, rule=lambda _, i: chosen(i) == 1)

        unlinked = rows_of(beside(sp.eye_array(process.pairs), sp.diags_array(-most_visits)), m.x, m.z)
        m.link = pyo.Constraint(m.pairs, rule=lambda _, k: unlinked(k) <= 0)
        m.cuts = pyo.ConstraintList()

        if (each := problem.question.per_state) is not None:
            lowest, highest = risk_range or (
                np.zeros(process.size),
                np.where(mask_of(problem.guarded, process.size), each.limit, 1),
            )
            m.s = pyo.Var(m.states, bounds=lambda _, i: (float(lowest[i]), float(highest[i])))
            # Dividing each row by its chance to leave holds a slow action as firmly as a quick one.
            per_jump = sp.diags_array(1 / process.leave.clip(UNDERFLOW))
            left = rows_of(beside(per_jump @ process.laplacian, -sp.eye_array(process.pairs)), m.s, m.z)
            risk = per_jump @ problem.risk
            m.guard = pyo.Constraint(m.pairs, rule=lambda _, k: left(k) >= risk[k] - 1)
    return m
