"""Free loops as single states. A potential must be constant on each, and none can trap an iteration."""

from typing import NamedTuple

import numpy as np

from safedp_opt._markov import loops, paths
from safedp_opt._markov.process import Process
from safedp_opt._markov.sparse import csr, rows_of
from safedp_opt._model.types import Floats, Ints, Mask


class Merged(NamedTuple):
    original: Process
    process: Process
    label: Ints
    """The merged state of each original one."""
    pairs: Ints
    """The original pair of each merged one."""
    inside: Mask

    def least(self, values: Floats) -> Floats:
        """By merged state, the least of its members' values."""
        level = np.full(self.process.size, np.inf)
        np.minimum.at(level, self.label, values)
        return level

    def policy(self, policy: Ints) -> Ints:
        """Each merged state acts as its member nearest to an exit, so the policy still stops."""
        order = paths.exit_order(self.original.select(policy))
        _, first = np.unique(self.label[order], return_index=True)
        position = np.full(self.original.pairs, -1)
        position[self.pairs] = np.arange(len(self.pairs))
        return position[policy[order[first]]]

    def invert(self, merged_policy: Ints) -> Ints:
        """The members of a merged state walk, for free, to the one whose pair it chose."""
        process, chosen = self.original, self.pairs[merged_policy]
        policy = np.full(process.size, -1)
        policy[process.owner[chosen]] = chosen
        if (walking := np.flatnonzero(policy < 0)).size:
            inner, pairs = process.restrict(walking, self.inside)
            policy[walking] = pairs[paths.stopping_policy(inner, np.ones(inner.pairs))]
        return policy


def merge(process: Process, free: Mask) -> Merged:
    """Each end component of `free` pairs as one state, without the pairs that stay inside it."""
    inside, label = loops.end_components(process, free)
    if not inside.any():
        return Merged(process, process, np.arange(process.size), np.arange(process.pairs), inside)
    pairs = np.flatnonzero(~inside)
    pairs = pairs[np.argsort(label[process.owner[pairs]], kind="stable")]
    count = int(label.max()) + 1
    onto = csr(np.ones(process.size), label, np.arange(process.size + 1), count)
    merged = Process.of(rows_of(process.moves, pairs) @ onto, label[process.owner[pairs]], np.arange(count))
    return Merged(process, Process(merged.owner, merged.moves, process.exit[pairs]), label, pairs, inside)
