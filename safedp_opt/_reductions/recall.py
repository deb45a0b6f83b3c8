"""Convert a policy of a product model to rules with memory for the user's model.

A *situation* is a state together with a value of the memory.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from safedp_opt._checks.horizon import forward_recursion
from safedp_opt._markov import graph
from safedp_opt._markov.process import Process, mask_of
from safedp_opt._model.arrays import ranges
from safedp_opt._model.counters import Counter, packed, unpacked
from safedp_opt._model.memory import Memory
from safedp_opt._model.question import Question
from safedp_opt._model.request import set_named
from safedp_opt._model.rules import Rules
from safedp_opt._model.types import Floats, Ints, Mask, Sparse

Columns = tuple[Ints, Ints, Floats, Mask]
"""For each rule: the product's state, the user's pair, its probability, and whether it has then settled."""


def rules_of(question: Question, policy: Any) -> Rules:
    """Return the policy as rules, without the memory that it does not use.

    `policy` has a probability for each pair of the question's model. If the question counts steps, it is a
    sparse matrix with a row for each.
    """
    memory = question.memory or Memory.none(question.mdp)
    if question.counts_steps:
        parts = list(_rules_by_step(question, memory, policy))
        states, pair, probability, next_phase = map(np.concatenate, zip(*parts, strict=True))
        step: Ints = np.repeat(np.arange(len(parts), dtype=np.int32), [len(part[0]) for part in parts])
    else:
        sources = np.flatnonzero(question.mdp.start)
        states, pair, probability, next_phase = _reachable_rules(question, memory, policy, sources)
        step = np.zeros(len(states), dtype=np.int32) if memory.step is None else memory.step[states]
    phase = np.zeros(len(states), dtype=bool) if memory.settled is None else memory.settled[states]
    seen = (
        np.zeros(len(states), dtype=np.int32) if memory.seen is None else memory.seen.astype(np.int32)[states]
    )
    gated = {term.event: term for term in memory.gated}
    sets = {name: set_named(memory.base, gated[name].name if name in gated else name) for name in memory.sets}
    rules = Rules(memory.base, pair, probability, step, seen, phase, next_phase, sets)
    if memory.spent is not None:
        gates = {name: term.thresholds for name, term in gated.items()}
        rules = replace(rules, counters=memory.counters, spent=memory.spent[states], gates=gates)
    return minimise_memory(rules.in_order())


def _rules_by_step(question: Question, memory: Memory, policy: Sparse) -> Iterator[Columns]:
    """Yield the rules that can occur at each step. Without a horizon, the last stand for all later steps."""
    owner = question.mdp.pair_state
    for t, step in enumerate(forward_recursion(question, policy), 1):
        pairs = np.flatnonzero(step.occurs)
        if question.horizon is None and t == policy.shape[0]:
            yield _reachable_rules(question, memory, step.probabilities, owner[pairs])
        else:
            yield (
                owner[pairs],
                memory.pair[pairs],
                step.probabilities[pairs],
                np.zeros(len(pairs), dtype=bool),
            )


def _reachable_rules(question: Question, memory: Memory, policy: Floats, sources: Ints) -> Columns:
    """Return the rules of a stationary policy that can occur in a run from `sources`."""
    mdp, used = question.mdp, np.flatnonzero(policy)
    chain = Process(mdp.pair_state[used], mdp.transitions[used], np.zeros(len(used)))
    occurs = graph.reachable(chain, sources)
    used = used[occurs[chain.owner]]
    states, pair, probability = mdp.pair_state[used], memory.pair[used], policy[used]
    if memory.settled is None:
        return states, pair, probability, np.zeros(len(used), dtype=bool)
    if memory.stay is not None:
        staying = reachable_settled_states(memory, memory.stay, np.flatnonzero(occurs & memory.settled))
        states, pair = np.append(states, staying), np.append(pair, memory.stay[staying])
        probability = np.append(probability, np.ones(len(staying)))
    # Settling takes no step, so replace that action by the actions of the settled copy that it leads to.
    settles, first = np.flatnonzero(pair < 0), np.searchsorted(states, np.arange(len(occurs) + 1))
    copies = mdp.transitions.indices[mdp.transitions.indptr[used[settles]]]
    rows, source = ranges(first, copies), np.repeat(settles, np.diff(first)[copies])
    own = np.flatnonzero(pair >= 0)
    states, shares = (
        states[np.append(own, source)],
        np.append(probability[own], probability[source] * probability[rows]),
    )
    next_phase = memory.settled[states] | (np.arange(len(states)) >= len(own))
    # A settled copy needs rules of its own only if some real step leads to it.
    if memory.stay is None:
        entered = mask_of(mdp.transitions[used[memory.settled[mdp.pair_state[used]]]].indices, len(occurs))
    else:
        entered = mask_of(_settled_successors(memory, memory.stay, staying)[0], len(occurs))
    kept = entered[states] | ~memory.settled[states]
    return states[kept], pair[np.append(own, rows)][kept], shares[kept], next_phase[kept]


def _settled_successors(memory: Memory, stay: Ints, copies: Ints) -> tuple[Ints, Ints]:
    """Return the successors of these settled states, as the indices and offsets of a sparse matrix."""
    assert memory.settled is not None
    size, everyone = len(memory.base.states), np.flatnonzero(memory.settled)
    keys = memory.state + (0 if memory.seen is None else memory.seen * size)
    keys = keys + (0 if memory.spent is None else memory.spent * size << len(memory.sets))
    order, rows = everyone[np.argsort(keys[everyone])], memory.base.transitions[stay[copies]]
    later = np.repeat(keys[copies] - memory.state[copies], np.diff(rows.indptr)) + rows.indices
    return order[np.searchsorted(keys[order], later)], rows.indptr


def reachable_settled_states(memory: Memory, stay: Ints, entered: Ints) -> Ints:
    """Return the settled states that are reachable from `entered` by the pairs `stay`."""
    copies = np.flatnonzero(stay >= 0)
    indices, offsets = _settled_successors(memory, stay, copies)
    counts = np.zeros(len(stay), dtype=np.intp)
    counts[copies] = np.diff(offsets)
    moves = graph.digraph(indices, np.append(0, np.cumsum(counts)))
    return np.flatnonzero(graph.reachable(Process(np.arange(len(stay)), moves, np.zeros(len(stay))), entered))


def minimise_memory(rules: Rules) -> Rules:
    """Remove every part of the memory on which no choice depends."""
    while True:
        before = _extent(rules)
        if rules.has_phases:
            rules = _without_phases(rules)
        if rules.last_step:
            rules = _with_fewest_steps(rules)
        for name in list(rules.sets):
            rules = _without_set(rules, name)
        for counter in rules.counters:
            rules = _with_least_top(rules, counter)
        if not rules.has_memory or before == _extent(rules):
            return rules


def _extent(rules: Rules) -> tuple[object, ...]:
    return rules.last_step, len(rules.sets), rules.counters, rules.has_phases


def _hash_choices(rules: Rules) -> tuple[Ints, Any]:
    """Return the first row of each situation, and a 64-bit hash of its distribution over actions."""
    first = np.flatnonzero(np.diff(rules.keys, prepend=-1))
    digest = (
        rules.probability.view(np.uint64)
        + (2 * rules.pair + rules.next_phase).astype(np.uint64) * _HASH_MULTIPLIER
    )
    for _ in range(2):
        digest = (digest ^ digest >> np.uint64(31)) * _HASH_MULTIPLIER
    return first, np.add.reduceat(digest, first) if first.size else digest


_HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


def _merge_situations(rules: Rules, forgetful: Rules) -> Rules | None:
    """Merge the situations that `forgetful`, the same rows with less memory, cannot tell apart.

    Returns None if two of those differ in their choice.
    """
    first, digest = _hash_choices(rules)
    _, kept, merged = np.unique(forgetful.keys[first], return_index=True, return_inverse=True)
    if (digest != digest[kept][merged]).any():
        return None
    return forgetful.rows(ranges(np.append(first, len(rules.pair)), kept))


def _without_phases(rules: Rules) -> Rules:
    order = np.lexsort((rules.pair, rules.keys))
    new = np.flatnonzero(
        (np.diff(rules.keys[order], prepend=-1) | np.diff(rules.pair[order], prepend=-1)) != 0
    )
    never = np.zeros(len(new), dtype=bool)
    shares = np.add.reduceat(rules.probability[order], new)
    actions = replace(rules.rows(order[new]), probability=shares, next_phase=never)
    return _merge_situations(actions, replace(actions, phase=never)) or rules


def _after_last_change(rules: Rules, count: Ints, uncounted: Rules) -> int:
    """The least value of a `count` from which on no choice changes. `uncounted` has the rows without it."""
    first, digest = _hash_choices(rules)
    _, latest, group = np.unique(uncounted.keys[first][::-1], return_index=True, return_inverse=True)
    changes = digest != digest[::-1][latest][group][::-1]
    return int(count[first[changes]].max(initial=-1)) + 1


def _with_fewest_steps(rules: Rules) -> Rules:
    """Stop counting the steps after the last one at which a choice changes."""
    last = _after_last_change(rules, rules.step, replace(rules, step=0 * rules.step))
    if last == rules.last_step:
        return rules
    return _merge_situations(rules, replace(rules, step=np.minimum(rules.step, last))) or rules


def _with_least_top(rules: Rules, counter: Counter) -> Rules:
    """Stop counting a total once it changes no choice, and no longer decides whether a set counts."""
    counts = unpacked(rules.counters, rules.spent)

    def up_to(top: int) -> Rules:
        counters = tuple(c._replace(top=top) if c == counter else c for c in rules.counters)
        kept = tuple(c for c in counters if c.top or c.name in gated or c.name != counter.name)
        return replace(
            rules, counters=kept, spent=packed(kept, (counts[c.name] for c in kept)) if kept else 0
        )

    thresholds = [each for gate in rules.gates.values() for each in gate]
    gated, own = {each.name for each in thresholds}, counts[counter.name]
    crossings = [counter.crossing(each) for each in thresholds if each.name == counter.name]
    needed = max([_after_last_change(rules, own, up_to(0)), *crossings])
    top = int(own.min(where=own >= needed, initial=own.max(initial=0)))  # a total that occurs
    return _merge_situations(rules, up_to(top)) or rules


def _without_set(rules: Rules, name: str) -> Rules:
    bit = list(rules.sets).index(name)
    seen = (rules.seen >> bit + 1 << bit) | (rules.seen & (1 << bit) - 1)
    sets = {other: members for other, members in rules.sets.items() if other != name}
    gates = {other: thresholds for other, thresholds in rules.gates.items() if other != name}
    return _merge_situations(rules, replace(rules, seen=seen, sets=sets, gates=gates)) or rules
