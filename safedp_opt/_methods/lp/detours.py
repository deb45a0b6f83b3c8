"""The occupation measure of a policy that visits given states before it stops."""

from typing import Any

import numpy as np

from safedp_opt._cmdp import CMDP
from safedp_opt._markov import graph, paths
from safedp_opt._markov.green import Green
from safedp_opt._markov.process import mask_of
from safedp_opt._model.types import Floats, Ints

_FEW_STATES = 50  # up to so many, each state gets a detour of its own


def detours(problem: CMDP[Any], states: Ints) -> Floats:
    """Return a flow from the start that visits every strongly connected component of `states`."""
    process = problem.process
    if len(states) > _FEW_STATES:
        label = graph.components(
            process.select(mask_of(states, process.size)[process.owner] & (process.exit == 0))
        )
        states = states[np.unique(label[states], return_index=True)[1]]
    return np.asarray(np.mean([_by_way_of(problem, goal) for goal in states.tolist()], axis=0))


def _by_way_of(problem: CMDP[Any], goal: int) -> Floats:
    """Return the flow of a policy that heads for `goal` where it can, and from there for an exit."""
    process, start, stopping = problem.process, problem.start, problem.stopping_policy
    others = np.delete(np.arange(process.size), goal)
    inner, pairs = process.restrict(others)
    chance = process.incoming[[goal]].toarray()[0, pairs]
    toward = paths.heading(inner, paths.tries_to(inner, chance), np.ones(inner.pairs))
    policy = np.where(toward < 0, stopping[others], pairs[toward])

    flow, arrivals = np.zeros(process.pairs), np.zeros(process.size)
    flow[policy] = Green(inner.select(np.searchsorted(pairs, policy))).visits(start[others])
    arrivals[goal] = start[goal] + process.inflow(flow)[goal]
    flow[stopping] += Green(process.select(stopping)).visits(arrivals)
    return flow
