"""The capped LP: the occupation-measure LP of a policy that can be tested on held-out observations.

The test replays the policy N times, and each step uses up one observation of its state-action pair. x(k) ≥ 0
is the expected number of uses of pair k in one run. Q, the cost R and the probability F_c that a step breaks
the condition of limit c are estimated from the training part. Each state has one more pair, which gives up:
it ends the run, has F = 1, and needs no observation. With memory, several pairs k copy one observed pair o.

cost         minimise  Σ R(k) x(k)
flow[j]      Σ_{k at j} x(k) − Σ Q(k, j) x(k) = μ(j)
failures[c]  F_c(start) + Σ F_c(k) x(k) ≤ t · a(c)
supply[o]    N · Σ_{k copies o} x(k) ≤ cap(o)

a(c) is the share of N runs that may fail in a test that passes. The level t is fixed for each rung of the
ladder. For the first rung it is free, and is added to the objective.
"""

from collections import defaultdict
from typing import Any

import pyomo.environ as pyo
from pyomo.environ import quicksum

from safedp_opt._collector import collector_paused
from safedp_opt._markov.capped import GIVE_UP, CappedLP
from safedp_opt.formulations._algebra import index_set
from safedp_opt.formulations._data import Transitions


@collector_paused()
def build(lp: CappedLP) -> Any:
    q, copies = Transitions(lp.process), defaultdict(list)
    for k, observed in enumerate(lp.source.tolist()):
        copies[observed].append(k)
    del copies[GIVE_UP]
    cost, failure, start = lp.cost.tolist(), lp.failure.tolist(), lp.start.tolist()

    m = pyo.ConcreteModel(name="capped")
    m.states = index_set(q.states, "The states in which the process is still running")
    m.pairs = index_set(q.pairs, "Their state-action pairs, and one for each state that gives up")
    m.observed = index_set(list(copies), "The pairs of the user's model that were observed")
    m.limits = index_set(range(len(failure)), "The limits on probabilities")
    m.x = pyo.Var(m.pairs, domain=pyo.NonNegativeReals, doc="The expected uses of each pair in one run")
    m.t = pyo.Var(bounds=(lp.level or 0, lp.level), doc="The level: failures as a share of those allowed")

    @m.Objective(doc="The expected total cost; for the first rung, the level and a trace of the cost")
    def cost_and_level(m: Any) -> Any:
        return quicksum(cost[k] * m.x[k] for k in m.pairs) + (m.t if lp.level is None else 0)

    @m.Constraint(m.states, doc="A state is left as often as it is started in or entered")
    def flow(m: Any, j: int) -> Any:
        outflow = quicksum(q.leave[k] * m.x[k] for k in q.pairs_at[j])
        inflow = quicksum(chance * m.x[k] for k, chance in q.incoming[j])
        return outflow - inflow == start[j]

    @m.Constraint(m.limits, doc="Few enough runs fail or give up")
    def failures(m: Any, c: int) -> Any:
        on_the_way = quicksum(failure[c][k] * m.x[k] for k in m.pairs)
        return float(lp.failure_at_start[c]) + on_the_way <= m.t * float(lp.allowed[c])

    @m.Constraint(m.observed, doc="The runs need no more observations of a pair than its cap")
    def supply(m: Any, o: int) -> Any:
        return lp.runs * quicksum(m.x[k] for k in copies[o]) <= float(lp.cap[o])

    return m
