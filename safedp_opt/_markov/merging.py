"""Collapse each end component of zero-cost pairs into a single state.

A feasible potential is constant on such a component. Collapsing makes it exactly so, and removes the
zero-cost cycles on which an iteration could stall.
"""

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
    inside: Mask  # the original pairs that belong to a collapsed component

    def least(self, values: Floats) -> Floats:
        """By merged state, the least of its members' values."""
        level = np.full(self.process.size, np.inf)
        np.minimum.at(level, self.label, values)
        return level

    def policy(self, policy: Ints) -> Ints:
        """Map a policy that stops to the merged process.

        Each merged state takes the pair of its member nearest to an exit, so the policy still stops.
        """
        order = paths.exit_order(self.original.select(policy))
        _, first = np.unique(self.label[order], return_index=True)
        position = np.full(self.original.pairs, -1)
        position[self.pairs] = np.arange(len(self.pairs))
        return position[policy[order[first]]]

    def invert(self, merged_policy: Ints) -> Ints:
        """Map a policy back to the original process.

        The member that owns the chosen pair takes it, and the other members move to that one at no cost.
        """
        process, chosen = self.original, self.pairs[merged_policy]
        policy = np.full(process.size, -1)
        policy[process.owner[chosen]] = chosen
        if (walking := np.flatnonzero(policy < 0)).size:
            inner, pairs = process.restrict(walking, self.inside)
            policy[walking] = pairs[paths.stopping_policy(inner, np.ones(inner.pairs))]
        return policy


def merge(process: Process, free: Mask) -> Merged:
    """Collapse each end component of `free` pairs into one state, and drop the component's own pairs."""
    inside, label = loops.end_components(process, free)
    if not inside.any():
        return Merged(process, process, np.arange(process.size), np.arange(process.pairs), inside)
    pairs = np.flatnonzero(~inside)
    pairs = pairs[np.argsort(label[process.owner[pairs]], kind="stable")]
    count = int(label.max()) + 1
    onto = csr(np.ones(process.size), label, np.arange(process.size + 1), count)
    merged = Process.of(rows_of(process.moves, pairs) @ onto, label[process.owner[pairs]], np.arange(count))
    return Merged(process, Process(merged.owner, merged.moves, process.exit[pairs]), label, pairs, inside)
