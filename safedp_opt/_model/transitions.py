"""From a list of transitions to one sparse row, and one expected amount, per pair."""

from dataclasses import dataclass

import numpy as np

from safedp_opt._model.types import Floats, Ints, Sparse, sp


@dataclass(frozen=True, eq=False)
class Transitions:
    """Transition k leads from `pairs[k]` to `successors[k]`; they may come in any order and repeat."""

    pairs: Ints
    successors: Ints
    probabilities: Floats
    pair_count: int

    def matrix(self, states: int) -> Sparse:
        """Repeats stay apart, so that validation sees a negative one before they add up."""
        order = np.argsort(self.pairs, kind="stable")
        ends = np.cumsum(np.bincount(self.pairs, minlength=self.pair_count))
        entries = (self.probabilities[order], self.successors[order], np.append(0, ends))
        return sp.csr_array(entries, shape=(self.pair_count, states))

    def expected(self, amounts: Floats) -> Floats:
        """The mean amount of each pair; exact where all its transitions have the same."""
        any_one = np.zeros(self.pair_count)
        any_one[self.pairs] = amounts
        varies = self._total(amounts != any_one[self.pairs]) > 0
        if not varies.any():
            return any_one
        with np.errstate(all="ignore"):  # validation refuses the pairs whose probabilities are off
            means = self._total(self.probabilities * amounts) / self._total(self.probabilities)
        return np.where(varies, means, any_one)

    def _total(self, values: np.ndarray) -> Floats:
        return np.bincount(self.pairs, values, self.pair_count).astype(float)
