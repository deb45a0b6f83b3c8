"""What the replay of a policy is expected to show, which decides how many runs to ask for."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from safedp_opt._checks.holdout import MOST_HELD_OUT, Supply
from safedp_opt._checks.safety_test import upper_bound
from safedp_opt._markov.sparse import by_entry, row_sums
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.types import Floats
from safedp_opt._tuning import NO_FLOW, TRACE_OF_COST

_AMPLE_RUNS = 100_000  # where every run stops at its start, and so needs no observation
_CHOICES = 48  # of the number of runs


@dataclass(frozen=True)
class Forecast:
    mdp: Indexed
    supply: Supply
    limits: Floats
    confidence: float
    steps: float = np.inf
    """The most that a run takes."""

    @property
    def most_runs(self) -> float:
        """Each run takes an observation at its start, unless it stops there, and perhaps the start itself."""
        starts = (self.mdp.start > 0)[self.mdp.pair_state]
        acting = self.mdp.start @ self.mdp.is_running
        runs = self.supply.mean[starts].sum() / acting if acting else _AMPLE_RUNS
        return max(1.0, min(self.supply.starts, runs, MOST_HELD_OUT))

    @cached_property
    def _staying(self) -> Floats:
        """Each pair's probability of a self-loop."""
        moves = self.mdp.transitions
        return row_sums(moves, moves.data * (moves.indices == by_entry(moves, self.mdp.pair_state)))

    def strain(self, uses: Floats, failure: Floats, runs: Floats) -> Floats:
        """For each number of runs, the expected bound as a share of its limit. With several, the largest.

        `uses` is the policy's occupation measure, and `failure` its probability for each limit.
        """
        shares = np.minimum(failure[:, np.newaxis] + self._undecided(uses, runs) / runs, 1)
        bounds = upper_bound(shares * runs, runs, self.confidence)
        return np.asarray((bounds / relative(self.limits)[:, np.newaxis]).max(axis=0))

    def best_runs(self, uses: Floats, failure: Floats) -> tuple[int, float]:
        """The number of runs with the least `strain`, and that. More narrow the bound, but use up data."""
        low, high = 1.0, self.most_runs
        for _ in range(2):  # a coarse grid, and then a fine one
            runs = np.unique(np.geomspace(low, high, _CHOICES).round())
            best = int(np.argmin(strain := self.strain(uses, failure, runs)))
            low, high = runs[max(best - 1, 0)], runs[min(best + 1, len(runs) - 1)]
        return int(runs[best]), float(strain[best])

    def _undecided(self, uses: Floats, runs: Floats) -> Floats:
        """The expected number of runs that find a queue empty.

        A run that uses a pair at all is taken to do so a geometric number of times, with the mean `burst`.
        So one that is left undecided forgoes as many uses. Near a horizon it may forgo only one.
        """
        used, owner = np.flatnonzero(uses), self.mdp.pair_state
        x, mean, variance = uses[used], self.supply.mean[used], self.supply.variance[used]
        repeats = x / np.bincount(owner, uses)[owner[used]] * self._staying[used]
        burst = np.maximum(x, 1 / np.maximum(1 - repeats, NO_FLOW))
        scatter = np.maximum(x * (2 * burst - 1) - x**2, 0)
        if self.steps < np.inf:
            scatter, burst = np.clip(x * (self.steps - x), 0, scatter), np.ones(len(x))
        return np.array([(shortfall(n * x, n * scatter, mean, variance) / burst).sum() for n in runs])


def relative(limits: Floats) -> Floats:
    """The limits in proportion to the largest, so that a single limit plays no part."""
    return np.maximum(limits / limits.max(), TRACE_OF_COST) if limits.any() else np.ones(len(limits))


def shortfall(demand: Floats, demand_variance: Floats, supply: Floats, supply_variance: Floats) -> Floats:
    """E[(D − S)⁺] for normal D and S, less what a negative S would add to it."""
    expected = _positive_part(demand - supply, demand_variance + supply_variance)
    return np.clip(expected - _positive_part(-supply, supply_variance), 0, demand)


def _positive_part(mean: Floats, variance: Floats) -> Floats:
    deviation = np.sqrt(variance) + NO_FLOW
    z = mean / deviation
    return np.asarray(mean * special.ndtr(z) + deviation * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi))
