"""The policy that a shield falls back on: the one of least risk from every state, which need not stop."""

import numpy as np

from safedp_opt._checks.shield import risk_game
from safedp_opt._checks.worst_case import highest
from safedp_opt._clock import Clock
from safedp_opt._dp.columns import Column
from safedp_opt._dp.policy_iteration import PolicyIteration
from safedp_opt._markov import graph, paths
from safedp_opt._markov.process import mask_of, whole_process
from safedp_opt._methods.robust.alone import greedy
from safedp_opt._model.arrays import firsts
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.types import Ints
from safedp_opt._tolerances import ACCURACY, NOISE


def safest_policy(mdp: Indexed, max_risk: float) -> Ints:
    """Solve S = min over u of (K + QS) by policy iteration, on a model without a discount.

    The graph gives the states that can avoid the forbidden set for certain. Every policy leaves the others.
    There, each step is charged a trace of `max_risk`. Otherwise a policy would linger for 1e16 steps, which
    are hard to evaluate, to save a risk of 1e-200.
    """
    trace = NOISE * (max_risk or 1)
    whole, is_safe = whole_process(mdp), mdp.step_risk == 0
    graph.drop_stranding(whole, is_safe)
    safe = np.flatnonzero(is_safe)
    policy = safe[firsts(whole.owner[safe])]
    if (exposed := np.flatnonzero(mdp.is_running & ~mask_of(whole.owner[safe], whole.size))).size:
        process, pairs = whole.restrict(exposed)
        risk = mdp.step_risk[pairs] + trace
        search = PolicyIteration(process, risk[None], np.ones(process.size), Clock())
        best = search.optimum(np.ones(1), search.evaluate(paths.stopping_policy(process, risk)))
        assert isinstance(best, Column)  # no cycle has a negative cost
        policy = np.sort(np.append(policy, pairs[best.policy]))
    return policy if mdp.intervals is None else _at_worst(mdp, policy, trace)


def _at_worst(mdp: Indexed, policy: Ints, trace: float) -> Ints:
    """Robust policy iteration, in which each K + QS is the highest within the intervals."""
    game, shares = risk_game(mdp), mask_of(policy, len(mdp.cost)) * 1.0
    risk = highest(game.under(shares)).values
    while (better := greedy(game, risk, shares)) is not shares:
        lower = highest(game.under(better), risk).values
        if not (risk - lower > trace + ACCURACY * risk).any():
            break
        shares, risk = better, lower
    return np.flatnonzero(shares)
