"""The product of a model with the totals so far. On it, the tail of a total is an expected total.

A state or a pair of the product has the key spent·n + i, where i is one of the model's n states or pairs. So
the product's states come layer by layer, and no step leads to an earlier layer.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from safedp_opt._markov.kernels import Kernel
from safedp_opt._markov.sparse import by_entry, csr
from safedp_opt._model.arrays import distinct, ranges
from safedp_opt._model.counters import Counter, advanced, are_within, levels, unpacked
from safedp_opt._model.increments import increments, moves_of, offsets_of
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.limits import MOST_PRODUCT_TRANSITIONS
from safedp_opt._model.meant import as_meant
from safedp_opt._model.measures import Everywhere, Term
from safedp_opt._model.memory import Memory
from safedp_opt._model.question import Measure
from safedp_opt._model.request import set_named
from safedp_opt._model.transitions import Transitions
from safedp_opt._model.types import Floats, Ints, Mask


class TooLarge(Exception):
    """The product would have more transitions than it may."""


class Product(NamedTuple):
    mdp: Indexed
    memory: Memory
    states: Ints
    pairs: Ints
    """For each state and each pair, the one that it copies in the model that was counted on."""


class Choices(NamedTuple):
    """The pairs that a policy may take, layer by layer."""

    layers: Ints
    """The values of `spent`, in rising order."""
    marks: Any
    """For each layer, a bit for each pair, as from `np.packbits`. A state takes its first marked pair."""


_ALL_PAIRS = Choices(np.zeros(0, dtype=np.int64), np.zeros((0, 0), dtype=np.uint8))


@dataclass(frozen=True, eq=False)
class Counting:
    """A model, which may be a product with other memory already, and the totals to count on it."""

    mdp: Indexed
    memory: Memory
    moves: Transitions
    """The outcomes of `mdp`, in the order of its pairs."""
    origins: Ints
    """For each of them, the outcome of the user's model that it copies."""
    counters: tuple[Counter, ...]

    @classmethod
    def on(cls, mdp: Indexed, memory: Memory, counters: Sequence[Counter]) -> "Counting":
        """For a model whose rows list their successors like the rows of the user's model that they copy."""
        base, own, size = memory.base.transitions, moves_of(memory.base), len(memory.base.states)
        entry_keys = by_entry(base, np.arange(base.shape[0]) * size) + base.indices
        places = np.searchsorted(entry_keys, own.pairs.astype(np.int64) * size + own.successors)
        places -= base.indptr[own.pairs]
        pairs, origins = outcomes_of(own, memory.pair)
        successors = mdp.transitions.indices[mdp.transitions.indptr[pairs] + places[origins]]
        assert np.array_equal(memory.state[successors], own.successors[origins])
        moves = Transitions(pairs, successors, own.probabilities[origins], len(memory.pair))
        return cls(mdp, memory, moves, origins, tuple(counters))

    @cached_property
    def units(self) -> Any:
        """(counters, outcomes): what each outcome adds to each count, up to its top."""
        steps = (c.units(increments(self.memory.base, c.name).steps).clip(max=c.top) for c in self.counters)
        return np.array([each.astype(np.int64)[self.origins] for each in steps])

    @cached_property
    def first(self) -> Ints:
        """The pairs of state i are `first[i]:first[i + 1]`."""
        return np.searchsorted(self.mdp.pair_state, np.arange(len(self.mdp.states) + 1))

    def reachable(self, choices: Choices = _ALL_PAIRS, most: int = MOST_PRODUCT_TRANSITIONS) -> Ints:
        """The sorted keys of the pairs that a run can take. Raises `TooLarge` past `most` transitions."""
        tops = np.array([counter.top for counter in self.counters])
        model = self.first, offsets_of(self.moves), self.moves.successors.astype(np.int64), self.units, tops
        work = _WORK_PER_MOVE * min(levels(self.counters) * len(self.origins), most)
        keys, count = _explore(work, *model, np.flatnonzero(self.mdp.start), *choices, most)
        if count > most:
            raise TooLarge
        return np.sort(keys)

    def whole(self, most: int = MOST_PRODUCT_TRANSITIONS) -> Product:
        """The product with every state that some policy can reach, and all their pairs."""
        product = self.part(self.reachable(most=most))
        assert len(product.pairs) == np.diff(self.first)[product.states].sum()  # the search is not trusted
        return product

    def part(self, keys: Ints) -> Product:
        """The product with only these pairs, whose keys are sorted, and with the states that they lead to."""
        mdp, size = self.mdp, len(self.mdp.states)
        spent, pairs = np.divmod(keys, len(mdp.cost) or 1)
        row, outcomes = outcomes_of(self.moves, pairs)
        later = advanced(self.counters, spent[row], self.units[:, outcomes]) * size
        later += self.moves.successors[outcomes]
        owners = spent * size + mdp.pair_state[pairs]
        known = distinct(np.concatenate([np.flatnonzero(mdp.start), owners, later]))
        offsets = np.searchsorted(row, np.arange(len(pairs) + 1))
        transitions = csr(
            self.moves.probabilities[outcomes], np.searchsorted(known, later), offsets, len(known)
        )
        transitions.sum_duplicates()
        spent, states = np.divmod(known, size)
        memory = replace(self.memory.select(states, pairs), counters=self.counters, spent=spent)
        start = mdp.start[states] * (spent == 0)
        model = memory.model(transitions, np.searchsorted(known, owners), mdp.is_running[states], start)
        return Product(model, memory, states, pairs)


