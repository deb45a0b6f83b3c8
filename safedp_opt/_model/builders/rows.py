"""The rows of a table as transitions between numbered states."""

from __future__ import annotations

import itertools
from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from safedp_opt._model.builders.numbering import numbered_pairs
from safedp_opt._model.builders.table import BLANK, Table
from safedp_opt._model.errors import quoted
from safedp_opt._model.labels import Coded
from safedp_opt._model.types import Ints, Mask


@dataclass(frozen=True, eq=False)
class Rows:
    """A table, with the two ends and the action of each row as numbers."""

    table: Table
    states: tuple[Hashable, ...]
    sources: Ints
    successors: Ints
    actions: Coded
    places: Ints
    """The position of each row in the whole table."""

    def only(self, keep: Mask) -> Rows:
        if keep.all():
            return self
        sources, successors, places = self.sources[keep], self.successors[keep], self.places[keep]
        actions = Coded(self.actions.codes[keep], self.actions.names)
        return Rows(self.table.rows(keep), self.states, sources, successors, actions, places)

    def among(self, kept: Mask) -> Rows:
        """With only these states. Any other becomes `BLANK`."""
        numbers = np.append(np.where(kept, np.cumsum(kept) - 1, BLANK), BLANK).astype(np.int32)
        states = tuple(itertools.compress(self.states, kept))
        return replace(
            self, states=states, sources=numbers[self.sources], successors=numbers[self.successors]
        )

    def pairs(self) -> tuple[Ints, Ints]:
        """Each row's pair, and each pair's first row."""
        return numbered_pairs(self.sources, self.actions)

    def pair_name(self, row: int) -> str:
        action = self.actions.names[self.actions.codes[row]]
        return f"state {quoted(self.states[self.sources[row]])}, action {quoted(action)}"
