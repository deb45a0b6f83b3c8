"""Modified policy iteration (Puterman and Shin) by Gauss-Seidel sweeps, for large lattices in a plane.

One sweep improves the policy, and several evaluate it. Each updates the states nearest to the target first:

    V_c(i) ← (c(k) + Σ_{j ≠ i} Q(k, j) V_c(j)) / (1 − Q(k, i)),    k = π(i)

Every measure c is carried along, so a price takes no factorisation. On a chain that drifts to its exits, or
is discounted, a few hundred sweeps give all digits. Once sweeps prove too slow, Howard's iteration takes
over.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from safedp_opt._clock import Clock
from safedp_opt._dp import sweeps
from safedp_opt._dp.columns import Column, Ray
from safedp_opt._dp.policy_iteration import PolicyIteration
from safedp_opt._markov.process import Process
from safedp_opt._markov.sparse import rows_of
from safedp_opt._model.arrays import ratio
from safedp_opt._model.types import Floats, Ints
from safedp_opt._tolerances import NOISE, ROUNDING
from safedp_opt._tuning import NEGLIGIBLE_SHARE

_SWEEPS_PER_ROUND = 15
_MOST_SWEEPS = 2000  # for one solve, which has then cost as much as a few factorisations


@dataclass
class _Sweeps:
    """What the copies of an iteration have learnt about sweeping its process."""

    are_too_slow: bool = False


class ModifiedPolicyIteration(PolicyIteration):
    """For one or two rows of amounts."""

    def __init__(self, process: Process, amounts: Floats, start: Floats, clock: Clock, layers: Ints) -> None:
        super().__init__(process, amounts, start, clock, layers)
        self._sweeps, self._work = _Sweeps(), process.moves.nnz * _SWEEPS_PER_ROUND

    def evaluate(self, policy: Ints, near: Column | None = None) -> Column:
        found = None if near is None else self._swept(policy, near.values, None)
        return found or super().evaluate(policy, near)

    def improvements(
        self, multipliers: Floats, column: Column, others: Sequence[Column] = ()
    ) -> Iterator[Column | Ray]:
        """Yield the optimum to the present `tolerance`, and again whenever that has been lowered."""
        reached = math.inf
        # A policy that never stops could look converged, unless each step has a clearly positive cost.
        negligible = NEGLIGIBLE_SHARE * np.abs(multipliers @ column.values).max()
        optimum_stops = self.process.exit.all() or (multipliers @ self.amounts).min() > negligible
        while optimum_stops and (tolerance := self.tolerance) < reached:
            self.iterations += 1
            if (found := self._swept(column.policy, column.values, multipliers)) is None:
                break
            if not found.has_policy_of(column):
                yield found
            column, reached = found, tolerance
        if not optimum_stops or self._sweeps.are_too_slow:
            yield from super().improvements(multipliers, column, others)

    def _swept(self, policy: Ints, guess: Floats, multipliers: Floats | None) -> Column | None:
        """Sweep until the values are within the tolerance. With `multipliers`, improve the policy first."""
        if self._sweeps.are_too_slow:
            return None
        rows, jumps, first = len(self.amounts), self.bellman.jumps, self.process.first
        costs = _two_columns(np.array(list(map(self.bellman.jump_costs, self.amounts))))
        policy, values, chain = policy.astype(np.intp), _two_columns(guess), None
        weights = None if multipliers is None else np.append(multipliers, 0)[:2]
        for _ in range(_MOST_SWEEPS // _SWEEPS_PER_ROUND):
            self.clock.check()
            if weights is not None:
                arguments = (first, costs, weights, policy, values, NOISE)
                improvement, chain = sweeps.improve(self._work, *sweeps.arrays_of(jumps), *arguments), None
            chain = chain or (*sweeps.arrays_of(rows_of(jumps, policy)), costs.take(policy, axis=0))
            changes = sweeps.evaluate(self._work, *chain, values, _SWEEPS_PER_ROUND)

            totals, largest = self.start @ values, np.array([np.abs(each).max() for each in values.T])
            sizes = np.maximum(np.abs(totals), NEGLIGIBLE_SHARE * largest)
            allowed = np.maximum(self.tolerance * sizes / _SWEEPS_PER_ROUND, ROUNDING * largest)
            if weights is not None and improvement <= allowed @ weights:
                weights = None
            if weights is None and (changes <= allowed).all():
                return Column(policy, values.T[:rows].copy(), totals[:rows], self.tolerance)
        self._sweeps.are_too_slow = True
        return None

    def visits(self, column: Column) -> Floats:
        """Follow the start's probability until what is left waiting can add only rounding to any total."""
        if (
            column.visits is None
            and not self._sweeps.are_too_slow
            and len(column.values) == len(self.amounts)
        ):
            chain = sweeps.arrays_of(rows_of(self.bellman.jumps, column.policy))
            waiting, arrived = self.start.copy(), np.zeros(self.process.size)
            least = ROUNDING * min(ratio(np.abs(column.totals), np.abs(column.values).sum(axis=1)).min(), 1)
            for _ in range(_MOST_SWEEPS):
                self.clock.check()
                if not sweeps.push(self._work, *chain, waiting, arrived, least):
                    column.visits = arrived / self.process.leave[column.policy]
                    break
        return super().visits(column)


def _two_columns(rows: Floats) -> Floats:
    """Transpose one or two rows, and pad them with zeros."""
    columns = np.zeros((rows.shape[1], 2))
    columns[:, : len(rows)] = rows.T
    return columns
