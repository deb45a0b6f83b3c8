"""One measure on an interval model, as a game in which nature makes it as high as she can."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from safedp_opt._markov.process import Process, mask_of
from safedp_opt._model.intervals import Intervals
from safedp_opt._model.sums import stopping_chance
from safedp_opt._model.types import Floats, Ints, Mask, sp


@dataclass(frozen=True, eq=False)
class Game:
    """A row is a state-action pair, and an entry is a transition of it. A state without rows ends the run.

    The value of a row is the highest Σ p(j)·(gain(j) + γ·V(j)) over the distributions p within its intervals.
    """

    intervals: Intervals
    owner: Ints
    """The state of each row, in rising order."""
    successor: Ints
    gains: Floats
    """By entry, like the successors."""
    discount: float
    forever: Floats
    """By state: what a run gains by staying for ever among entries without gains."""
    pairs: Ints
    entries: Ints
    """These two give the origin of each row and each entry, in the game from which this one was selected."""
    shares: Floats | None = None
    """A policy's probability for each row. Without them, the rows of a state are alternatives."""

    @property
    def size(self) -> int:
        return len(self.forever)

    @cached_property
    def source(self) -> Ints:
        """The state of each entry."""
        return self.owner[self.intervals.row]

    @cached_property
    def goes_on(self) -> Mask:
        """Marks the states that have rows."""
        return mask_of(self.owner, self.size)

    @cached_property
    def graph(self) -> Process:
        """Every transition that some model has."""
        return self.chain(self.intervals.upper)

    def select(self, which: Ints | Mask) -> Game:
        rows: Ints = np.flatnonzero(which) if which.dtype == bool else np.asarray(which, np.intp)
        if np.array_equal(rows, np.arange(len(self.owner))):
            return self
        kept = self.intervals.entries_of(rows)
        return replace(
            self,
            intervals=self.intervals.select(rows),
            owner=self.owner[rows],
            successor=self.successor[kept],
            gains=self.gains[kept],
            pairs=self.pairs[rows],
            entries=self.entries[kept],
            shares=None if self.shares is None else self.shares[rows],
        )

    def under(self, policy: Floats) -> Game:
        """The game against a policy, which has a probability for each of the original pairs."""
        used = self.select(policy[self.pairs] > 0)
        return replace(used, shares=policy[used.pairs])

    def scores(self, *parts: Floats) -> tuple[Floats, Floats]:
        """Return gain + γ·V(j) − V(i) for each entry from i to j, and the sum of its terms' absolute values.

        V is the sum of the `parts`. Differences come first, so that a self-loop adds no rounding error.
        """
        scores, sizes, leak = self.gains.copy(), np.abs(self.gains), stopping_chance(self.discount)
        for part in parts:
            here = part[self.source]
            for term in [self.discount * (part[self.successor] - here), *([-leak * here] if leak else [])]:
                scores += term
                sizes += np.abs(term)
        return scores, sizes

    def by_state(self, by_row: Floats) -> Floats:
        return np.bincount(self.owner, by_row, self.size).astype(float)

    def best_rows(self, by_row: Floats) -> Ints:
        """The first row of highest value in each state that has rows."""
        best = np.full(self.size, -np.inf)
        np.maximum.at(best, self.owner, by_row)
        rows = np.flatnonzero(by_row >= best[self.owner])
        return rows[np.diff(self.owner[rows], prepend=-1) > 0]

    def chain(self, weights: Floats) -> Process:
        """The Markov chain in which each entry has this probability."""
        moving = np.flatnonzero((weights > 0) & (self.source != self.successor) & (self.discount > 0))
        places = (self.source[moving].astype(np.int32), self.successor[moving].astype(np.int32))
        moves = sp.csr_array((self.discount * weights[moving], places), shape=(self.size, self.size))
        return Process(
            np.arange(self.size), moves, np.where(self.goes_on, stopping_chance(self.discount), 1.0)
        )
