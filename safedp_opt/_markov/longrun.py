"""Stationary and long-run distributions of a Markov chain, by the regenerative (cycle) formula.

In a closed class, π(j) is proportional to the expected visits to j between two returns to a fixed state,
which is called the anchor.
"""

from collections.abc import Callable

import numpy as np

from safedp_opt._markov import loops, wide
from safedp_opt._markov.deadline import Inaccurate
from safedp_opt._markov.green import Green
from safedp_opt._markov.process import Process, mask_of
from safedp_opt._markov.sparse import csr
from safedp_opt._markov.verified import LinearSolver
from safedp_opt._model.sums import Pairwise, by_group
from safedp_opt._model.types import Floats, Ints
from safedp_opt._tolerances import PROBING_LEAK, UNDERFLOW

Solver = Callable[[Process], LinearSolver]


def until_return(chain: Process, anchors: Ints, leak: float = 0.0) -> Process:
    """Return the chain that stops on entering one of `anchors`, with `leak` added to every exit."""
    is_anchor, moves = mask_of(anchors, chain.size), chain.moves
    data = moves.data * ~is_anchor.take(moves.indices)
    others = csr(data, moves.indices.copy(), moves.indptr.copy(), chain.size)
    others.eliminate_zeros()
    return Process(chain.owner, others, moves @ is_anchor.astype(float) + leak)


def slowest(process: Process) -> float:
    """Return the least positive probability with which a pair leaves its state, or 1 if there is none."""
    return float(process.leave.min(where=process.leave > 0, initial=1))


def leaders(scores: Floats, group: Ints) -> Ints:
    """Return the first member with the highest score in each group. Groups are numbered from zero."""
    best = np.full(int(group.max(initial=-1)) + 1, -np.inf)
    np.maximum.at(best, group, scores)
    top = np.flatnonzero(~(scores < best[group]))
    return top[np.unique(group[top], return_index=True)[1]]


def stationary(chain: Process, solver: Solver = Green, guess: Floats | None = None) -> tuple[Ints, Floats]:
    """Return each state's closed class (−1 if it is in none) and its stationary probability in that class.

    A `guess` at the distribution saves the solve that chooses the anchors.
    """
    label, shares = loops.closed_classes(chain), np.zeros(chain.size)
    members = np.flatnonzero(label >= 0)
    label[members] = np.unique(label[members], return_inverse=True)[1]
    shares[members] = 1
    if (moving := members[chain.leave[members] > 0]).size:
        inner, group = chain.restrict(moving)[0], np.unique(label[moving], return_inverse=True)[1]
        try:
            rough = _probe(inner, group) if guess is None else guess[moving]
            shares[moving] = _by_returns(inner, group, leaders(rough, group), solver)
        except Inaccurate:
            shares[moving] = wide.balance(inner, group).floats
    return label, shares


def _probe(chain: Process, group: Ints) -> Floats:
    """Estimate which states are visited most. With a rarely visited anchor, the visits could overflow."""
    firsts: Ints = np.unique(group, return_index=True)[1]
    green = Green(until_return(chain, firsts, PROBING_LEAK * slowest(chain)))
    return green.visits(mask_of(firsts, chain.size) * chain.leave)


def _by_returns(chain: Process, group: Ints, anchors: Ints, solver: Solver) -> Floats:
    """Return the stationary distributions. Raises `Inaccurate` if the range of floats does not suffice."""
    green = solver(until_return(chain, anchors))
    visits = green.visits(mask_of(anchors, chain.size) * chain.leave)
    # Visits that underflow are negligible only if the expected time to return to the anchor is short.
    hidden = visits.min() < np.sqrt(UNDERFLOW) and green.apply(np.ones(chain.size)).max() > UNDERFLOW**-0.25
    if hidden or not np.isfinite(cycles := by_group(group, visits)).all():
        raise Inaccurate("a loop takes too long to return for floating point")
    return np.asarray(visits / cycles[group])


def best_classes(
    chain: Process, cost: Floats, group: Ints, guess: Floats | None = None
) -> tuple[Ints, Floats]:
    """Return the states of each group's closed class of least average cost, and their probabilities π."""
    label, shares = stationary(chain, guess=guess)
    closed = np.flatnonzero(label >= 0)
    gains = np.bincount(label[closed], (shares * cost)[closed]).astype(float)
    home = group[closed[np.unique(label[closed], return_index=True)[1]]]
    states = np.flatnonzero(np.isin(label, leaders(-gains, home)))
    return states, shares[states]


def long_run(chain: Process, start: Floats, solver: Solver = Green) -> tuple[Floats, Floats, Ints]:
    """Return each state's expected transient visits, its long-run fraction of time, and its closed class."""
    label, shares = stationary(chain, solver)
    passing, closed, visits = np.flatnonzero(label < 0), label >= 0, np.zeros(chain.size)
    if passing.size:
        visits[passing] = solver(chain.restrict(passing)[0]).visits(start[passing])
    entered = by_group(label[closed], (start + Pairwise(chain.incoming) @ visits)[closed])
    shares[closed] *= entered[label[closed]]
    return visits, shares, label


def bias_operator(chain: Process, solver: Solver = Green) -> Callable[[Floats], Floats]:
    """Return r ↦ h = Σ_t (Pᵗr − g), the total by which the rates r exceed their long-run average g.

    Up to a constant in each closed class, h is the total of r − g until the class's anchor is entered.
    """
    label, shares = stationary(chain, solver)
    closed = np.flatnonzero(label >= 0)
    anchors = closed[leaders(shares[closed], label[closed])]
    others = np.flatnonzero(~mask_of(anchors, chain.size))
    green = solver(chain.restrict(others)[0])

    def until_anchor(amounts: Floats) -> Floats:
        totals = np.zeros(chain.size)
        totals[others] = green.apply(amounts[others])
        return totals

    def long_run_mean(values: Floats) -> Floats:
        means = np.zeros(chain.size)
        means[anchors] = np.bincount(label[closed], (shares * values)[closed], len(anchors))
        return np.asarray(means + until_anchor(chain.moves @ means))

    def bias(rates: Floats) -> Floats:
        excess = until_anchor(rates - long_run_mean(rates))
        return np.asarray(excess - long_run_mean(excess))

    return bias
