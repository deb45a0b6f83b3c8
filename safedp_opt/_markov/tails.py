"""The distribution of a total under a given policy, and its tails, without sampling.

The policy's situations form a Markov chain. That is paired with the total so far, and played like any model.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from typing import NamedTuple

import numpy as np

from safedp_opt._markov import graph
from safedp_opt._markov.counting import Counting, TooLarge, excess, final_counts, in_event
from safedp_opt._markov.playing import Play
from safedp_opt._markov.process import whole_process
from safedp_opt._model.arrays import firsts
from safedp_opt._model.counters import EXACT, Counter, unpacked
from safedp_opt._model.errors import ModelError
from safedp_opt._model.grids import Counters, Grids, rounded_to_raise, with_top
from safedp_opt._model.increments import increments
from safedp_opt._model.limits import MOST_PRODUCT_TRANSITIONS
from safedp_opt._model.measures import Term
from safedp_opt._model.memory import Memory
from safedp_opt._model.request import set_named
from safedp_opt._model.rules import Rules
from safedp_opt._model.transitions import Transitions
from safedp_opt._model.types import Floats, Ints, Mask
from safedp_opt._tolerances import SIGNIFICANT

Choice = Callable[[Term], Counters]
"""The counters for a measure. Amounts off their grid are rounded up."""


class Interval(NamedTuple):
    """The ends differ only if amounts had to be rounded, as the `counters` say."""

    low: float
    high: float
    counters: Counters


class Distribution(NamedTuple):
    totals: Floats
    """In rising order. The last is infinite if a total can grow for ever."""
    probabilities: Floats
    counter: Counter

    def quantile(self, share: float) -> float:
        """The least total that is not exceeded with this probability. NaN if the table ends before it."""
        place = np.searchsorted(self.probabilities.cumsum(), share - SIGNIFICANT)
        return float(np.append(self.totals, np.nan)[place])


@dataclass(frozen=True, eq=False)
class Tails:
    """Those of a policy that has a rule for each situation that it can reach."""

    rules: Rules
    horizon: int | None
    resolution: Fraction | None = None
    most: int = MOST_PRODUCT_TRANSITIONS

    def value(self, term: Term) -> Interval | None:
        """Of `chance`, `cvar` or a `reach` with thresholds. None for the CVaR of a total that never ends."""
        chain = _Chain(self.rules, term.within or self.horizon, None, self.most)
        if term.criterion == "cvar":
            return chain.cvar(str(term.name), term.share, partial(chain.counters, self.resolution))
        counters = chain.counters(self.resolution, term)
        high = chain.probability(term, rounded_to_raise(counters, [(term, 1)]))
        if all(counter.rounding == EXACT for counter in counters):
            return Interval(high, high, counters)
        return Interval(chain.probability(term, rounded_to_raise(counters, [(term, -1)])), high, counters)

    def distribution(self, name: str, until: Hashable | None, leaving: float) -> Distribution:
        """Of the total up to the end of the run, or the first entry into the set `until`.

        The highest totals are left out, as far as their probability is at most `leaving`.
        """
        chain = _Chain(self.rules, self.horizon, until, self.most)
        return chain.distribution(name, leaving, lambda term: chain.grids(term).chosen(self.resolution))


class _Chain:
    """A policy as a model. Its states are the situations, and then a copy of each state to end in."""

    def __init__(self, rules: Rules, horizon: int | None, until: Hashable | None, most: int) -> None:
        self.rules = rules = rules if horizon is None else _by_step(rules, horizon, most)
        self.most, base, first = most, rules.mdp, firsts(rules.keys)
        goes_on = base.is_running if until is None else base.is_running & ~set_named(base, until)
        known, count = np.append(rules.keys[first], -1), len(first)

        def places(keys: Ints, states: Ints, is_running: Mask) -> Ints:
            place = np.searchsorted(known[:-1], keys)
            return np.where(is_running & (known[place] == keys), place, count + states)

        row, origins, states, chances, keys = rules.onward(rules, by_outcome=True)
        is_running = goes_on[states] & (rules.step[row] + 1 != horizon)
        moves = Transitions(row, places(keys, states, is_running), chances, len(rules.pair))

        state = np.append(base.pair_state[rules.pair[first]], starts := np.arange(len(base.states)))
        begins = places(rules.key(0, starts, rules.entered(starts), False), starts, goes_on)
        memory, size = Memory(base, state, rules.pair), len(state)
        owner, start = np.searchsorted(known[:-1], rules.keys), np.bincount(begins, base.start, size)
        matrix = moves.matrix(size)
        matrix.sum_duplicates()
        model = memory.model(matrix, owner, np.arange(size) < count, start.astype(float))
        self.counting = Counting(model, memory, moves, origins, ())
        self.has_ended: Mask = np.append(np.zeros(count, dtype=bool), ~base.is_running | goes_on)
        """The states in which a terminal cost is due. It is not where `until` alone ends the counting."""

    def grids(self, term: Term) -> Grids:
        """A total that the policy counts exactly is in its situations already."""
        counts = unpacked(self.rules.counters, self.rules.spent)
        own = [c.name for c in self.rules.counters if c.rounding == EXACT and c.name in term.counted]
        copies = np.prod([len(np.unique(counts[name])) for name in own])
        return Grids(self.rules.mdp, [term], self.most, transitions=len(self.counting.origins) / copies)

    def counters(self, resolution: Fraction | None, term: Term) -> Counters:
        """Where amounts must be rounded, the policy's own grid gives the figures at which it was checked."""
        grids, own = self.grids(term), {counter.name: counter for counter in self.rules.counters}
        if resolution is not None or grids.is_fair or not own.keys() >= set(term.counted):
            return grids.chosen(resolution)
        return tuple(
            with_top(own[c.name]._replace(rounding=abs(own[c.name].rounding)), [term]) for c in grids.exact
        )

    def _played(self, term: Term, counters: Counters) -> tuple[Play, Memory, Mask]:
        """The policy on the chain's product with the counts; its memory; and where the run has ended."""
        counters = tuple(with_top(counter, [term]) for counter in counters)
        try:
            product = replace(self.counting, counters=counters).whole(self.most)
        except TooLarge:
            raise self.grids(term).too_large(counters) from None
        play = Play(Rules.stationary(product.mdp, self.rules.probability[product.pairs]))
        return play, product.memory, self.has_ended[product.states]

    def probability(self, term: Term, counters: Counters) -> float:
        play, memory, has_ended = self._played(term, counters)
        members = in_event(memory, term, has_ended)
        until = (
            members if term.stopping_set is None else set_named(memory.base, term.stopping_set)[memory.state]
        )
        return play.miss(members, until) if term.missed else play.reach(members, until)

    def _growing(self, name: str) -> tuple[float, float]:
        """The probability that the total grows for ever, and its mean before the policy's closed classes."""
        model, moves = self.counting.mdp, self.counting.moves
        own = increments(self.rules.mdp, name)
        amounts = moves.expected(own.steps[self.counting.origins])
        play = Play(Rules.stationary(model, self.rules.probability))
        finite, frequencies, _ = play.plain
        recurrent = whole_process(model).select(frequencies > 0)
        grows = graph.reaching(recurrent, model.pair_state[(frequencies > 0) & (amounts > 0)])
        mean = finite @ amounts + play.hits @ (own.ends[self.counting.memory.state] * self.has_ended)
        return float(frequencies @ grows[model.pair_state]), float(mean)

    def distribution(self, name: str, leaving: float, choose: Choice) -> Distribution:
        """Count twice as far each time, until no more than `leaving` lies at or past the top."""
        endless, mean = self._growing(name)
        end = max(mean, *increments(self.rules.mdp, name).distinct[:1], 0.0) or 1.0
        while True:
            term = Term("cvar", name, cell=(0, end := 2 * end))
            (counter,) = choose(term)
            counts, chances = self._counted(term, counter)
            if chances[~(is_exact := counts < counter.top)].sum() <= endless + leaving:
                break
        totals = np.append(counter.totals(counts[is_exact]), [np.inf] * (endless > 0))
        return Distribution(totals, np.append(chances[is_exact], [endless] * (endless > 0)), counter)

    def _counted(self, term: Term, counter: Counter) -> tuple[Floats, Floats]:
        """The counts with which a run ends or stays for ever, and their probabilities."""
        play, memory, has_ended = self._played(term, (counter,))
        chances = play.hits + np.bincount(play.mdp.pair_state, play.plain.frequencies, len(has_ended))
        counts = final_counts(memory, has_ended)[counter.name][chances > 0]
        distinct, group = np.unique(counts, return_inverse=True)
        return distinct, np.bincount(group, chances[chances > 0]).astype(float)

    def cvar(self, name: str, share: float, choose: Choice) -> Interval | None:
        """CVaR = t + E[(X − t)⁺] / α, where t is the value at risk: the least total with P(X > t) ≤ α."""
        found = self.distribution(name, share / 2, choose)
        if np.inf in found.totals:
            return None

        def at_value_at_risk(counter: Counter) -> float:
            counts, chances = self._counted(Term("cvar", name, cell=(0, end)), counter)
            above = np.append(chances[:0:-1].cumsum()[::-1], 0)
            amount = float(counter.totals(counts[np.argmax(above <= share)]))
            play, memory, _ = self._played(Term("cvar", name, cell=(amount, amount)), (counter,))
            measure = excess(play.mdp, memory, name, amount)
            assert measure.initial is not None
            return (
                amount + float(play.plain.finite @ measure.amounts + play.mdp.start @ measure.initial) / share
            )

        counter, end = found.counter, float(found.counter.totals(found.counter.top))
        high = at_value_at_risk(counter)
        low = (
            high
            if counter.rounding == EXACT
            else at_value_at_risk(counter._replace(rounding=-counter.rounding))
        )
        return Interval(low, high, (counter,))


def _by_step(rules: Rules, horizon: int, most: int) -> Rules:
    """The same policy, with rules of its own for each step before the horizon."""
    last, repeats = np.flatnonzero(rules.step == rules.last_step), max(horizon - 1 - rules.last_step, 0)
    own = np.flatnonzero(rules.step < horizon)
    outcomes = np.diff(rules.outcomes[1])[rules.pair]
    if outcomes[own].sum() + repeats * outcomes[last].sum() > most:
        raise ModelError(
            f"to follow a total over {horizon:,} steps takes more than the limit of {most:,} transitions. "
            "Use a shorter horizon."
        )
    later = rules.last_step + 1 + np.arange(repeats).repeat(len(last))
    return replace(rules.rows(np.append(own, np.tile(last, repeats))), step=np.append(rules.step[own], later))
