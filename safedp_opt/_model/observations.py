"""The observed steps from which a model's probabilities are estimated."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from safedp_opt._model.transitions import Transitions
from safedp_opt._model.types import Floats, Ints, Mask, Sparse, sp

TRUST = "--trust-estimate (trust_estimate=True)"


class Episodes(NamedTuple):
    of_row: Ints
    """The rows of one episode are in the order in which they happened."""
    first_state: Ints
    """By episode. One that begins in a stopping state has no rows."""


@dataclass(frozen=True, eq=False)
class Observations:
    """Row r says that the state-action pair `pair[r]` led to `successor[r]`, and did so `count[r]` times."""

    pair: Ints
    successor: Ints
    count: Floats
    cost: Floats
    resources: Mapping[str, Floats]
    """By row, like the cost."""
    episodes: Episodes | None
    is_unexplored: Mask
    """The states in which a run goes on, but no step was observed. The estimate counts them as forbidden."""
    gives_start: bool
    """Whether the start is estimated too, from the episodes' first states."""
    is_trusted: bool = False
    """Whether the user has asked to treat the estimate as the truth."""

    @property
    def extent(self) -> str:
        """Such as "1,200 observed steps in 40 episodes"."""
        within = f" in {len(self.episodes.first_state):,} episodes" if self.episodes else ""
        return f"{self.count.sum():,.15g} observed steps{within}"

    def tries(self, pairs: int) -> Floats:
        """How often each pair was observed."""
        return np.bincount(self.pair, self.count, pairs).astype(float)

    def probabilities(self, pairs: int) -> Sparse:
        """The maximum-likelihood estimate n(k, j) / n(k). A pair that was never observed has an empty row."""
        places = (self.pair.astype(np.int32), self.successor.astype(np.int32))
        matrix = sp.csr_array((self.count, places), shape=(pairs, len(self.is_unexplored)))
        matrix.eliminate_zeros()
        matrix.data /= np.repeat(self.tries(pairs), np.diff(matrix.indptr))
        return matrix

    def means(self, amounts: Floats, pairs: int) -> Floats:
        """Each pair's mean of an amount that is given by row."""
        shares = self.count / self.tries(pairs)[self.pair]
        return Transitions(self.pair, self.successor, shares, pairs).expected(amounts)

    def with_counts(self, count: Floats) -> Observations:
        """A part of the observations, without their episodes."""
        kept = count > 0
        return replace(
            self,
            pair=self.pair[kept],
            successor=self.successor[kept],
            count=count[kept],
            cost=self.cost[kept],
            resources={name: amounts[kept] for name, amounts in self.resources.items()},
            episodes=None,
        )
