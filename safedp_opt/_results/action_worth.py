"""The totals that follow from taking each action once.

    Q(k) = amount(k) + Σ P(k, j) V(j)

V is the policy's own total wherever its choice counts. Elsewhere it may hold any action, so there V goes on
as is best at the prices. Otherwise an action would be blamed for what the policy happens to do after it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from safedp_opt._checks.horizon import FiniteHorizon, flows
from safedp_opt._clock import Clock
from safedp_opt._dp.columns import Column, made_proper
from safedp_opt._dp.policy_iteration import PolicyIteration
from safedp_opt._markov import graph, paths
from safedp_opt._markov.arrays import ranges
from safedp_opt._markov.evaluation import PolicyChain
from safedp_opt._markov.process import Process, mask_of
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.question import Measure, Question
from safedp_opt._model.types import Floats, Ints, Mask, Sparse


class Worth(NamedTuple):
    """A row for each action of some situations, whose rows lie together."""

    pairs: Ints
    probabilities: Floats
    visits: Floats
    """Of the row's situation."""
    totals: Floats
    """(measures, rows); NaN after an action from which they do not end."""
    steps: Ints | None = None


def until_stopping(
    mdp: Indexed, policy: Floats, amounts: Floats, weights: Floats | None, counts: Mask
) -> Floats:
    """(measures, pairs). The policy's choice `counts` in a set of states that it never leaves but to stop."""
    if weights is not None and (mdp.is_transient & ~counts).any():
        best = _best_policy(mdp, policy, weights @ amounts, counts)
        stays = counts | ~mask_of(mdp.pair_state[best > 0], len(counts))
        policy = np.where(stays[mdp.pair_state], policy, best)
    chain = PolicyChain(mdp, policy)
    return np.array([own + mdp.discount * (mdp.transitions @ chain.total(own)) for own in amounts])


def _best_policy(mdp: Indexed, policy: Floats, cost: Floats, counts: Mask) -> Floats:
    """By pair, wherever some policy stops. If a loop pays, then only where a run can go."""
    own = np.flatnonzero(mdp.is_transient[mdp.pair_state])
    position = np.where(mdp.is_transient, np.arange(len(counts)), -1)
    whole = Process.of(mdp.transitions[own], mdp.pair_state[own], position, mdp.discount).resized(len(counts))
    viable = graph.surely_stopping(whole, whole.moves @ ~mask_of(whole.owner, whole.size) == 0)
    sources = np.flatnonzero(counts | (mdp.start > 0))
    for kept in (viable, viable & graph.reachable(whole.select(viable), sources)[whole.owner]):
        if not kept.any():
            break
        process, pairs = whole.restrict(np.unique(whole.owner[kept]), kept)
        shares, fallback = policy[pairs := own[pairs]], paths.stopping_policy(process, np.ones(process.pairs))
        search = PolicyIteration(process, cost[None, pairs], np.ones(process.size), Clock())
        first = search.evaluate(made_proper(process, process.argmin(-shares), shares > 0, fallback))
        if isinstance(found := search.optimum(np.ones(1), first), Column):
            return mask_of(pairs[found.policy], len(cost)) * 1.0
    return np.zeros(len(cost))


def in_the_long_run(
    mdp: Indexed, policy: Floats, rates: Floats, weights: Floats | None, shares: Floats
) -> Floats:
    """(measures, pairs): the total by which each exceeds its average, against a run that is long under way.

    `shares` is the policy's long-run use of each pair. Up to a constant, that total is the one until the next
    return to the busiest state.
    """
    time = np.bincount(mdp.pair_state, shares, len(mdp.states))
    # A run that stops never returns, so here such a state is a dead end.
    cut = replace(mdp, is_transient=np.arange(len(time)) != time.argmax(), discount=1.0)
    excess = until_stopping(cut, policy, rates - (rates @ shares)[:, None], weights, time > 0)
    return np.asarray(excess - (excess[:, shares > 0] @ shares[shares > 0])[:, None])


def within_horizon(
    question: Question, policy: Sparse, measures: list[Measure], weights: Floats | None
) -> Worth:
    """By backward induction, for the situations that can occur."""
    horizon, owner = FiniteHorizon.of(question, barring=False), question.mdp.pair_state
    process, parts = horizon.process, []
    forward = [(owner[pairs[occurs]], flow[occurs]) for pairs, _, flow, occurs in flows(question, policy)]
    values = np.zeros((process.size, len(measures)))
    for step in reversed(range(horizon.steps)):
        states, flow = forward.pop()
        totals = np.column_stack([horizon.amounts(m, step) for m in measures]) + process.moves @ values
        shares, rows = policy[[step]].toarray()[0], ranges(process.first, np.unique(states))
        visits = np.bincount(states, flow, process.size)[owner[rows]]
        parts.append((rows, shares[rows], visits, totals[rows].T, np.full(len(rows), step)))
        values = process.shares(shares) @ totals
        if weights is not None:
            idle = np.flatnonzero(~mask_of(states, process.size)[owner])
            idle = idle[np.lexsort((-shares[idle], totals[idle] @ weights, owner[idle]))]
            best = idle[np.diff(owner[idle], prepend=-1) > 0]
            values[owner[best]] = totals[best]
    return Worth(*(np.concatenate(column, axis=-1) for column in zip(*parts[::-1], strict=True)))
