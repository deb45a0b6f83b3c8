"""Guess a stationary policy that is as good as one with memory, and lift it to the product for checking."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from safedp_opt._checks.horizon import forward_recursion
from safedp_opt._checks.policies import CheckedPolicy
from safedp_opt._markov import graph, loops
from safedp_opt._markov.process import mask_of, whole_process
from safedp_opt._model.memory import Memory
from safedp_opt._model.question import Question
from safedp_opt._model.types import Floats, Ints
from safedp_opt._reductions.recall import reachable_settled_states
from safedp_opt._tolerances import SMALLEST_TOTAL


class Memoryless(NamedTuple):
    stationary: Floats
    """The probability of each pair of the user's model."""
    lifted: Floats
    """The same policy, as the probability of each pair of the product."""


def stationary_guesses(question: Question, policy: CheckedPolicy) -> Iterator[Memoryless]:
    """Yield the guesses; none without memory, with a horizon, or if a total would accrue for ever.

    The first has one choice of the policy in each state. Beside a total so far, the second has the policy's
    occupation measure, and so its expected totals. That is optimal if the limits on the tails are slack.
    """
    if (memory := question.memory) is None or question.run_length is not None:
        return
    probabilities, weight = _weighted_choices(question, policy)
    if memory.step is not None and not question.is_partly_discounted:
        weight = weight * memory.base.discount**memory.step
    guesses = [_project_policy(question, memory, probabilities, weight)]
    if memory.spent is not None and memory.settled is None:
        owner = memory.base.pair_state
        uses = np.bincount(memory.pair, weight[question.mdp.pair_state] * probabilities, len(owner))
        visits = np.bincount(owner, uses)[owner]
        guesses.append(np.divide(uses, visits, out=guesses[0].copy(), where=visits > 0))
    for stationary in guesses:
        if (lifted := lifted_policy(question, stationary)) is not None:
            yield Memoryless(stationary, lifted)


def mean_choices(question: Question, policy: CheckedPolicy) -> Floats:
    """By pair, without a horizon: how often the policy takes it, up to a factor for each state."""
    probabilities, weight = _weighted_choices(question, policy)
    return np.asarray(probabilities * np.maximum(weight, SMALLEST_TOTAL)[question.mdp.pair_state])


def _weighted_choices(question: Question, policy: CheckedPolicy) -> tuple[Floats, Floats]:
    """For each state: its choice, and its visits as a weight.

    Where the question is partly discounted, the choice varies with the step. It is then taken at the step of
    the state's greatest discounted probability, which is the weight.
    """
    if not question.is_partly_discounted:
        return policy.probabilities, policy.visits
    process = whole_process(question.mdp)
    probabilities, weight = np.zeros(process.pairs), np.full(process.size, -1.0)
    for t, step in enumerate(forward_recursion(question, policy.probabilities)):
        here = question.discount**t * process.per_state(step.flow)
        np.copyto(probabilities, step.probabilities, where=(here > weight)[process.owner])
        np.maximum(weight, here, out=weight)
    return probabilities, weight


def _project_policy(question: Question, memory: Memory, policy: Floats, weight: Floats) -> Floats:
    """Give each state the choice of one of its copies in the product.

    A settled copy that the policy reaches is preferred. Next come copies that are visited and from which some
    measure can still accrue. Ties go to the copy of greatest `weight`.
    """
    process, base = whole_process(question.mdp), memory.base
    owner, acts = process.owner, (memory.pair >= 0) & (policy > 0)
    rates = [measure.rates != 0 for measure in question.measures if measure.rates is not None]
    matters = graph.reaching(process, owner[np.logical_or.reduce([question.accrues, *rates])])
    rank = np.where(process.per_state(acts * 1.0) > 0, 1.0 + (weight > 0) + matters, 0.0)
    states, pairs, shares = owner[acts], memory.pair[acts], policy[acts]
    if memory.stay is not None:
        settles = (memory.pair < 0) & (policy > 0) & (matters & (weight > 0))[owner]
        staying = reachable_settled_states(memory, memory.stay, question.mdp.transitions[settles].indices)
        states, pairs = np.append(states, staying), np.append(pairs, memory.stay[staying])
        shares, rank[staying] = np.append(shares, np.ones(len(staying))), 4
    elif memory.settled is not None:
        rank[memory.settled & (weight > 0)] = 4
    leads = mask_of(_lexicographic_argmax(memory.state, rank, weight), process.size)[states]
    chosen = np.bincount(pairs[leads], shares[leads], len(base.cost)).astype(float)
    sums = np.bincount(base.pair_state, chosen)[base.pair_state]
    return np.asarray(
        np.divide(chosen, sums, out=(np.diff(base.pair_state, prepend=-1) > 0) * 1.0, where=sums > 0)
    )


def _lexicographic_argmax(group: Ints, *keys: Floats) -> Ints:
    """Return the member of each group whose keys are lexicographically greatest. Ties go to the last."""
    members = np.arange(len(group))
    for key in (*keys, members):
        best = np.full(group.max() + 1, -np.inf)
        np.maximum.at(best, own := group[members], scores := key[members].astype(float))
        members = members[scores == best[own]]
    return members


def lifted_policy(question: Question, stationary: Floats) -> Floats | None:
    """Lift a stationary policy of the user's model to the product, as for `settling_policy`."""
    pair = (question.memory or Memory.none(question.mdp)).pair
    return settling_policy(question, np.where(pair < 0, 0, stationary[pair]))


def settling_policy(question: Question, lifted: Floats) -> Floats | None:
    """Let a policy that acts alike in a state and its settled copy settle in its recurrent classes.

    Returns None if a total of the question accrues for ever in one of those classes.
    """
    memory, accrues = question.memory or Memory.none(question.mdp), question.accrues
    process, settles = whole_process(question.mdp), memory.pair < 0
    owner = process.owner
    if memory.settled is None:
        return lifted
    # A settled copy has only quiet pairs, so it may lack those of the policy. Such a copy is never entered,
    # and any choice will do there.
    lifted[process.per_state(lifted)[owner] == 0] = 1
    lifted /= process.per_state(lifted)[owner]
    used = process.select(lifted > 0)
    visited, pairs = used.restrict(states := np.flatnonzero(graph.reachable(used, question.sources)))
    recurs = loops.closed_classes(visited.chain(lifted[lifted > 0][pairs])) >= 0
    closed = mask_of(states[recurs], process.size) & ~memory.settled
    if accrues[closed[owner] & (lifted > 0)].any():
        return None
    return np.where(closed[owner], settles, lifted)
