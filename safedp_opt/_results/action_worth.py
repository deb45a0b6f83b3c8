"""Action values: the expected totals from taking a state-action pair k once, and then following the policy.

    Q(k) = amount(k) + γ Σ P(k, j) V(j)

In the states that the policy visits, V is its own value. In the others its action is arbitrary, so V follows
the policy that is optimal for the Lagrangian. Otherwise an action would look bad only because of an arbitrary
choice after it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from safedp_opt._checks.horizon import FiniteHorizon, forward_recursion
from safedp_opt._clock import Clock
from safedp_opt._dp.columns import Column, made_proper
from safedp_opt._dp.policy_iteration import PolicyIteration
from safedp_opt._markov import graph, paths
from safedp_opt._markov.evaluation import PolicyChain
from safedp_opt._markov.process import Process, mask_of
from safedp_opt._model.arrays import ranges
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.question import Measure, Question
from safedp_opt._model.types import Floats, Ints, Mask, Sparse, sp


class QValues(NamedTuple):
    """A row for each action of some situations (states with their memory), grouped by situation."""

    pairs: Ints
    probabilities: Floats
    visits: Floats
    """The expected visits to the row's situation."""
    totals: Floats
    """Of shape (measures, rows). NaN for an action after which the total never stops accruing."""
    steps: Ints | None = None


def total_q_values(
    mdp: Indexed, policy: Floats, amounts: Floats, weights: Floats | None, visited: Mask
) -> Floats:
    """Return Q, of shape (measures, pairs). The policy must leave the `visited` states only by stopping."""
    if weights is not None and (mdp.is_running & ~visited).any():
        best = _best_policy(mdp, policy, weights @ amounts, visited)
        stays = visited | ~mask_of(mdp.pair_state[best > 0], len(visited))
        policy = np.where(stays[mdp.pair_state], policy, best)
    chain = PolicyChain(mdp, policy)
    return np.array([own + mdp.discount * (mdp.transitions @ chain.total(own)) for own in amounts])


def _best_policy(mdp: Indexed, policy: Floats, cost: Floats, visited: Mask) -> Floats:
    """Return an optimal policy for `cost` by policy iteration, in the states from which some policy stops.

    If there is a cycle of negative cost, try again on only the states that a run can reach.
    """
    own = np.flatnonzero(mdp.is_running[mdp.pair_state])
    position = np.where(mdp.is_running, np.arange(len(visited)), -1)
    whole = Process.of(mdp.transitions[own], mdp.pair_state[own], position, mdp.discount).resized(
        len(visited)
    )
    viable = graph.surely_stopping(whole, whole.moves @ ~mask_of(whole.owner, whole.size) == 0)
    sources = np.flatnonzero(visited | (mdp.start > 0))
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


def average_q_values(
    mdp: Indexed, policy: Floats, rates: Floats, weights: Floats | None, shares: Floats
) -> Floats:
    """Return the relative action values (the bias), of shape (measures, pairs), with stationary mean zero.

    `shares` is the policy's stationary distribution over the pairs. Up to a constant, the bias is the
    expected total of rate − gain until the most frequently visited state is next reached.
    """
    time = np.bincount(mdp.pair_state, shares, len(mdp.states))
    # A run that stops never reaches that state, so the model's stopping states are treated as dead ends.
    cut = replace(mdp, is_running=np.arange(len(time)) != time.argmax(), discount=1.0)
    excess = total_q_values(cut, policy, rates - (rates @ shares)[:, None], weights, time > 0)
    return np.asarray(excess - (excess[:, shares > 0] @ shares[shares > 0])[:, None])


def finite_horizon_q_values(
    question: Question, policy: Sparse, measures: list[Measure], weights: Floats | None
) -> QValues:
    """Compute Q by backward induction, for each step and state that the policy can reach."""
    horizon, owner = FiniteHorizon.of(question, barring=False), question.mdp.pair_state
    process, parts = horizon.process, []
    forward = [
        (owner[step.occurs], step.flow[step.occurs], sp.csr_array(step.probabilities))
        for step in forward_recursion(question, policy)
    ]
    values = np.zeros((process.size, len(measures)))
    for step in reversed(range(horizon.steps)):
        states, flow, probabilities = forward.pop()
        totals = np.column_stack([horizon.amounts(m, step) for m in measures]) + process.moves @ values
        shares, rows = probabilities.toarray(), ranges(process.first, np.unique(states))
        visits = np.bincount(states, flow, process.size)[owner[rows]]
        parts.append((rows, shares[rows], visits, totals[rows].T, np.full(len(rows), step)))
        values = process.shares(shares) @ totals
        if weights is not None:
            unvisited = np.flatnonzero(~mask_of(states, process.size)[owner])
            unvisited = unvisited[
                np.lexsort((-shares[unvisited], totals[unvisited] @ weights, owner[unvisited]))
            ]
            best = unvisited[np.diff(owner[unvisited], prepend=-1) > 0]
            values[owner[best]] = totals[best]
    return QValues(*(np.concatenate(column, axis=-1) for column in zip(*parts[::-1], strict=True)))
