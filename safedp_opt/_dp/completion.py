"""The best actions in the states that have no part in a policy's long-run average.

An occupation measure says nothing about a state that it does not visit, but a real system may still end up
there. Such states are given the policy that minimises, in this order, the priced totals, the gain and the
bias. It is found by the vanishing-discount method: policy iteration on

    V(i) = min over k at i of   t(k)/δ + a(k) − g + (1 − δ) Σ P(k, j) V(j),    V(reference) = 0

where t and a are the priced amounts of the totals and of the averages, g is the policy's gain, the reference
is its most frequent state, and δ is small. In all other states the policy's own choice is the only action.

A run that has stopped has the gain 0. A risk that no run incurs may have the price zero, so a forbidden
state is counted as slightly worse than a return to the reference, however much that saves.
"""

from typing import NamedTuple

import numpy as np

from safedp_opt._clock import Clock
from safedp_opt._dp.columns import Column
from safedp_opt._dp.policy_iteration import PolicyIteration
from safedp_opt._markov import graph, longrun
from safedp_opt._markov.process import Process
from safedp_opt._model.types import Floats, Ints, Mask, sp
from safedp_opt._tuning import RETURN_PREFERENCE, VANISHING_DISCOUNT


class PricedAmounts(NamedTuple):
    """The Lagrangian cost of each pair: the objective plus each constraint times its price."""

    of_totals: Floats
    of_averages: Floats
    risk: Floats
    """The probability of entering a forbidden state."""


def completed_policy(
    process: Process, policy: Floats, frequency: Floats, changeable: Mask, priced: PricedAmounts, clock: Clock
) -> Floats:
    """Return `policy` with the best action in each of the `changeable` states.

    Args:
        process: The undiscounted model, in which every state has a pair.
        policy: A probability for each pair.
        frequency: The policy's long-run share of the steps in each state.
    """
    chain, size = process.chain(policy), process.size
    reference = np.flatnonzero(frequency)[np.argsort(-frequency[frequency > 0])[:1]]
    own_rates = process.per_state(policy * priced.of_averages)
    gain = _gain_of_class(chain, reference, frequency, own_rates)
    # Another recurrent class may tie at the prices and yet violate a limit, so a return is preferred.
    margin = RETURN_PREFERENCE * float(frequency @ np.abs(own_rates))
    failure_gain, gain = max(gain, 0) + margin, gain - margin

    # Each state's first choice is what the policy does there. A changeable state also has its own pairs.
    pairs = np.flatnonzero(changeable[process.owner])
    order = np.argsort(np.append(chain.owner, process.owner[pairs]), kind="stable")
    choices = _stacked(chain, process.select(pairs)).select(order)
    delta = VANISHING_DISCOUNT * longrun.slowest(process)
    by_pair = (priced.of_totals + priced.risk * failure_gain) / delta + priced.of_averages
    amounts = np.append(process.per_state(policy * by_pair), by_pair[pairs])[order]
    cost = amounts - gain - choices.exit * gain / delta

    returning = longrun.until_return(choices, reference, delta)
    returning = Process(returning.owner, returning.moves, returning.exit + choices.exit)
    iteration = PolicyIteration(returning, cost[None], np.full(size, 1 / size), clock)
    best = iteration.optimum(np.ones(1), iteration.evaluate(choices.first[:-1]))
    assert isinstance(best, Column)  # under a discount no loop has an infinite total

    chosen = order[best.policy]
    changes = chosen >= size
    completed = np.where(changes[process.owner], 0.0, policy)
    completed[pairs[chosen[changes] - size]] = 1
    return completed


def _gain_of_class(chain: Process, reference: Ints, frequency: Floats, rates: Floats) -> float:
    """The long-run average within the recurrent class of `reference`; zero if every run stops."""
    if not reference.size:
        return 0.0
    shares = frequency * graph.reachable(chain, reference)
    return float(shares @ rates / shares.sum())


def _stacked(first: Process, second: Process) -> Process:
    moves = sp.csr_array(sp.vstack([first.moves, second.moves], "csr"))
    return Process(np.append(first.owner, second.owner), moves, np.append(first.exit, second.exit))
