"""The Bellman operator of a process, with Gauss-Seidel sweeps and greedy policies.

Self-loops are eliminated: each pair k is repeated until it leaves its state i, which gives

    (TV)(i) = min over k at i of   (c(k) + Σ_{j ≠ i} Q(k, j) V(j)) / (1 − Q(k, i))

The fixed point is that of the usual operator, and a long holding time costs no iterations. The term under the
minimum is the pair's action value, which the code calls its score.
"""

from functools import cached_property
from itertools import pairwise

import numpy as np

from safedp_opt._markov.process import Process
from safedp_opt._markov.sparse import by_entry, row_block, with_data
from safedp_opt._model.arrays import Runs, ranges, ratio
from safedp_opt._model.types import Floats, Ints, Mask, Sparse
from safedp_opt._tolerances import NOISE
from safedp_opt._tuning import THINNEST_LAYER

_BLOCK_ENTRIES = 1000  # a smaller block is not worth a call into NumPy
_MOSTLY = 0.9  # the fraction of transitions that must lead to an earlier layer for a sweep by layers


class Bellman:
    def __init__(self, process: Process, layers: Ints | None = None) -> None:
        self.process = process
        self._layers = np.array([0, process.size]) if layers is None else layers
        moves = process.moves
        self.jumps = with_data(moves, moves.data / by_entry(moves, process.leave))

    def jump_costs(self, cost: Floats) -> Floats:
        """Return each pair's expected cost until it leaves its state; infinite if it never does."""
        return ratio(cost, self.process.leave)

    def scores(self, jump_costs: Floats, value: Floats) -> Floats:
        scores: Floats = self.jumps @ value
        scores += jump_costs
        return scores

    def step(self, jump_costs: Floats, value: Floats) -> Floats:
        """One synchronous step of value iteration."""
        return self.process.least(self.scores(jump_costs, value))

    @cached_property
    def blocks(self) -> list[tuple[slice, slice, Sparse, Runs]]:
        """The blocks of a sweep, each made of whole layers of states.

        A block holds its states, its pairs, their transition rows, and the range of rows of each state.
        """
        first, jumps = self.process.first, self.jumps
        offsets = jumps.indptr[first[self._layers]]
        downhill = jumps.indices < np.repeat(self._layers[:-1].astype(np.int32), np.diff(offsets))
        # Where nearly every move leads to an earlier layer, a sweep layer by layer is nearly exact.
        apart = np.count_nonzero(downhill) > _MOSTLY * jumps.nnz >= THINNEST_LAYER * len(offsets)
        _, keep = np.unique(self._layers[:-1] if apart else offsets[:-1] // _BLOCK_ENTRIES, return_index=True)
        blocks = []
        for low, high in pairwise([*self._layers[keep].tolist(), self.process.size]):
            pairs = slice(first[low], first[high])
            rows = row_block(jumps, pairs.start, pairs.stop)
            blocks.append((slice(low, high), pairs, rows, Runs(first[low : high + 1] - first[low])))
        return blocks

    def sweep(self, jump_costs: Floats, value: Floats, count: int) -> Floats:
        """Apply up to `count` Gauss-Seidel sweeps, which update the states nearest to the target first."""
        value = value.copy()
        work = [(rows, jump_costs[pairs], runs, value[states]) for states, pairs, rows, runs in self.blocks]
        for _ in range(count):
            before = value.copy()
            for rows, costs, runs, out in work:
                scores = rows @ value
                scores += costs
                runs.least(scores, out)
            if (before - value <= NOISE * np.abs(value)).all():
                break
        return value

    def beaten(self, scores: Floats, value: Floats, policy: Ints) -> tuple[Mask, Floats, Floats]:
        """Return the states where `policy` can be improved, the least scores, and their rounding error."""
        best = self.process.least(scores)
        # A smaller improvement may be rounding error, and could close a zero-cost cycle.
        noise = NOISE * np.abs(best)
        if min(value.min(), best.min()) < 0 < max(value.max(), best.max()):  # terms may have cancelled
            noise += NOISE * (self.jumps @ np.abs(value))[policy]
        return scores[policy] > best + noise, best, noise

    def greedy(self, scores: Floats, value: Floats, policy: Ints) -> tuple[Ints, Floats]:
        """Return the greedy policy, and the rounding error of the scores at each state.

        A state keeps its pair in `policy` unless another is better by more than that error.
        """
        beaten, best, noise = self.beaten(scores, value, policy)
        pairs = ranges(self.process.first, np.flatnonzero(beaten))
        winners = pairs[scores[pairs] == best[self.process.owner[pairs]]][::-1]
        policy = policy.copy()
        policy[self.process.owner[winners]] = winners
        return policy, noise

    def near_best(self, scores: Floats, noise: Floats) -> Mask:
        best = self.process.least(scores)
        return scores <= (best + noise)[self.process.owner]
