"""Evaluation of a policy with memory on the user's model, without sampling.

A situation is a state together with the policy's memory. The distribution over situations is propagated step
by step while the policy depends on time. Without a horizon, the rest of the run is a Markov chain.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from safedp_opt._markov import graph, longrun
from safedp_opt._markov.process import Process
from safedp_opt._markov.verified import VerifiedGreen
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.measures import Term
from safedp_opt._model.request import amounts_named, set_named
from safedp_opt._model.rules import Rules
from safedp_opt._model.types import Floats, Ints, Mask, Sparse, sp
from safedp_opt._tolerances import LAST_DIGIT, ROUNDING, SMALLEST_TOTAL


class _Layer(NamedTuple):
    """The situations of one step, with transitions to the next layer. The last layer leads to itself."""

    states: Ints
    shares: Sparse
    """The action probabilities, of shape (situations, pairs)."""
    moves: Sparse
    stopping: Floats
    unruled: Ints
    """For each situation, the key of a successor for which the policy has no rule, or −1."""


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

    @cached_property
    def _layers(self) -> list[_Layer]:
        rules, mdp, first = self.rules, self.mdp, np.append(self._first, len(self.rules.pair))
        layers = []
        for step, (low, high) in enumerate(
            pairwise(self._offsets[: (self.horizon or len(self._offsets)) + 1])
        ):
            rows, offsets = slice(first[low], first[high]), first[low : high + 1] - first[low]
            pairs, probability = rules.pair[rows], rules.probability[rows]
            shares = sp.csr_array((probability, pairs, offsets), shape=(high - low, len(mdp.cost)))
            onward = mdp.transitions[pairs].tocoo()
            row, state = onward.coords
            source, chance = (
                np.repeat(np.arange(high - low), np.diff(offsets))[row],
                onward.data * probability[row],
            )
            keys = rules.key(
                step + 1, state, rules.seen[rows][row] | rules.bits[state], rules.next_phase[rows][row]
            )
            (place, found), running = self._find(step + 1, keys), mdp.is_running[state]
            unruled = np.full(high - low, -1)
            unruled[source[running & ~found]] = keys[running & ~found]
            entries = (
                np.maximum(chance[found], np.finfo(float).tiny),
                (source[found].astype(np.int32), place[found].astype(np.int32)),
            )
            moves = sp.csr_array(entries, shape=(high - low, len(self._keys(step + 1))))
            stopping = np.bincount(source, chance * ~running, high - low).astype(float)
            layers.append(_Layer(mdp.pair_state[pairs[offsets[:-1]]], shares, moves, stopping, unruled))
        return layers

    @cached_property
    def _start(self) -> Floats:
        states = np.flatnonzero((self.mdp.start > 0) & self.mdp.is_running)
        place, found = self._find(0, keys := self.rules.key(0, states, self.rules.bits[states], False))
        if not found.all():
            raise self.rules.missing(int(keys[~found][0]))
        return np.bincount(place, self.mdp.start[states], len(self._keys(0))).astype(float)

    def uses(self, discount: float = 1.0, until: Mask | None = None) -> Uses:
        """Return the occupation measures, up to the first entry into the set `until` if one is given."""
        finite, frequencies = np.zeros((2, len(self.mdp.cost)))
        last: Floats = frequencies
        until = np.zeros(len(self.mdp.states), dtype=bool) if until is None else until
        for layer, visits, shares in self._walk(discount, until):
            finite += (last := _carried(visits, layer.shares))
            if shares is not None:
                return Uses(finite, _carried(shares, layer.shares), 0 * last)
        return Uses(finite, frequencies, last)

    def situations(self) -> Iterator[tuple[Ints, Floats, Floats | None]]:
        """Yield, for each step, the keys of its situations, their undiscounted visits, and None.

        Without a horizon, the last item covers all later steps, and has the long-run fractions of time in
        place of None.
        """
        for step, (_, visits, shares) in enumerate(self._walk(1.0, np.zeros(len(self.mdp.states), bool))):
            yield self._keys(step), visits, shares

    def _walk(self, discount: float, until: Mask) -> Iterator[tuple[_Layer, Floats, Floats | None]]:
        here = self._start
        for step in range(self.rules.last_step if self.horizon is None else self.horizon):
            layer = self._layers[min(step, self.rules.last_step)]
            here = here * ~until[layer.states]
            yield layer, here, None
            if step + 1 != self.horizon:
                self._require_rules(layer, here > 0)
            here = _carried(here, layer.moves, discount)
        if self.horizon is None:
            layer = self._layers[-1]
            yield layer, *self._for_ever(layer, here * ~until[layer.states], discount, until)

    def _require_rules(self, layer: _Layer, occurs: Mask) -> None:
        if (keys := layer.unruled[occurs & (layer.unruled >= 0)]).size:
            raise self.rules.missing(int(keys[0]))

    def _for_ever(self, layer: _Layer, start: Floats, discount: float, until: Mask) -> tuple[Floats, Floats]:
        size, free = len(start), ~until[layer.states]
        whole = Process(np.flatnonzero(free), layer.moves[free], np.zeros(free.sum()))
        occurs = graph.reachable(whole, np.flatnonzero(start)) & free
        self._require_rules(layer, occurs)
        states, position = np.flatnonzero(occurs), np.where(occurs, np.cumsum(occurs) - 1, -1)
        visits, shares = np.zeros((2, size))
        if states.size:
            inner = Process.of(layer.moves[states], states, position, discount)
            chain = Process(inner.owner, inner.moves, inner.exit + layer.stopping[states])
            passing, frequencies, label = longrun.long_run(
                chain, start[states], lambda c: VerifiedGreen(c, ROUNDING)
            )
            visits[states] = np.maximum(passing, SMALLEST_TOTAL * (discount > 0)) * (label < 0)
            shares[states] = np.maximum(frequencies, SMALLEST_TOTAL) * (label >= 0)
        return visits, shares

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

    def _outcomes(self, members: Mask, until: Mask) -> tuple[float, float]:
        """Return the probabilities of reaching and of missing the set. Neither underflows to zero."""
        mdp = self.mdp
        uses = self.uses(until=until) if (until & mdp.is_running).any() else self.plain
        ends, undecided = ~members & (until | ~mdp.is_running), ~until & mdp.is_running
        hit, lost = (mdp.start @ states + _entered(uses.finite, mdp, states) for states in (members, ends))
        return float(hit), float(lost + uses.frequencies.sum() + _entered(uses.last, mdp, undecided))

    def value(self, term: Term) -> float | None:
        """Return the value of a term, or None if it is an undefined total, such as one that never ends."""
        if term.within is not None:
            return Play(self.rules, term.within).value(term._replace(within=None))
        until = None if term.stopping_set is None else set_named(self.mdp, term.stopping_set)
        if term.criterion == "reach":
            members = set_named(self.mdp, term.name)
            if not term.missed:
                return self.reach(members, until)
            hit, missed = self._outcomes(members, members if until is None else until)
            return min(missed, 1 - LAST_DIGIT) if hit else 1.0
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


def _carried(mass: Floats, matrix: Sparse, factor: float = 1.0) -> Floats:
    """Return factor · mass @ matrix, without letting a positive entry underflow to zero."""
    carried = factor * (mass @ matrix)
    return np.where((mass > 0) @ matrix * factor > 0, np.maximum(carried, SMALLEST_TOTAL), 0.0)
