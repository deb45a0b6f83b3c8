"""An interval model with the memory that a policy or a question needs, and its measures by transition."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from safedp_opt._markov.games import Game
from safedp_opt._markov.process import mask_of
from safedp_opt._markov.sparse import csr
from safedp_opt._model.errors import ModelError, quoted
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.intervals import Intervals
from safedp_opt._model.measures import Term
from safedp_opt._model.memory import Memory
from safedp_opt._model.request import amounts_named, set_named
from safedp_opt._model.types import Floats, Ints, Mask


class Aim(NamedTuple):
    """A measure, and the sign with which it should be low."""

    term: Term
    sign: int = 1


class Payoff(NamedTuple):
    """An aim as gains for nature. An infinite one marks a run for which the measure does not exist."""

    gains: Floats
    """By entry."""
    discount: float
    is_open: Mask
    """Marks the states in which the measure is not yet decided."""
    initial: Floats
    forever: Floats
    """By state: the gains of a run that starts there, and of one that stays there for ever."""


@dataclass(frozen=True, eq=False)
class Arena:
    memory: Memory
    """Its base is the user's model."""
    owner: Ints
    successor: Ints
    intervals: Intervals
    entry: Ints
    """The stored transition of the user's model that each entry copies."""
    start: Floats
    must_stop: bool

    @classmethod
    def of(cls, memory: Memory, owner: Ints, successor: Ints, start: Floats, must_stop: bool) -> Arena:
        """The `successor` of each entry, with each pair's entries in the order of the user's model."""
        base = memory.base
        given = base.intervals or Intervals(
            base.transitions.indptr.astype(np.intp), *[base.transitions.data] * 2
        )
        entry = given.entries_of(memory.pair)
        return cls(
            memory,
            owner.astype(np.intp),
            successor.astype(np.intp),
            given.select(memory.pair),
            entry,
            start,
            must_stop,
        )

    @property
    def is_running(self) -> Mask:
        return mask_of(self.owner, len(self.start))

    @property
    def is_product(self) -> bool:
        return (
            not np.array_equal(self.memory.state, np.arange(len(self.memory.base.states)))
            or self.memory.step is not None
        )

    @property
    def nominal(self) -> Floats:
        return self.memory.base.transitions.data[self.entry]

    def model(self, chances: Floats) -> Indexed:
        """The ordinary model in which nature has picked these."""
        matrix = csr(chances.copy(), self.successor.copy(), self.intervals.offsets.copy(), len(self.start))
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return self.memory.model(matrix, self.owner, self.is_running, self.start)

    def select(self, pairs: Ints) -> Arena:
        kept, memory = self.intervals.entries_of(pairs), self.memory.select(np.arange(len(self.start)), pairs)
        return replace(
            self,
            memory=memory,
            owner=self.owner[pairs],
            successor=self.successor[kept],
            intervals=self.intervals.select(pairs),
            entry=self.entry[kept],
        )

    def fixed(self, chances: Floats) -> Arena:
        """The arena in which nature has no choice but these."""
        kept = chances > 0
        offsets = np.append(0, np.cumsum(kept))[self.intervals.offsets]
        points = Intervals(offsets, chances[kept], chances[kept])
        return replace(self, successor=self.successor[kept], intervals=points, entry=self.entry[kept])

    def game(self, payoff: Payoff) -> Game:
        """Its `pairs` and `entries` are the arena's."""
        origin = np.arange(len(self.owner)), np.arange(len(self.entry))
        whole = Game(
            self.intervals, self.owner, self.successor, payoff.gains, payoff.discount, payoff.forever, *origin
        )
        return whole.select(payoff.is_open[self.owner])

    def payoff(self, aim: Aim) -> Payoff:
        (term, sign), memory, base = aim, self.memory, self.memory.base
        source, is_inside, is_late = self.owner[self.intervals.row], *np.zeros((2, len(self.start)), bool)
        if (name := term.stopping_set) is not None:
            is_inside = (
                memory.has_seen(str(name))
                if str(name) in memory.sets
                else set_named(base, name)[memory.state]
            )
        if (steps := min(filter(None, [term.within, memory.horizon]), default=None)) is not None:
            assert memory.step is not None
            is_late = memory.step >= steps
        is_open, forever = self.is_running & ~is_inside & ~is_late, 0.0
        if term.criterion == "reach":
            at_end = ~is_open * (set_named(base, term.name)[memory.state] != term.missed) * float(sign)
            gains, forever = at_end[self.successor], sign * float(term.missed)
        else:
            ends = ~base.is_running[memory.state] | is_late
            at_end = sign * base.terminal_cost[memory.state] * ends * (term.name == "cost")
            if term.until is not None:
                at_end[~is_open & ~is_inside], forever = np.inf, np.inf
            gains = sign * _amounts(base, term)[self.entry] + base.discount * at_end[self.successor]
        discount = base.discount if term.criterion == "total" or term.discounted else 1.0
        if memory.horizon is not None and memory.step is not None:
            gains, discount = gains * discount ** memory.step[source], 1.0
        forever = np.inf if self.must_stop else forever
        return Payoff(
            np.where(is_open[source], gains, 0.0), discount, is_open, at_end, np.where(is_open, forever, 0.0)
        )


def _amounts(base: Indexed, term: Term) -> Floats:
    """By stored transition."""
    by_pair, own = amounts_named(base, term.name), base.transition_amounts
    for name in base.only_means:
        if np.array_equal(np.abs(by_pair), np.abs(base.cost if name == "cost" else base.resources[name])):
            raise ModelError(
                f"{quoted(term)} depends on the outcome, but the file gives only each action's mean, which "
                "changes with the probabilities. Give the model with each outcome's amount."
            )
    spread = replace(base, cost=own.cost, resources=own.resources)
    return amounts_named(spread, term.name)
