"""The product of a model with the sets entered so far. On it, `reach` is a total, charged on first entry."""

import heapq
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from safedp_opt._markov import graph
from safedp_opt._markov.process import Process
from safedp_opt._markov.sparse import by_entry, csr
from safedp_opt._model.arrays import ranges
from safedp_opt._model.errors import ModelError
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.memory import Memory, check_product
from safedp_opt._model.rules import MOST_SETS
from safedp_opt._model.types import Ints, Mask

_MOST_PATTERNS = 4096


def can_be_left(mdp: Indexed, members: Mask) -> bool:
    """Whether a run can leave the set. If it cannot, the state itself shows that the set was entered."""
    return bool((mdp.transitions @ ~members)[members[mdp.pair_state]].any())


def apply(base: Indexed, sets: Mapping[str, Mask], before: Memory) -> tuple[Indexed, Memory]:
    """Build the product, with only the states that some policy can reach. `base` remembers `before`."""
    if len(before.sets) + len(sets) > MOST_SETS:
        raise ModelError(
            f"a policy can remember at most {MOST_SETS} sets. Merge some, or make them stop the run."
        )
    size = len(base.states)
    bits = sum(
        (members.astype(np.int64) << bit for bit, members in enumerate(sets.values())), np.zeros(size, int)
    )
    whole = Process(base.pair_state, base.transitions, np.zeros(len(base.cost)))
    found = _reachable(base, whole, bits)
    seen = np.repeat(list(found), [len(states) for states in found.values()])
    state = np.concatenate(list(found.values()))
    pairs, keys = ranges(whole.first, state), seen * size + state
    owner = np.repeat(np.arange(len(state)), np.diff(whole.first)[state])
    rows = base.transitions[pairs]
    later = by_entry(rows, seen[owner]) | bits[rows.indices]
    transitions = csr(rows.data, np.searchsorted(keys, later * size + rows.indices), rows.indptr, len(state))
    memory = before.select(state, pairs)
    earlier = 0 if memory.seen is None else memory.seen
    memory = replace(memory, sets=(*before.sets, *sets), seen=earlier | seen << len(before.sets))
    start = base.start[state] * (seen == bits[state])
    return memory.model(transitions, owner, base.is_running[state], start), memory


def _reachable(base: Indexed, whole: Process, bits: Ints) -> dict[int, Ints]:
    """Return the reachable states for each bit pattern of sets entered.

    A run only ever adds bits, so the patterns are explored in increasing order.
    """
    starts, lengths = np.flatnonzero(base.start), whole.per_state(np.diff(base.transitions.indptr))
    entries = {pattern: [starts[bits[starts] == pattern]] for pattern in np.unique(bits[starts]).tolist()}
    waiting, found, transitions = sorted(entries), dict[int, Ints](), 0.0
    while waiting:
        pattern = heapq.heappop(waiting)
        within = (bits | pattern) == pattern
        touched = graph.reachable(whole.select(within[whole.owner]), np.concatenate(entries.pop(pattern)))
        found[pattern] = np.flatnonzero(touched & within)
        transitions += lengths[found[pattern]].sum()
        too_many = np.inf if len(found) > _MOST_PATTERNS else transitions
        check_product(
            too_many, "remembering the sets of reach(...)", "Use fewer sets, or make them stop the run."
        )
        beyond = np.flatnonzero(touched & ~within)
        for wider in np.unique(bits[beyond] | pattern).tolist():
            if wider not in entries:
                heapq.heappush(waiting, wider)
            entries.setdefault(wider, []).append(beyond[(bits[beyond] | pattern) == wider])
    return found
