"""Routes through end components in which moving is free.

A policy can move between any two states of such a component, at no cost and with probability one. So it can
split the runs that enter a component among any of its destinations: the pairs that leave it, and the
recurrent classes to settle in. A run draws a destination as it enters, and follows shortest paths to it. That
mixture of policies has the occupation measure of one stationary policy.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from safedp_opt._markov import paths
from safedp_opt._markov.green import Green
from safedp_opt._markov.process import Process, mask_of
from safedp_opt._model.types import Floats, Ints, Mask


class Destinations(NamedTuple):
    """A destination is reached by using any one of its pairs. Each array has an entry for each such pair."""

    pairs: Ints
    number: Ints
    """Tells the destinations apart."""
    flow: Floats
    """The expected number of runs that go to the destination."""

    @classmethod
    def of(cls, flow: Floats) -> Destinations:
        """Each pair that has a flow is a destination of its own."""
        pairs = np.flatnonzero(flow)
        return cls(pairs, pairs, flow[pairs])

    def only(self, kept: Mask) -> Destinations:
        return Destinations(self.pairs[kept], self.number[kept], self.flow[kept])

    def joined(self, other: Destinations) -> Destinations:
        pairs, number = np.append(self.pairs, other.pairs), np.append(self.number, other.number)
        return Destinations(pairs, number, np.append(self.flow, other.flow))


@dataclass(frozen=True, eq=False)
class Components:
    """A partition of the states of `process`. A state in no end component is a component by itself."""

    process: Process
    label: Ints
    """The component of each state, numbered from zero. It is −1 for a state that no policy can visit."""
    inside: Mask
    """Marks the pairs by which a run moves freely within its component."""

    def of_pairs(self, pairs: Ints) -> Ints:
        return self.label[self.process.owner[pairs]]

    def sums(self, pairs: Ints, numbers: Floats) -> Floats:
        """For each component, the sum of the `numbers` that belong to its `pairs`."""
        return np.bincount(self.of_pairs(pairs), numbers, self.label.max() + 1).astype(float)

    def ranks(self, destinations: Destinations) -> tuple[Ints, Mask]:
        """Number the destinations of each component from zero. Also mark one pair of each destination."""
        component = self.of_pairs(destinations.pairs)
        number = np.unique(destinations.number, return_inverse=True)[1]
        keys, first, position = np.unique(component * len(number) + number, True, True)
        return position - np.searchsorted(keys, component * len(number)), mask_of(first, len(number))

    def routes(self, destinations: Destinations, entries: Floats, needs_flow: bool) -> Floats:
        """Return, for each pair, the flow that carries runs from their `entries` to their destinations.

        Unless one `needs_flow` itself, and not only its policy, a component with a single destination takes
        no linear solve: each pair of its route gets a flow of one.
        """
        process, label = self.process, self.label
        rank, component = self.ranks(destinations)[0], self.of_pairs(destinations.pairs)
        is_counted = (label >= 0) & (needs_flow or mask_of(component[rank > 0], label.max() + 1)[label])
        entering = np.bincount(label[label >= 0], entries[label >= 0])[label]
        entry_distribution = np.divide(entries, entering, out=np.ones(process.size), where=entering > 0)

        flow = np.zeros(process.pairs)
        for turn in range(rank.max(initial=-1) + 1):  # components do not interact, so all take a turn at once
            ends, runs = destinations.pairs[rank == turn], np.zeros(label.max() + 1)
            runs[component[rank == turn]] = destinations.flow[rank == turn]
            is_walking = (label >= 0) & (runs[label] > 0) & ~mask_of(process.owner[ends], process.size)
            inner, pairs = process.restrict(np.flatnonzero(is_walking), self.inside)
            way = pairs[paths.stopping_policy(inner, np.ones(inner.pairs))]

            uses = self._uses(way[is_counted[process.owner[way]]], ends, entry_distribution * runs[label])
            route = np.append(way, ends)
            flow[route] += np.where(is_counted[process.owner[route]], uses[route], 1)
        return flow

    def _uses(self, way: Ints, ends: Ints, supply: Floats) -> Floats:
        """The expected uses of each pair, if runs enter as `supply` and follow `way` up to `ends`."""
        process, uses = self.process, np.zeros(self.process.pairs)
        if way.size:
            chain = process.select(way).restrict(process.owner[way])[0]
            uses[way] = Green(chain).visits(supply[process.owner[way]])
        uses[ends] = (supply + process.inflow(uses))[process.owner[ends]]
        return uses
