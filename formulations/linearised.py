"""One step of the local method for a bound at several states: that problem, linearised at a policy π.

d(k) is the change in π(k), and t(i) the change in the risk S(i). A is an advantage: what taking pair k
once, then following π, adds to a total.

gain       minimise  Σ visits(i) A_cost(k) d(k) + penalty · Σ over(b)
choice[i]  Σ_{k at i} d(k) = 0;   0 ≤ π + d ≤ 1;   |d| ≤ radius
shift[i]   (Δ_π t)(i) = Σ_{k at i} A_risk(k) d(k);   t ≤ p − S on A
budget[b]  Σ visits(i) A_b(k) d(k) ≤ spare(b) + over(b)
"""

from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from safedp_opt._markov.process import Process
from safedp_opt._model.types import Floats
from safedp_opt.formulations._algebra import beside, building, dot, rows_of


class Tangent(NamedTuple):
    probabilities: Floats
    cost_slope: Floats
    risk_advantage: Floats
    risk_room: Floats
    """p − S on A, infinite elsewhere."""
    budget_slopes: Floats
    budget_room: Floats
    penalties: Floats


def build(process: Process, at: Tangent, radius: float) -> Any:
    lowest, highest = (
        np.maximum(-at.probabilities, -radius).tolist(),
        np.minimum(1 - at.probabilities, radius).tolist(),
    )
    room = [x if np.isfinite(x) else None for x in at.risk_room.tolist()]
    with building("linearised") as m:
        m.d = pyo.Var(range(process.pairs), bounds=lambda _, k: (lowest[k], highest[k]))
        m.t = pyo.Var(range(process.size), bounds=lambda _, i: (None, room[i]))
        m.over = pyo.Var(range(len(at.penalties)), domain=pyo.NonNegativeReals)
        m.gain = pyo.Objective(expr=dot(at.cost_slope, m.d) + dot(at.penalties, m.over))

        moved = rows_of(process.shares(np.ones(process.pairs)), m.d)
        m.choice = pyo.Constraint(range(process.size), rule=lambda _, i: moved(i) == 0)
        imbalance = rows_of(
            beside(process.chain(at.probabilities).laplacian, -process.shares(at.risk_advantage)), m.t, m.d
        )
        m.shift = pyo.Constraint(range(process.size), rule=lambda _, i: imbalance(i) == 0)
        m.budget = pyo.Constraint(
            range(len(at.penalties)),
            rule=lambda m, b: dot(at.budget_slopes[b], m.d) - m.over[b] <= at.budget_room[b],
        )
    return m
