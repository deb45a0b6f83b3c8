"""The pricer for a finite horizon, by backward induction on one copy of the transition matrix.

A pure policy is a table of shape (steps, running states), which holds the position of each chosen action
among those of its state.
"""

from collections.abc import Iterator

import numpy as np

from safedp_opt._checks.duals import Dual
from safedp_opt._checks.horizon import FiniteHorizon, absolute, backward_induction
from safedp_opt._clock import Clock
from safedp_opt._cmdp import CMDP
from safedp_opt._dp.columns import Column
from safedp_opt._model.question import Measure
from safedp_opt._model.types import Floats, Ints, Sparse, sp
from safedp_opt._pricers.interface import Mixture, Occupation, Pricer
from safedp_opt._tolerances import UNDERFLOW
from safedp_opt._tuning import TIE


class HorizonPricer(Pricer):
    def __init__(self, problem: CMDP[FiniteHorizon], clock: Clock) -> None:
        super().__init__(problem, clock)
        self._horizon = horizon = problem.criterion
        self._first_pair = problem.process.first[horizon.running]
        self._actions = np.diff(problem.process.first)[horizon.running]
        self._inductions = 0
        self._latest: tuple[bytes, Column] | None = None

    @property
    def iterations(self) -> int:
        return self._inductions

    def first(self) -> Column:
        return self._optimum(np.eye(1, len(self.problem.amounts))[0])

    def best_response(self, multipliers: Floats, near: Column, precision: float = 0.0) -> Column:
        return self._optimum(multipliers)

    def _optimum(self, multipliers: Floats) -> Column:
        if self._latest is None or self._latest[0] != multipliers.tobytes():
            shape = (self._horizon.steps, len(self._actions))
            policy = np.empty(shape, dtype=np.min_scalar_type(self._actions.max(initial=1)))
            for step, scores, least in backward_induction(self._horizon, multipliers):
                self.clock.check()
                policy[step] = self._greedy(scores, least)
            self._inductions += 1
            totals = self._totals(policy, self._horizon.measures)
            self._latest = (multipliers.tobytes(), Column(policy, totals[:, None], totals))
        return self._latest[1]

    def _greedy(self, scores: Floats, least: Floats) -> Ints:
        """Ties within rounding go to the first action, so that rounding does not vary the policy."""
        best = np.flatnonzero(~(scores > (least + TIE * np.abs(least)).repeat(self._actions)))
        if len(best) > len(least):
            best = best[np.searchsorted(best, self._first_pair)]
        return best - self._first_pair

    def _distributions(self, policy: Ints) -> Iterator[tuple[Ints, Floats]]:
        """Yield, for each step, the pair chosen at each running state and that state's probability."""
        process, distribution = self.problem.process, self.problem.start
        for positions in policy:
            pairs, flow = self._first_pair + positions.astype(np.intp), np.zeros(process.pairs)
            flow[pairs] = running = distribution[self._horizon.running]
            yield pairs, running
            distribution = process.incoming @ flow

    def _totals(self, policy: Ints, measures: list[Measure]) -> Floats:
        totals = np.zeros(len(measures))
        for step, (pairs, chances) in enumerate(self._distributions(policy)):
            totals += [chances @ self._horizon.amounts(measure, step)[pairs] for measure in measures]
        return totals

    def duals(self, multipliers: Floats, best: Column, rounding_allowance: float) -> Iterator[Dual]:
        """The multipliers suffice: for a finite horizon the trusted core computes the potential itself."""
        yield Dual(multipliers, ())

    def occupation(self, column: Column) -> Occupation:
        """The flow of every step would be too large to keep, so `policies` computes it again."""
        measures, gross = self._horizon.measures, np.abs(column.totals)
        if not all(measure.is_nonnegative or (-measure).is_nonnegative for measure in measures[1:]):
            gross = self._totals(column.policy, list(map(absolute, measures)))
        return Occupation(column, np.zeros(0), column.totals, gross)

    def policies(self, mixture: Mixture, fallback: Ints, allowance: float, clock: Clock) -> Iterator[Sparse]:
        """Yield the Markov policy with the mixture's state-action probabilities (Derman and Strauch).

        At each step and state, a column's weight is its share times its probability of being in that state.
        """
        process, shares = self.problem.process, np.array([[share] for share, _ in mixture])
        tables = [part.source.policy for _, part in mixture if isinstance(part.source, Column)]
        indices, data = [], []
        for step in zip(*map(self._distributions, tables), strict=True):
            pairs, chances = map(np.array, zip(*step, strict=True))
            weights = shares * chances
            weights[shares.argmax(), weights.sum(axis=0) < UNDERFLOW] += UNDERFLOW  # for unvisited states
            flow = np.bincount(pairs.ravel(), weights.ravel(), process.pairs)
            used = np.flatnonzero(flow)
            indices.append(used.astype(np.int32))
            data.append(flow[used] / np.bincount(process.owner[used], flow[used])[process.owner[used]])
        offsets = np.cumsum([0, *map(len, indices)], dtype=np.int32)
        shape = (self._horizon.steps, process.pairs)
        yield sp.csr_array((np.concatenate(data), np.concatenate(indices), offsets), shape)
