"""The Dantzig-Wolfe master LP: the cheapest mixture of known policies, each in an amount share(j) ≥ 0.

cost       minimise  Σ V(j) share(j) + penalty · shortfall
whole      Σ_{j a policy} share(j) = 1                         loops may be added in any amount
limit[b]   Σ C_b(j) share(j) ≤ limit(b) + size(b) · shortfall

The shortfall keeps the LP feasible while no mixture meets the limits yet.
"""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from safedp_opt._model.types import Floats, Mask
from safedp_opt.formulations._algebra import building, dot


def build(totals: Floats, is_policy: Mask, limits: Floats, sizes: Floats) -> Any:
    """`totals` has a column for each policy or loop: its cost, then its use of each limit."""
    penalty = 1e6 * (float(np.abs(totals[0]).max()) or 1)
    with building("master") as m:
        m.share = pyo.Var(range(totals.shape[1]), domain=pyo.NonNegativeReals)
        m.shortfall = pyo.Var(domain=pyo.NonNegativeReals)
        m.cost = pyo.Objective(expr=dot(totals[0], m.share) + penalty * m.shortfall)
        m.whole = pyo.Constraint(expr=dot(is_policy.astype(float), m.share) == 1)
        m.limit = pyo.Constraint(
            range(len(limits)),
            rule=lambda _, b: dot(totals[1 + b], m.share) - float(sizes[b]) * m.shortfall <= limits[b],
        )
    return m
