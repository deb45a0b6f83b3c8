"""From a list of transitions to one sparse row, and one expected amount, per pair."""

from dataclasses import dataclass

import numpy as np

from safedp_opt._model.types import Floats, Ints, Mask, Sparse, sp


@dataclass(frozen=True, eq=False)
class Transitions:
    """Transition k leads from `pairs[k]` to `successors[k]`; they may come in any order and repeat."""

    pairs: Ints
    successors: Ints
    probabilities: Floats
    pair_count: int

    @classmethod
    def of(cls, matrix: Sparse) -> "Transitions":
        """The stored entries of a matrix, in their order."""
        pairs = np.arange(matrix.shape[0], dtype=np.int32).repeat(np.diff(matrix.indptr))
        return cls(pairs, matrix.indices, matrix.data, matrix.shape[0])

    def matrix(self, states: int) -> Sparse:
        """Repeats stay apart, so that validation sees a negative one before they add up."""
        order = np.argsort(self.pairs, kind="stable")
        ends = np.cumsum(np.bincount(self.pairs, minlength=self.pair_count))
        entries = (self.probabilities[order], self.successors[order], np.append(0, ends))
        return sp.csr_array(entries, shape=(self.pair_count, states))

    def expected(self, amounts: Floats) -> Floats:
        """The mean amount of each pair; exact where all its transitions have the same."""
        any_one = self.any_one(amounts)
        if not (varies := self.varies(amounts)).any():
            return any_one
        with np.errstate(all="ignore"):  # validation refuses the pairs whose probabilities are off
            means = self._total(self.probabilities * amounts) / self._total(self.probabilities)
        return np.where(varies, means, any_one)

    def any_one(self, amounts: Floats) -> Floats:
        """For each pair, the amount of one of its possible transitions."""
        found = np.zeros(self.pair_count)
        possible = self.probabilities != 0
        found[self.pairs[possible]] = amounts[possible]
        return found

    def varies(self, amounts: Floats) -> Mask:
        """Marks the pairs whose possible transitions differ in their amounts."""
        return self._total((amounts != self.any_one(amounts)[self.pairs]) & (self.probabilities != 0)) > 0

    def _total(self, values: np.ndarray) -> Floats:
        return np.bincount(self.pairs, values, self.pair_count).astype(float)