def outcomes_of(moves: Transitions, pairs: Ints) -> tuple[Ints, Ints]:
    """List the outcomes of these pairs. Returns each one's position among `pairs`, and among the `moves`."""
    offsets = offsets_of(moves)
    return np.arange(len(pairs)).repeat(np.diff(offsets)[pairs]), ranges(offsets, pairs)


def final_counts(memory: Memory, has_ended: Mask | bool) -> dict[str, Floats]:
    """By state of a product: each count, with the terminal amount where the run `has_ended`."""
    counts = unpacked(memory.counters, memory.spent)
    ends = {c.name: c.units(increments(memory.base, c.name).ends)[memory.state] for c in memory.counters}
    return {name: count + ends[name] * has_ended for name, count in counts.items()}


def in_event(memory: Memory, term: Term, has_ended: Mask | bool) -> Mask:
    """Marks the states of a product that are in the set of a `reach`, with totals within its thresholds.

    Only `chance`, which is of a run's whole total, counts a terminal amount.
    """
    counts = final_counts(memory, has_ended if term.name is Everywhere.ALL else False)
    within = are_within(memory.counters, counts, term.thresholds)
    return np.asarray(set_named(memory.base, term.name)[memory.state] & within)


def excess(mdp: Indexed, memory: Memory, name: str, amount: float) -> Measure:
    """E[(X − t)⁺] on a product, for the total X of `name` and an amount t on its grid, up to its top.

    A step from the total x to x + c adds (x + c − t)⁺ − (x − t)⁺, which is x + c − t clipped to [0, c].
    """
    (counter,) = (counter for counter in memory.counters if counter.name == name)
    threshold, own = round(as_meant(amount) / counter.unit), increments(memory.base, name)
    assert threshold <= counter.top
    lead = unpacked(memory.counters, memory.spent)[name] - threshold
    row, outcomes = outcomes_of(moves := moves_of(memory.base), memory.pair)
    steps, ends = counter.units(own.steps)[outcomes], counter.units(own.ends)[memory.state]
    added = (
        counter.totals(np.clip(lead[mdp.pair_state[row]] + steps, 0, steps)) * moves.probabilities[outcomes]
    )
    at_end, stops = counter.totals(np.clip(lead + ends, 0, ends)), ~mdp.is_running
    amounts = np.bincount(row, added, len(memory.pair)) + mdp.expected(at_end * stops)
    return Measure(amounts, initial=at_end * stops, last=mdp.expected(at_end * ~stops))


_WORK_PER_MOVE = 5


@Kernel
def _explore(
    first: Any,
    offsets: Any,
    successors: Any,
    units: Any,
    tops: Any,
    starts: Any,
    layers: Any,
    marks: Any,
    most: int,
) -> tuple[Ints, int]:
    """Breadth-first search. Returns the keys of the pairs and their transitions, stopping past `most`."""
    size, pairs = len(first) - 1, len(offsets) - 1
    waiting = [starts[k] for k in range(len(starts))]
    known, found, count, place = set(waiting), waiting[:0], 0, 0
    while place < len(waiting) and count <= most:
        spent, state = divmod(waiting[place], size)
        layer, place = np.searchsorted(layers, spent) if len(layers) else 0, place + 1
        for pair in range(first[state], first[state + 1]):
            if len(layers) and not marks[layer, pair >> 3] >> 7 - (pair & 7) & 1:
                continue
            found.append(spent * pairs + pair)
            count += offsets[pair + 1] - offsets[pair]
            for outcome in range(offsets[pair], offsets[pair + 1]):
                key, stride = successors[outcome], 1
                for k in range(len(tops)):
                    key += min(spent // stride % (tops[k] + 1) + units[k, outcome], tops[k]) * stride * size
                    stride *= tops[k] + 1
                if key not in known:
                    known.add(key)
                    waiting.append(key)
            if len(layers):
                break
    return np.array(found, dtype=np.int64), count
