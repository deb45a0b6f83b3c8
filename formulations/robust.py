"""The robust program: one stationary policy π, against a worst model for each measure c.

Transition e of pair k leads to j(e), gains g_c(e), and has a probability from l(e) to l(e) + w(e). The lower
ends leave r(k) = 1 − Σ l(e) to nature. Her best reply is an LP, max Σ p(e) z(e), and its dual

    min over μ and α ≥ 0 of   Σ l(e) z(e) + r(k) μ + Σ w(e) α(e),   with   μ + α(e) ≥ z(e)

takes its place. v_c(i) bounds the worst case from state i, and z_c(e) stands for g_c(e) + γ v_c(j(e)).

cost           minimise  Σ start(i) v_0(i)
limit[c]       Σ start(i) v_c(i) ≤ limit(c)
choice[i]      Σ_{k at i} π(k) = 1
reply[c, e]    μ_c(k) + α_c(e) ≥ z_c(e)
ahead[c, k]    q_c(k) = Σ l(e) z_c(e) + r(k) μ_c(k) + Σ w(e) α_c(e)
bellman[c, i]  v_c(i) ≥ Σ_{k at i} π(k) q_c(k)

The products in `bellman` make it nonconvex.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.environ import quicksum

from safedp_opt._collector import collector_paused
from safedp_opt._markov.arena import Arena, Payoff
from safedp_opt.formulations._algebra import index_set

Range = tuple[float | None, float | None]


@collector_paused()
def build(arena: Arena, payoffs: Sequence[Payoff], limits: Sequence[float], ranges: Sequence[Range]) -> Any:
    """The objective is the first of the `payoffs`. Each measure's values lie in its range."""
    own, first = arena.intervals, np.searchsorted(arena.owner, np.arange(len(arena.start) + 1))
    l, w, r, pair = own.lower.tolist(), own.width.tolist(), own.spare.tolist(), own.row.tolist()

    m = pyo.ConcreteModel(name="robust")
    m.states = index_set(
        np.flatnonzero(arena.is_running).tolist(), "The states in which the process is still running"
    )
    m.pairs = index_set(range(len(arena.owner)), "Their state-action pairs")
    m.moves = index_set(range(len(l)), "The transitions of those")
    m.measures = index_set(range(len(payoffs)), "The objective, and then each limited measure")

    def in_range(m: Any, c: int, _: int) -> Range:
        return ranges[c]

    m.pi = pyo.Var(m.pairs, bounds=(0, 1), doc="The probability of each action")
    m.v = pyo.Var(m.measures, m.states, bounds=in_range, doc="A bound on the worst case from a state")
    m.q = pyo.Var(m.measures, m.pairs, bounds=in_range, doc="The same after an action")
    m.mu = pyo.Var(m.measures, m.pairs, bounds=in_range, doc="The price of the sum of nature's probabilities")
    m.alpha = pyo.Var(m.measures, m.moves, within=pyo.NonNegativeReals, doc="The price of an upper end")

    def z(c: int, e: int) -> Any:
        j, payoff = int(arena.successor[e]), payoffs[c]
        return float(payoff.gains[e]) + (payoff.discount * m.v[c, j] if payoff.is_open[j] else 0)

    def from_start(c: int) -> Any:
        return float(arena.start @ payoffs[c].initial) + quicksum(
            float(arena.start[i]) * m.v[c, i] for i in m.states
        )

    m.cost = pyo.Objective(expr=from_start(0), doc="The worst case of the objective")

    @m.Constraint(range(1, len(payoffs)), doc="The worst case of a limited measure")
    def limit(m: Any, c: int) -> Any:
        return from_start(c) <= limits[c - 1]

    @m.Constraint(m.states, doc="A state's probabilities add up to one")
    def choice(m: Any, i: int) -> Any:
        return quicksum(m.pi[k] for k in range(first[i], first[i + 1])) == 1

    @m.Constraint(m.measures, m.moves, doc="The prices cover what nature gains by a transition")
    def reply(m: Any, c: int, e: int) -> Any:
        return m.mu[c, pair[e]] + m.alpha[c, e] >= z(c, e)

    @m.Constraint(m.measures, m.pairs, doc="The worst step, by duality")
    def ahead(m: Any, c: int, k: int) -> Any:
        moves = range(own.offsets[k], own.offsets[k + 1])
        return m.q[c, k] == r[k] * m.mu[c, k] + quicksum(l[e] * z(c, e) + w[e] * m.alpha[c, e] for e in moves)

    @m.Constraint(m.measures, m.states, doc="A state's worst case is at least the mean of its actions'")
    def bellman(m: Any, c: int, i: int) -> Any:
        return m.v[c, i] >= quicksum(m.pi[k] * m.q[c, k] for k in range(first[i], first[i + 1]))

    return m
