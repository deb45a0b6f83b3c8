"""Evaluation of a policy with memory on the user's model, without sampling.

A situation is a state together with the policy's memory. The distribution over situations is propagated step
by step while the policy depends on time. Without a horizon, the rest of the run is a Markov chain.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from safedp_opt._markov import graph, longrun
from safedp_opt._markov.process import Process, mask_of
from safedp_opt._markov.sparse import transposed
from safedp_opt._markov.verified import VerifiedGreen
from safedp_opt._model.arrays import distinct
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.measures import Term
from safedp_opt._model.request import amounts_named, set_named
from safedp_opt._model.rules import Rules
from safedp_opt._model.types import Floats, Ints, Mask, Sparse, sp
from safedp_opt._tolerances import LAST_DIGIT, ROUNDING, SMALLEST_TOTAL


class _Visit(NamedTuple):
    """One step of a run, or all steps from the last counted one on."""

    visits: Floats
    """The expected visits to each situation of that step, outside the closed classes."""
    uses: Floats
    """The same for each pair of the model."""
    shares: Floats | None = None
    frequencies: Floats | None = None
    """These two are the long-run fractions of time in each situation and at each pair."""


class Uses(NamedTuple):
    """Occupation measures over the pairs. An entry that can be positive never underflows to zero."""

    finite: Floats
    """The expected number of uses outside the closed classes."""
    frequencies: Floats
    """The long-run fraction of steps."""
    last: Floats
    """The uses in the last step before the horizon."""


class Play:
    def __init__(self, rules: Rules, horizon: int | None = None, discounted_risk: bool = False) -> None:
        self.rules, self.mdp, self.horizon = rules, rules.mdp, horizon
        self.discounted_risk = discounted_risk
        self._first = np.flatnonzero(np.diff(rules.keys, prepend=-1))
        self._offsets = np.searchsorted(rules.step[self._first], np.arange(rules.last_step + 2))

    def _keys(self, step: int) -> Ints:
        step = min(step, self.rules.last_step)
        return self.rules.keys[self._first[self._offsets[step] : self._offsets[step + 1]]]

    def _find(self, step: int, keys: Ints) -> tuple[Ints, Mask]:
        known = np.append(self._keys(step), -1)
        place = np.searchsorted(known[:-1], keys)
        return place, known[place] == keys

    def _rows(self, step: int) -> tuple[Rules, Ints]:
        """The rules of a step, and the position of each one's situation among `_keys(step)`."""
        step = min(step, self.rules.last_step)
        low, high = self._offsets[step], self._offsets[step + 1]
        first = self._first[low:high]
        end = self._first[high] if high < len(self._first) else len(self.rules.pair)
        rows = slice(first[0] if first.size else end, end)
        return self.rules.rows(rows), np.arange(high - low).repeat(np.diff(first, append=end))

    def _places(self, step: int, keys: Ints) -> Ints:
        """The position of each of the `keys` among those of the step. All must have a rule."""
        place, found = self._find(step, keys)
        if not found.all():
            raise self.rules.missing(int(keys[~found][0]))
        return place

    @cached_property
    def _start(self) -> Floats:
        states = np.flatnonzero((self.mdp.start > 0) & self.mdp.is_running)
        place = self._places(0, self.rules.key(0, states, self.rules.entered(states), False))
        return np.bincount(place, self.mdp.start[states], len(self._keys(0))).astype(float)

    def uses(self, discount: float = 1.0, until: Mask | None = None) -> Uses:
        """Return the occupation measures, up to the first entry into the set `until` if one is given."""
        finite, frequencies = np.zeros((2, len(self.mdp.cost)))
        last: Floats = frequencies
        until = np.zeros(len(self.mdp.states), dtype=bool) if until is None else until
        for visit in self._walk(discount, until):
            finite += (last := visit.uses)
            if visit.frequencies is not None:
                return Uses(finite, visit.frequencies, 0 * last)
        return Uses(finite, frequencies, last)

    def situations(self) -> Iterator[tuple[Ints, Floats, Floats | None]]:
        """Yield, for each step, the keys of its situations, their undiscounted visits, and None.

        Without a horizon, the last item covers all later steps, and has the long-run fractions of time in
        place of None.
        """
        for step, visit in enumerate(self._walk(1.0, np.zeros(len(self.mdp.states), bool))):
            yield self._keys(step), visit.visits, visit.shares

    def _walk(self, discount: float, until: Mask) -> Iterator[_Visit]:
        here = self._start.copy()
        for step in range(self.rules.last_step if self.horizon is None else self.horizon):
            rows, situation = self._rows(step)
            here[situation[until[self.mdp.pair_state[rows.pair]]]] = 0
            flow = _flow(here[situation], rows.probability)
            yield _Visit(here, self._by_pair(rows, flow))
            if step + 1 != self.horizon:
                here = self._after(step, rows, flow, discount)
        if self.horizon is None:
            yield self._for_ever(here, discount, until)

    def _by_pair(self, rows: Rules, flow: Floats) -> Floats:
        return np.bincount(rows.pair, flow, len(self.mdp.cost)).astype(float, copy=False)

    @cached_property
    def _incoming(self) -> Sparse:
        return transposed(self.mdp.transitions)

    def _after(self, step: int, rows: Rules, flow: Floats, discount: float) -> Floats:
        """Carry the `flow` of a step's `rows` to the situations of the next step."""
        rules, here = self.rules, np.zeros(len(self._keys(step + 1)))
        if rules.counters:  # each outcome may lead to a memory of its own
            rows, flow = rows.rows(flow > 0), flow[flow > 0]
            row, _, states, chances, keys = rules.onward(replace(rows, step=np.full(len(flow), step)))
            arrivals = _flow(discount * flow[row], chances)
            goes_on = self.mdp.is_running[states]
            return np.bincount(self._places(step + 1, keys[goes_on]), arrivals[goes_on], len(here)) + here
        memories = 2 * rows.seen + rows.next_phase
        for memory in distinct(memories[flow > 0]).tolist():
            uses = self._by_pair(rows, flow * (memories == memory))
            states = np.flatnonzero((self._incoming @ (uses > 0) > 0) & self.mdp.is_running)
            keys = rules.key(step + 1, states, memory // 2 | rules.bits[states], bool(memory % 2))
            arrivals = np.maximum(discount * (self._incoming @ uses)[states], SMALLEST_TOTAL * (discount > 0))
            here[self._places(step + 1, keys)] += arrivals
        return here

    def _last_chain(self, start: Floats, discount: float, until: Mask) -> tuple[Process, Ints]:
        """The rules of the last step hold from then on, so the situations that occur form a Markov chain."""
        rules, mdp, size = self.rules, self.mdp, len(start)
        rows, situation = self._rows(rules.last_step)
        row, _, state, chances, keys = rules.onward(rows)
        source, chance = situation[row], chances * rows.probability[row]
        (place, found), running = self._find(rules.last_step, keys), mdp.is_running[state]
        places = (source[found].astype(np.int32), place[found].astype(np.int32))
        moves = sp.csr_array((np.maximum(chance[found], np.finfo(float).tiny), places), shape=(size, size))

        is_free = ~mask_of(situation[until[mdp.pair_state[rows.pair]]], size)
        whole = Process(np.flatnonzero(is_free), moves[is_free], np.zeros(is_free.sum()))
        occurs = graph.reachable(whole, np.flatnonzero(start * is_free)) & is_free
        self._places(rules.last_step, keys[running & ~found & occurs[source]])

        states, position = np.flatnonzero(occurs), np.where(occurs, np.cumsum(occurs) - 1, -1)
        inner = Process.of(moves[states], states, position, discount)
        stopping = np.bincount(source, chance * ~running, size)[states]
        return Process(inner.owner, inner.moves, inner.exit + stopping), states

    def _for_ever(self, start: Floats, discount: float, until: Mask) -> _Visit:
        (chain, states), (rows, situation) = (
            self._last_chain(start, discount, until),
            self._rows(self.rules.last_step),
        )
        visits, shares = np.zeros((2, len(start)))
        if states.size:
            passing, frequencies, label = longrun.long_run(
                chain, start[states], lambda part: VerifiedGreen(part, ROUNDING)
            )
            visits[states] = np.maximum(passing, SMALLEST_TOTAL * (discount > 0)) * (label < 0)
            shares[states] = np.maximum(frequencies, SMALLEST_TOTAL) * (label >= 0)
        uses, long_run = (
            self._by_pair(rows, _flow(x[situation], rows.probability)) for x in (visits, shares)
        )
        return _Visit(visits, uses, shares, long_run)

    def bias_operator(self) -> Callable[[Floats], float]:
        """From amounts by pair to their expected total, over all steps, less their long-run average."""
        here, early, last = self._start, np.zeros(len(self.mdp.cost)), self.rules.last_step
        for step in range(last):
            rows, situation = self._rows(step)
            flow = _flow(here[situation], rows.probability)
            early += np.bincount(rows.pair, flow, len(early)) - self.plain.frequencies
            here = self._after(step, rows, flow, 1.0)
        chain, states = self._last_chain(here, 1.0, np.zeros(len(self.mdp.states), dtype=bool))
        if not states.size:
            return lambda amounts: float(early @ amounts)
        (rows, situation), later = self._rows(last), longrun.bias_operator(chain, VerifiedGreen)

        def bias(amounts: Floats) -> float:
            rates = np.bincount(situation, rows.probability * amounts[rows.pair], len(here)).astype(float)
            return float(early @ amounts + here[states] @ later(rates[states]))

        return bias

    @cached_property
    def plain(self) -> Uses:
        return self.uses()

    @cached_property
    def discounted(self) -> Uses:
        return self.plain if self.mdp.discount == 1 else self.uses(self.mdp.discount)

    @property
    def stops(self) -> bool:
        """Whether the run ends with probability one; a discount and a horizon end every run."""
        return not self.discounted.frequencies.any()

    def total(self, amounts: Floats) -> float | None:
        """Return the expected total of `amounts`, or None if a closed class accrues them for ever."""
        uses = self.discounted
        return None if amounts[uses.frequencies > 0].any() else float(uses.finite @ amounts) + 0.0

    @cached_property
    def cost(self) -> float | None:
        mdp = self.mdp
        if mdp.cost_fault or (running := self.total(mdp.charged_cost)) is None:
            return None
        at_horizon = self.discounted.last @ mdp.expected(mdp.terminal_cost * mdp.is_running)
        return running + mdp.cost_at_start + mdp.discount * float(at_horizon)

    def _stopping(self, uses: Uses) -> Floats:
        return np.asarray((self.mdp.start + uses.finite @ self.mdp.transitions) * ~self.mdp.is_running)

    @cached_property
    def hits(self) -> Floats:
        """The probability of stopping in each state, which is discounted only with `discounted_risk`."""
        return self._stopping(self.discounted if self.discounted_risk else self.plain)

    @property
    def ends(self) -> Floats:
        """The discounted probability of ending in each state, by stopping or at the horizon."""
        mdp, uses = self.mdp, self.discounted
        return np.asarray(
            self._stopping(uses) + mdp.discount * (uses.last @ mdp.transitions) * mdp.is_running
        )

    @property
    def risk(self) -> float:
        return min(float(self.hits[self.mdp.is_forbidden].sum()), 1.0)

    def reach(self, members: Mask, until: Mask | None = None) -> float:
        """Return the probability of reaching `members`, which is exactly 1 only if that is certain.

        `until` is a superset of `members`, and the first entry into it decides the outcome.
        """
        hit, missed = self._outcomes(members, members if until is None else until)
        return min(hit, 1 - LAST_DIGIT) if missed else 1.0

    def miss(self, members: Mask, until: Mask) -> float:
        """One minus `reach`, with all the digits of a small result."""
        hit, missed = self._outcomes(members, until)
        return min(missed, 1 - LAST_DIGIT) if hit else 1.0

    def _outcomes(self, members: Mask, until: Mask) -> tuple[float, float]:
        """Return the probabilities of reaching and of missing the set. Neither underflows to zero."""
        mdp = self.mdp
        uses = self.uses(until=until) if (until & mdp.is_running).any() else self.plain
        ends, undecided = ~members & (until | ~mdp.is_running), ~until & mdp.is_running
        hit, lost = (mdp.start @ states + _entered(uses.finite, mdp, states) for states in (members, ends))
        return float(hit), float(lost + uses.frequencies.sum() + _entered(uses.last, mdp, undecided))

    def value(self, term: Term) -> float | None:
        """Return the value of a term, or None if it is an undefined total, such as one that never ends."""
        assert not term.counted  # a tail needs `Tails`
        if term.within is not None:
            return Play(self.rules, term.within).value(term._replace(within=None))
        until = None if term.stopping_set is None else set_named(self.mdp, term.stopping_set)
        if term.discounted:  # only the risk can be
            return self.risk
        if term.criterion == "reach":
            members = set_named(self.mdp, term.name)
            return (self.miss if term.missed else self.reach)(members, members if until is None else until)
        amounts = amounts_named(self.mdp, term.name)
        if term.criterion == "average":
            return float(self.plain.frequencies @ amounts) + 0.0
        if until is None:
            return self.cost if term.name == "cost" else self.total(amounts)
        if self.reach(until) < 1:
            return None
        if term.name == "cost":
            return float(self.uses(until=until).finite @ self.mdp.charged_cost) + self.mdp.cost_at_start
        return float(self.uses(until=until).finite @ amounts) + 0.0

    def contributions(self, term: Term) -> Floats:
        """Return each state's contribution to the value of a term.

        For the probability of reaching a set, each state gets the probability of entering the set from it.
        """
        if term.within is not None:
            return Play(self.rules, term.within).contributions(term._replace(within=None))
        mdp, until = self.mdp, None if term.stopping_set is None else set_named(self.mdp, term.stopping_set)
        if term.criterion == "reach":
            parts = self.uses(until=until).finite * mdp.expected(set_named(mdp, term.name))
        elif term.criterion == "average":
            parts = self.plain.frequencies * amounts_named(mdp, term.name)
        else:
            parts = self.uses(mdp.discount, until).finite * amounts_named(mdp, term.name)
        return np.bincount(mdp.pair_state, parts, len(mdp.states)).astype(float)


def _entered(uses: Floats, mdp: Indexed, states: Mask) -> float:
    chances = mdp.expected(states)
    return max(float(uses @ chances), SMALLEST_TOTAL * bool(chances[uses > 0].any()))


def _flow(visits: Floats, probabilities: Floats) -> Floats:
    """Return the product, without letting a positive entry underflow to zero."""
    return np.where(
        (visits > 0) & (probabilities > 0), np.maximum(visits * probabilities, SMALLEST_TOTAL), 0.0
    )
